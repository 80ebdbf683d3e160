"""Evaluating traced functions at batches of points."""

import dataclasses
import functools
import itertools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.core import checks
from jswarm.core.layout import Layout
from jswarm.evaluation.functions import BadReturnError, Functions, UserFunction
from jswarm.evaluation.record import Evaluation
from jswarm.evaluation.traced_function import Batched, FunctionData, TracedFunction, with_modes
from jswarm.runtime.tracers import is_traced
from jswarm.tracing.caught_errors import tracing_errors
from jswarm.tracing.derivatives import Modes
from jswarm.tracing.leaks import SavedState
from jswarm.tracing.program import Data, Program, data_key, trace
from jswarm.tracing.trace_key import Identity, TraceHandlingError, equations


class UntraceableError(Exception):
    """The functions must run as Python. If tracing raised, that is the `__cause__`."""


class ChangesStateError(UntraceableError):
    """Tracing changed the functions' state, as it may only the first time, to fill a cache."""


DRAWS = (
    "the functions differ from call to call, as when they draw random numbers (for which there is "
    "noisy=True), and compiled code would repeat one draw"
)
_KEEPS = "the functions keep values from their calls, which compiled code cannot do"


@dataclasses.dataclass(frozen=True)
class TracedEvaluator:
    """The user's functions as traced code. Equal evaluators share compiled code.

    Its methods take `dynamic_args`: the numbers in `args`, and then all that the functions
    captured. Those are passed in, and never compiled in.
    """

    dtype: np.dtype
    functions: tuple[TracedFunction, ...]  # the objective, if any, and then each constraint
    n_numbers: int
    captured: tuple[tuple[tuple[str, int], ...], ...]  # how many arrays each program takes

    @property
    def objective(self) -> TracedFunction | None:
        return self.functions[0] if self.functions[0].is_objective else None

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether the compiled functions call Python."""
        steps = (step for function in self.functions for step in equations(function.values.jaxpr))
        return any("callback" in step.primitive.name for step in steps)

    def evaluate(
        self,
        dynamic_args: Data,
        points: Array,
        order: int = 0,
        *,
        objective: bool = True,
        residuals: bool = False,
        directions: Array | None = None,
    ) -> Evaluation[Array]:
        """The functions, and their exact derivatives up to `order`, at (d, n) points."""
        size, n = points.shape
        pairs = list(zip(self.functions, self.inputs(dynamic_args), strict=True))
        zeros = functools.partial(jnp.zeros, dtype=self.dtype)
        parts = [_constraint(*pair, points, order) for pair in pairs[bool(self.objective) :]]
        constraints = jnp.concatenate([zeros((n, 0)), *(values for values, _ in parts)], axis=1)
        found = Evaluation(fun=zeros(n), constraints=constraints)
        if any(slopes is not None for _, slopes in parts):
            blocks = [zeros((*v.shape, size)) if slopes is None else slopes for v, slopes in parts]
            found = found.replace(jacobian=jnp.concatenate(blocks, axis=1))
        if self.objective is None:
            return found.replace(gradient=zeros((n, size)) if order and objective else None)
        if objective:
            found = found.replace(**_objective(*pairs[0], points, order, residuals))
        if directions is None:
            return found
        product = functools.partial(self.objective.product_at, pairs[0][1])
        return found.replace(product=jax.vmap(product, 1)(points, directions))

    def differenced(self, indices: Collection[int]) -> "TracedEvaluator":
        """The same, with no exact derivatives for some of its functions."""
        functions = tuple(
            dataclasses.replace(function, modes=Modes()) if index in indices else function
            for index, function in enumerate(self.functions)
        )
        return dataclasses.replace(self, functions=functions)

    def inputs(self, dynamic_args: Data) -> list[FunctionData]:
        """What each function is called with."""
        rest = iter(dynamic_args)
        numbers = list(itertools.islice(rest, self.n_numbers))
        return [
            (numbers, {name: list(itertools.islice(rest, count)) for name, count in programs})
            for programs in self.captured
        ]


def _objective(
    function: TracedFunction, inputs: FunctionData, points: Array, order: int, residuals: bool
) -> dict[str, Array | None]:
    modes, found = function.modes, dict[str, Array | None]()
    if order and residuals and modes.residuals:
        expand = functools.partial(function.with_jacobian, modes.residuals, inputs)
        outputs, jacobian = jax.vmap(expand, 1)(points)
        found["fun"], found["residuals"] = function.objective(outputs), outputs
        found["gradient"], found["residual_jacobian"] = (
            function.gradient(outputs, jacobian),
            jacobian,
        )
    elif order and modes.first and not residuals:
        expand = functools.partial(function.with_gradient, modes.first, inputs)
        found["fun"], found["gradient"] = jax.vmap(expand, 1)(points)
    else:
        outputs = function.batch_outputs(inputs, points)
        found["fun"], found["residuals"] = (
            function.objective(outputs),
            outputs if residuals else None,
        )
    if order == 2 and modes.second:
        found["hessian"] = jax.vmap(functools.partial(function.hessian_at, inputs), 1)(points)
    return found


def _constraint(
    function: TracedFunction, inputs: FunctionData, points: Array, order: int
) -> tuple[Array, Array | None]:
    """The (n, k) values and, if wanted and exact, their (n, k, d) derivatives."""
    if not (order and function.modes.first):
        return function.batch_outputs(inputs, points), None
    expand = functools.partial(function.with_jacobian, function.modes.first, inputs)
    values, slopes = jax.vmap(expand, 1, (1, 0))(points)
    return values.T, slopes


def trace_functions(
    functions: Functions,
    layout: Layout,
    dtype: np.dtype,
    order: int = 0,
    jacobians: bool = False,
    trusted: bool = True,
    may_clear: bool = True,
) -> tuple[TracedEvaluator, Data]:
    """Trace the functions as they are now, for derivatives of the objective up to `order`.

    Unless they are `trusted`, those that keep tracers or catch tracing errors are untraceable.
    """
    # A Python integer is traced like any number, unless a function needs it for a shape.
    for trace_integers in (True, False):
        tracing = _Tracing(functions, layout, dtype, trace_integers, trusted, may_clear)
        try:
            evaluator, dynamic_args = tracing.evaluator(order, jacobians)
            break
        except (BadReturnError, TraceHandlingError):
            raise
        except Exception as error:
            if not any(type(number) is int for number in tracing.numbers):
                summary = f"{type(error).__name__}: {error}".partition("\n")[0]
                raise UntraceableError(f"JAX cannot trace the functions ({summary})") from error
    if tracing.fault and not trusted:
        raise tracing.fault
    return evaluator, dynamic_args


class _Tracing:
    """One attempt to trace the functions."""

    def __init__(
        self,
        functions: Functions,
        layout: Layout,
        dtype: np.dtype,
        integers: bool,
        trusted: bool,
        may_clear: bool,
    ):
        self._trusted, self._may_clear = trusted, may_clear
        self._functions, self._layout, self._dtype = functions, layout, dtype
        own_args = [function.own_args for function in functions.constraints]
        self._leaves, self._structure = jax.tree.flatten((functions.args, own_args))
        self._places = [i for i, leaf in enumerate(self._leaves) if _is_number(leaf, integers)]
        self.numbers: Data = [self._leaves[i] for i in self._places]
        self.fault: UntraceableError | None = None
        self._watched: list[SavedState] | None = None

    def evaluator(self, order: int, jacobians: bool) -> tuple[TracedEvaluator, Data]:
        traced, counts, data = [], [], list(self.numbers)
        for index, function in enumerate(self._functions.listed):
            wanted = order if function is self._functions.objective else int(jacobians)
            self._watched = [SavedState(function, self._functions.args)]
            try:
                with tracing_errors(self._watched[0].has_handlers and not self._trusted) as caught:
                    found, captured = self._function(index, function, wanted)
                if caught:
                    self.fault = UntraceableError(
                        f"a handler in the functions caught a tracing error ({caught[0]})"
                    )
                elif self._watched[0].has_drawn():
                    self.fault = ChangesStateError(DRAWS)
            finally:
                if [state for state in self._watched if state.remove_tracers()]:
                    self.fault = ChangesStateError(_KEEPS)
                self._watched = None
            traced.append(with_modes(found, wanted, (self.numbers, captured)))
            counts.append(tuple((name, len(arrays)) for name, arrays in captured.items()))
            data += itertools.chain(*captured.values())
        return TracedEvaluator(self._dtype, tuple(traced), len(self.numbers), tuple(counts)), data

    def _function(
        self, index: int, function: UserFunction, order: int
    ) -> tuple[TracedFunction, dict[str, Data]]:
        x = jax.ShapeDtypeStruct((self._layout.size,), self._dtype)
        captured: dict[str, Data] = {}

        def program(name: str, method: str, vectors: int, *extra: int) -> Program:
            def at_point(*inputs: Array) -> Array:
                *points, numbers = inputs
                if not function.vectorized:
                    return self._call(index, method, points, numbers, *extra)
                return self._call(index, method, [x[None] for x in points], numbers, *extra)[0]

            found, captured[name] = trace(
                at_point, *[x] * vectors, self.numbers, may_clear=self._may_clear
            )
            return found

        values = program("values", "outputs", 1)
        found = TracedFunction(
            self._layout.size,
            self._dtype,
            values,
            is_objective=function is self._functions.objective,
            sums_squares=function.sums_squares,
        )
        wants_hessian = order > 1 and function.has_hessian
        batched = None
        if function.vectorized and not is_traced(captured):
            batched = Batched(
                (Identity(function.fun), data_key(captured["values"])),
                lambda points, numbers: self._call(index, "outputs", [points], numbers),
            )
        return dataclasses.replace(
            found,
            jacobian=program("jacobian", "jacobian", 1, found.rows)
            if order and function.jac
            else None,
            hessian=program("hessian", "hessian", 1) if wants_hessian and function.hess else None,
            product=program("product", "hessian_product", 2) if wants_hessian else None,
            plain=program("plain", "plain_residuals", 1) if order and function.has_loss else None,
            batched=batched,
        ), captured

    def _call(
        self, index: int, method: str, vectors: list[Array], numbers: Data | Array, *extra: int
    ) -> Array:
        leaves = list(self._leaves)
        for place, number in zip(self._places, numbers, strict=True):
            leaves[place] = number
        args, own_args = jax.tree.unflatten(self._structure, leaves)
        function = self._functions.listed[index]
        if function.own_args is not None:
            function = function._replace(own_args=own_args[index - bool(self._functions.objective)])
        if self._watched is not None:
            # The function gets copies of the lists and dicts in `args`.
            self._watched.append(SavedState(args, function.own_args))
        returned = getattr(function, method)(self._layout, *vectors, args, *extra)
        return jnp.asarray(returned).astype(self._dtype)


def _is_number(leaf: object, integers: bool) -> bool:
    if isinstance(leaf, np.ndarray | np.number):
        return checks.is_real(leaf.dtype) or leaf.dtype.kind in "bc"
    if type(leaf) is int:
        return integers
    return isinstance(leaf, float | complex | jax.Array)
