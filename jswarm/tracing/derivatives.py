"""Choosing how to differentiate a traced function."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax

from jswarm.tracing.trace_key import TraceHandlingError

JACOBIAN = {"reverse": jax.jacrev, "forward": jax.jacfwd}


class Modes(NamedTuple):
    """How to differentiate one function: "user", "reverse", "forward" or, if at all, None."""

    first: str | None = None
    second: str | None = None
    residuals: str | None = None  # for the Jacobian of a `LeastSquares`


def first_that_works(
    modes: Iterable[str], derivative: Callable[[str], Callable], *examples: object
) -> str | None:
    """The first mode in which `derivative(mode)` can be traced.

    A while_loop has no reverse mode, a custom_vjp no forward mode, and a callback neither. JAX has
    no one exception type for these.
    """
    for mode in modes:
        try:
            jax.eval_shape(derivative(mode), *examples)
        except TraceHandlingError:
            raise
        except Exception:
            continue
        return mode
    return None


def cheapest_first(outputs: int, inputs: int) -> tuple[str, str]:
    return ("reverse", "forward") if outputs < inputs else ("forward", "reverse")
