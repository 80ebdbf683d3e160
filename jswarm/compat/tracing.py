"""Choosing host mode for callers who have no `host` argument, or have not heard of it."""

from collections.abc import Callable

import numpy as np

from jswarm.core.layout import vector_layout
from jswarm.evaluation.functions import BadReturnError, Functions, UserFunction
from jswarm.evaluation.traced import UntraceableError, trace_functions
from jswarm.runtime.tracers import precision
from jswarm.tracing.trace_key import TraceHandlingError


def can_trace(function: Callable, size: int, args: tuple) -> bool:
    """Whether JAX can trace `function(x, *args)`. A plain bug shows itself when it is called.

    Whether the trace is true to the function is for the solve to find out, with `host=None`.
    """
    functions = Functions(None, (UserFunction("function", function),), args)
    try:
        with precision(np.dtype(float)):
            trace_functions(functions, vector_layout(size), np.dtype(float))
    except (UntraceableError, BadReturnError):
        return False
    except TraceHandlingError:
        # The solve meets it again, and says so.
        return True
    return True
