"""Deciding how the user's functions are evaluated, so that what is compiled is what they wrote."""

import dataclasses
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from jswarm.core import checks
from jswarm.core.space import Space
from jswarm.evaluation.cost import is_costly
from jswarm.evaluation.failures import CompiledCodeError, at_point
from jswarm.evaluation.functions import Functions
from jswarm.evaluation.precision import NeedsDoublesError, box_fault, data_fault, holds_no_single
from jswarm.evaluation.trace_check import Case, TraceCheck, call_plainly, probe_points
from jswarm.evaluation.traced import (
    ChangesStateError,
    TracedEvaluator,
    UntraceableError,
    trace_functions,
)
from jswarm.runtime.caches import begin_call
from jswarm.runtime.tracers import is_traced, precision, resolve_dtype
from jswarm.tracing.derivatives import JACOBIAN
from jswarm.tracing.indices import index_out_of_range
from jswarm.tracing.program import Data
from jswarm.tracing.trace_key import TraceHandlingError, handling_a_trace

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_PROVOKING_SECONDS = 20.0


@dataclasses.dataclass(frozen=True)
class EvaluatorOptions:
    """What the call asks for. `host` and `dtype` are None if they are ours to choose."""

    host: bool | None = None
    dtype: DTypeLike | None = None
    order: int = 0  # of the objective's derivatives
    jacobians: bool = False  # of the constraints
    transformed: bool = False  # inside the user's jit, vmap or grad, where nothing can be run
    checked: bool = True  # false for the stand-in of a sweep that has no problems


class Evaluator:
    """The user's functions: traced if the trace is true to them, in a dtype that holds them.

    Args:
        cases: The problem. A sweep gives a few of its problems, which differ in numbers alone.

    Attributes:
        traced: The traced functions, or None for host mode.
        dynamic_args: What they are called with, for the first case.
        notice: Why host mode was chosen, if it was not asked for. It is for the first call that
            succeeds, as a plain bug stops tracing too, and should come as itself alone.
        jax_arrays: Whether the functions need JAX's arrays even in host mode.
    """

    def __init__(
        self, cases: Sequence[Case], wanted: EvaluatorOptions, untraceable: str | None = None
    ):
        begin_call()
        self._cases, self._wanted = cases, wanted
        self.traced: TracedEvaluator | None = None
        self.dynamic_args: Data = []
        self.notice: str | None = None
        self.jax_arrays = False
        self.transformed = wanted.transformed
        self.dtype = resolve_dtype(wanted.dtype, host=bool(wanted.host))
        self._checks: list[TraceCheck] = []
        self._warnings: dict[str, str] = {}
        self._told: set[str] = set()

        self.functions, self.layout = cases[0].functions, cases[0].space.layout
        if self.layout.numeric != self.layout:
            untraceable = "the functions get a Choice of objects, which JAX cannot trace"

        self._traceable = untraceable is None

        def begin() -> None:
            if untraceable:
                raise UntraceableError(untraceable)
            self._trace()

        self._weigh_inputs()
        if not wanted.host:
            self._attempt(begin)
        self._warn()

    def confirms(self, answers: Sequence[object]) -> bool:
        """Check each case at its answer. False means a new mode or dtype, and so a new search."""
        before = self.traced

        def check() -> None:
            for check, x in zip(self._checks, answers, strict=False):
                check.at_answer(self.layout.flatten("x", x))

        self._attempt(check)
        self._warn()
        return self.traced is before

    def explained(self, error: BaseException, sign: float) -> CompiledCodeError | None:
        """A short error that names the point, for one that was raised inside compiled code."""
        if self.traced is None or (unplaced := at_point(error, None)) is None:
            return None
        try:
            for check in self._checks:
                check.provoke(sign, time.monotonic() + _PROVOKING_SECONDS / len(self._checks))
        except CompiledCodeError as placed:
            return placed
        return unplaced

    def trace_part(self, part: Functions) -> tuple[TracedEvaluator, Data]:
        """Residuals that the objective is built on, traced and differentiated as it was."""
        assert self.traced is not None
        known = self.traced.functions[0].modes
        order = int(known.residuals not in JACOBIAN)
        with precision(self.dtype):
            traced, data = trace_functions(part, self.layout, self.dtype, order)
        if order:
            return traced, data
        function = dataclasses.replace(traced.functions[0], modes=known)
        return dataclasses.replace(traced, functions=(function,)), data

    @property
    def space(self) -> Space | None:
        """That of the first case, if it is concrete and in the run's dtype."""
        return self._cases[0].space if self.dtype == _DOUBLE and not self.transformed else None

    @property
    def is_costly(self) -> bool:
        """Whether the traced functions take so long that Ctrl-C cannot wait for a whole batch."""
        return self.traced is not None and is_costly(self.traced, self._checks[0].seconds_a_point)

    def _attempt(self, step: Callable[[], None]) -> None:
        try:
            step()
        except NeedsDoublesError as error:
            if self._widen(str(error)):
                self._attempt(self._trace)
        except UntraceableError as error:
            self._use_host(error)
        except TraceHandlingError as error:
            if self.transformed or self._wanted.host is not None:
                raise
            self._use_host(UntraceableError())
            self.notice = f"{error}. For now they run as ordinary Python, as with host=True"

    def _weigh_inputs(self) -> None:
        if self.dtype != _SINGLE:
            return
        ours = self._wanted.dtype is None and not self.transformed
        for functions, space in self._cases:
            fault = box_fault(space, fixed_too=ours)
            if not self._wanted.host:
                fault = fault or data_fault(functions.args, offsets_too=self.transformed)
            if fault:
                self._widen(fault, not self.transformed and holds_no_single(space))
                return

    def _widen(self, fault: str, must: bool = False) -> bool:
        if must or (self._wanted.dtype is None and not self.transformed):
            self.dtype = _DOUBLE
            remedy = "so this runs in float64; pass dtype='float64' to say so"
        elif self.transformed:
            remedy = "so the result may be wrong; turn on jax_enable_x64 around jit, vmap and grad"
        else:
            remedy = "so the result may be wrong; pass dtype='float64'"
        self._warnings["dtype"] = f"float32 cannot hold {fault}, {remedy}"
        return self.dtype == _DOUBLE

    def _trace(self) -> None:
        wanted, (functions, space) = self._wanted, self._cases[0]
        trusted = self.transformed or wanted.host is not None
        asked = space.layout, self.dtype, wanted.order, wanted.jacobians, trusted
        with precision(self.dtype):
            try:
                traced, data = trace_functions(functions, *asked)
            except ChangesStateError:
                # After a plain call a cache is full, and a function that sets its seed repeats.
                self.jax_arrays = _needs_jax_arrays(self._cases[0])
                traced, data = trace_functions(functions, *asked)
        self.traced, self.dynamic_args = traced, data
        self.transformed = self.transformed or is_traced(data)
        if self.transformed or not wanted.checked:
            return
        for function, (_, captured) in zip(traced.functions, traced.inputs(data), strict=True):
            inputs = function.values.constants(captured["values"])
            with handling_a_trace():
                message = None if trusted else index_out_of_range(function.values.jaxpr, inputs)
            if message:
                raise IndexError(f"{message}, in a function of {space.layout.size} variable(s)")
        self._checks = [
            TraceCheck(case, traced, self._data_for(case.functions), trusted)
            for case in self._cases
        ]
        lacking = set.intersection(*(set(check.lacks_derivatives()) for check in self._checks))
        if lacking:
            self.traced = traced.differenced(lacking)
            self._warnings["slopes"] = (
                f"the derivatives of {functions.listed[min(lacking)].name} are NaN nearly "
                "everywhere, so finite differences are used; the usual causes are a norm, sqrt or "
                "power at 0, and a jnp.where whose other branch is NaN or infinite"
            )
        else:
            self._warnings.pop("slopes", None)
        for check in self._checks:
            check.at_probes()

    def _data_for(self, functions: Functions) -> Data:
        """`dynamic_args` with the numbers of another case."""
        pairs = zip(
            *(jax.tree.leaves(f.args) for f in (self._cases[0].functions, functions)), strict=True
        )
        own = {id(first): other for first, other in pairs}
        return [own.get(id(value), value) for value in self.dynamic_args]

    def _use_host(self, error: UntraceableError) -> None:
        cause = error.__cause__
        if self.transformed or self._wanted.host is not None:
            reason = "jit and vmap require" if self.transformed else "host=False requires"
            cause = cause or ValueError(str(error))
            cause.add_note(f"This came from tracing the functions with JAX, which {reason}.")
            raise cause from None
        self.traced, self._checks = None, []
        self._warnings.pop("slopes", None)
        if self._wanted.dtype is None:
            self.dtype = _DOUBLE
            self._warnings.pop("dtype", None)
        speed = ", or use jax.numpy for speed" if cause else ""
        self.notice = f"{error}, so they run as ordinary Python; pass host=True to say so{speed}"
        if cause is None and self._traceable and not isinstance(error, ChangesStateError):
            self.jax_arrays = _needs_jax_arrays(self._cases[0])

    def _warn(self) -> None:
        for kind in self._warnings.keys() - self._told:
            self._told.add(kind)
            checks.warn(self._warnings[kind])


def _needs_jax_arrays(case: Case) -> bool:
    """Whether functions that can be traced fail on NumPy's arrays, as `x.at[0]` does."""
    try:
        call_plainly(case, probe_points(case.space, _DOUBLE, 1)[0], jax_arrays=False)
    except (AttributeError, TypeError):
        return True
    except Exception:
        # It is reported, or caught, when the search meets it.
        return False
    return False
