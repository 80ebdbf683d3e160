"""Traced functions for descents in lock step: inside a larger program, or compiled in blocks."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core.problem import ProblemSpec
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.devices import spread
from jswarm.evaluation.objective import Objective, Slopes, gram_of, stacked
from jswarm.evaluation.record import Evaluation
from jswarm.evaluation.traced import TracedEvaluator
from jswarm.runtime import blocks
from jswarm.runtime.batches import Batch
from jswarm.runtime.caches import code_cache
from jswarm.tracing import rewriting
from jswarm.tracing.columns import with_columns
from jswarm.tracing.program import Data

# The operations in a block on a CPU, where a call costs as much as 5e5. One problem has few lanes,
# and spare ones are waste. Jacobians must also fit the cache.
_BLOCK_OPERATIONS, _LONE_BLOCK_OPERATIONS, _JACOBIAN_WEIGHT = 2e6, 3e5, 2
_MOST_LANES, _MOST_LONE_LANES, _MOST_POINTS = 512, 32, 2**17
_GRADIENT_COST = 3
_MOST_WITH_SHORT_SUMS = 1e5  # operations of a function
# An accelerator has no cache to fit, and narrows its blocks by this factor as a sweep ends.
_ACCELERATOR_OPERATIONS, _ACCELERATOR_LANES, _NARROWING = 2e10, 2**16, 4


@dataclasses.dataclass(frozen=True)
class LaneFunctions:
    """Pure functions of (shared, rows, ...), in which lanes lie along the first axis.

    Attributes:
        swept: The places in `dynamic_args` that differ by problem. `rows` holds them for each lane.
        batch_size: The most points to evaluate at once.
        devices: Those that share the points of one problem.
    """

    spec: ProblemSpec
    evaluator: TracedEvaluator
    swept: tuple[int, ...] = ()
    batch_size: int | None = None
    devices: tuple[jax.Device, ...] | None = None
    on_cpu: bool = True
    alone: bool = True  # whether they serve one problem, and not a sweep

    def values(
        self, residuals: bool, shared: Data, rows: Data, points: Array, mask: Array
    ) -> Slopes:
        """At (lanes, n, d) points, or (1, n, d) that all share."""

        def measure(data: Data, points: Array) -> Slopes:
            found = self.evaluator.evaluate(data, points, residuals=residuals)
            return Slopes(found.fun, found.constraints, residuals=found.residuals)

        return self.over_points(measure, shared, rows, points, mask)

    def derivatives(self, order: int, shared: Data, rows: Data, x: Array, active: Array) -> Slopes:
        def measure(data: Data, points: Array) -> Slopes:
            found: Evaluation = self.evaluator.evaluate(data, points, order)
            return Slopes(*(getattr(found, name) for name in Slopes._fields[:5]))

        return self.over_lanes(measure, shared, rows, x, active)

    def linearized(self, plain: bool, shared: Data, rows: Data, x: Array, active: Array) -> Array:
        """The (lanes, d + 1, r) derivatives and residuals, before any loss if they are `plain`."""
        function = self.evaluator.functions[0]
        if plain and function.plain:
            function = dataclasses.replace(function, values=function.plain)

        def measure(data: Data, points: Array) -> tuple[Array, Array]:
            inputs, mode = self.evaluator.inputs(data)[0], str(function.modes.residuals)
            if plain:
                inputs = inputs[0], {"values": inputs[1]["plain"]}
            if mode != "forward":
                expand = functools.partial(function.with_jacobian, mode, inputs)
                residuals, jacobian = jax.vmap(expand, 1)(points)
                return residuals, jacobian.swapaxes(1, 2)
            outputs = functools.partial(function.outputs, inputs)
            return jax.vmap(functools.partial(with_columns, outputs), 1)(points)

        residuals, columns = self.over_lanes(measure, shared, rows, x, active)
        return jnp.concatenate([columns, residuals[:, None]], axis=1)

    def over_lanes(self, measure: Callable, shared: Data, rows: Data, x: Array, mask: Array) -> Any:
        found = self.over_points(measure, shared, rows, x[:, None], mask[:, None])
        return jax.tree.map(lambda leaf: leaf[:, 0], found)

    def over_points(
        self, measure: Callable, shared: Data, rows: Data, points: Array, mask: Array
    ) -> Any:
        """`measure(dynamic_args, (d, n) points)`, with results of shape (lanes, n, ...)."""

        def own(row: Data, points: Array, mask: Array) -> Any:
            data = list(shared)
            for place, value in zip(self.swept, row, strict=True):
                data[place] = value
            if self.in_turn:
                return _in_turn(functools.partial(measure, data), points, mask)
            return spread(measure, data, points.T, self.batch_size, self.devices)

        if rows and len(points) < len(mask) and not self.in_turn:
            # What does not depend on a problem's own data is then computed once for all.
            return jax.vmap(own, (0, None, 0))(rows, points[0], mask)
        points = jnp.broadcast_to(points, (*mask.shape, points.shape[2]))
        if not rows:
            found = own([], lax.collapse(points, 0, 2), mask.ravel())
            return jax.tree.map(lambda leaf: leaf.reshape(mask.shape + leaf.shape[1:]), found)
        if self.in_turn:
            return lax.map(lambda lane: own(*lane), (rows, points, mask))
        return jax.vmap(own)(rows, points, mask)

    @property
    def in_turn(self) -> bool:
        """Whether points are evaluated one by one, so that a slow one holds up no others."""
        return self.on_cpu and not self.devices and cost_of(self.evaluator).uneven

    def widths(self, operations: float, points: int = 1) -> list[int]:
        """The lanes in a block, if each takes so many operations and points."""
        if not self.on_cpu:
            room, most = _ACCELERATOR_OPERATIONS, _ACCELERATOR_LANES
        elif not self.alone:
            room, most = _BLOCK_OPERATIONS, _MOST_LANES
        else:
            room, most = _LONE_BLOCK_OPERATIONS, _MOST_LONE_LANES
        most = min(most, max(self.batch_size // points, 1)) if self.batch_size else most
        most = min(most, max(_MOST_POINTS // points, 1)) if self.on_cpu else most
        widest = blocks.power_of_two(room / operations, 1, most)
        narrower = (widest // _NARROWING**k for k in reversed(range(1, 6)))
        return [*(w for w in narrower if w >= _MOST_LONE_LANES and not self.on_cpu), widest]

    def step_operations(self, gram: bool) -> float:
        cost, spec = cost_of(self.evaluator).operations, self.spec
        if gram:
            return cost + 2 * (spec.size + 1) * spec.n_residuals
        return _GRADIENT_COST * cost


class Inline(Objective):
    """For a descent that is itself traced."""

    def __init__(self, functions: LaneFunctions, shared: Data, rows: Data) -> None:
        self.spec, self.functions = functions.spec, functions
        self.shared, self.rows = shared, rows

    def select(self, index: Batch) -> Self:
        chosen = copy.copy(self)
        chosen.rows = [row[index] for row in self.rows]
        return chosen

    def values(self, points: Batch, mask: Batch, residuals: bool = False) -> Slopes:
        found = self.functions.values(residuals, self.shared, self.rows, points.T, mask.T)
        return jax.tree.map(lambda leaf: leaf.T, found)

    def derivatives(self, x: Batch, active: Batch, order: int) -> Slopes:
        return _lanes_last(self.functions.derivatives(order, self.shared, self.rows, x.T, active))

    def exact_gram(self, x: Batch, active: Batch, span: Batch) -> Slopes:
        matrix = self.functions.linearized(False, self.shared, self.rows, x.T, active)
        return _lanes_last(_with_gram(_made_finite(matrix, span.T)))


class Compiled(Inline):
    """For descents whose own arithmetic is NumPy's, so that only the user's functions compile."""

    def values(self, points: Batch, mask: Batch, residuals: bool = False) -> Slopes:
        functions, (d, n, count), lanes = self.functions, points.shape, mask.shape[1]
        if self.rows and count < lanes:
            program = _design_program(functions, n, residuals)
            found = program((self.shared, np.ascontiguousarray(points.T)), (self.rows, mask.T))
        elif self.rows:
            found = _values_program(functions, n, residuals)(
                self.shared, (self.rows, points.T, mask.T)
            )
        else:
            # One problem's points need not be grouped, so batches of all sizes share a program.
            wanted = np.flatnonzero(mask.T) if mask.any() else np.zeros(1, int)
            flat = np.broadcast_to(points.T, (lanes, n, d)).reshape(-1, 1, d)[wanted]
            part = _values_program(functions, 1, residuals)(
                self.shared, ([], flat, np.ones((len(flat), 1), bool))
            )
            source = np.maximum(np.cumsum(mask.T) - 1, 0).reshape(lanes, n)
            found = jax.tree.map(lambda leaf: leaf[source, 0], part)
        return jax.tree.map(lambda leaf: leaf.T, found)

    def derivatives(self, x: Batch, active: Batch, order: int) -> Slopes:
        program = _derivatives_program(self.functions, order)
        return _lanes_last(program(self.shared, (self.rows, x.T, active)))

    def exact_gram(self, x: Batch, active: Batch, span: Batch) -> Slopes:
        # NumPy multiplies small matrices twice as fast as XLA.
        def reduce(matrix: np.ndarray, lanes: np.ndarray) -> Slopes:
            found = _with_gram(matrix)
            if not np.isfinite(found.gram).all():
                found = _with_gram(_made_finite(matrix, span.T.take(lanes, 0, mode="clip")))
            return found

        program = _linearized_program(self.functions, False)
        return _lanes_last(program(self.shared, (self.rows, x.T, active), reduce))

    @property
    def has_loss(self) -> bool:
        """Whether the residuals are transformed, and so linear in nothing."""
        return self.functions.evaluator.functions[0].plain is not None

    @property
    def tolerance(self) -> float:
        return float(np.finfo(self.spec.dtype).eps) ** 0.6

    def linearized(self, x: Batch, columns: Batch = True, plain: bool = True) -> np.ndarray:
        """One program gives all columns, whichever are wanted."""
        lanes = self.rows, x.T, np.ones(x.shape[1], bool)
        matrix = _linearized_program(self.functions, plain and self.has_loss)(self.shared, lanes)
        return _made_finite(matrix, np.ones_like(x.T))

    def loss_weights(self, x: Batch) -> np.ndarray:
        """(lanes, r): by what the loss multiplies each residual."""
        weights = abs(self.linearized(x, plain=False)[:, -1] / self.linearized(x)[:, -1])
        return np.where(np.isfinite(weights), weights, 0)

    def prepare(self, order: int, gram: bool) -> None:
        """Begin to compile what descents will need, while the first sample is traced and taken."""
        x = np.zeros((1, self.spec.size), self.spec.dtype)
        lanes = [row[:1] for row in self.rows], x, np.ones(1, bool)
        if not gram:
            _derivatives_program(self.functions, order).prepare(self.shared, lanes)
        elif self.spec.exact.residual_jacobian:
            _linearized_program(self.functions, False).prepare(self.shared, lanes)


def _made_finite(matrix: Batch, span: Batch) -> Batch:
    """NumPy's is changed only in the lanes that need it, which saves a fifth of the time."""
    if not isinstance(matrix, np.ndarray):
        return stacked(matrix[:, -1], matrix[:, :-1], span)
    if len(some := np.flatnonzero(~np.isfinite(np.einsum("pir->p", matrix)))):
        matrix = np.require(matrix, requirements="W")
        matrix[some] = stacked(matrix[some, -1], matrix[some, :-1], span[some])
    return matrix


def _with_gram(matrix: Batch) -> Slopes:
    gram, serial = gram_of(matrix)
    return Slopes(gram[:, -1, -1], gram[:, 0, :0], gram=gram, serial=serial)


def _lanes_last(found: Slopes) -> Slopes:
    def moved(leaf: Batch) -> Batch:
        leaf = leaf.transpose(*range(1, leaf.ndim), 0)
        return np.ascontiguousarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    return Slopes(*(None if leaf is None else moved(leaf) for leaf in found))


def _in_turn(measure: Callable, points: Array, mask: Array) -> Any:
    def alone(x: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], measure(x[:, None]))

    def if_wanted(pair: tuple[Array, Array]) -> Any:
        blank = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), traced.eval_shape(pair[0]))
        return lax.cond(pair[1], traced, lambda x: blank, pair[0])

    traced = jax.jit(alone)
    return lax.map(if_wanted, (points, mask))


def compiled_in_blocks(
    functions: LaneFunctions,
    function: Callable,
    operations: float,
    points: int = 1,
    brief: bool = False,
) -> blocks.Blocks:
    """`function(shared, *rows)` for lanes that each take so many operations and points.

    `brief` says that its results are about as small as its rows.
    """

    def evaluate(shared: Any, rows: tuple) -> Any:
        tuned = rewriting.for_a_cpu(function) if functions.on_cpu else function
        return tuned(shared, *rows)

    is_short = cost_of(functions.evaluator).operations <= _MOST_WITH_SHORT_SUMS
    return blocks.Blocks(
        evaluate,
        functions.widths(operations, points),
        short_sums=is_short,
        looped=brief and functions.on_cpu and not functions.alone,
    )


@code_cache()
def _values_program(functions: LaneFunctions, n: int, residuals: bool) -> blocks.Blocks:
    operations = cost_of(functions.evaluator).operations
    function = functools.partial(functions.values, residuals)
    if functions.swept:
        return compiled_in_blocks(functions, function, n * operations, n, brief=not residuals)
    program = compiled_in_blocks(functions, function, operations)
    if functions.on_cpu and not functions.batch_size:
        program.widths = [
            blocks.power_of_two(4 * _LONE_BLOCK_OPERATIONS / operations, 1, _MOST_LANES)
        ]
    return program


@code_cache()
def _design_program(functions: LaneFunctions, n: int, residuals: bool) -> blocks.Blocks:
    def function(shared: tuple[Data, Array], rows: Data, mask: Array) -> Slopes:
        return functions.values(residuals, shared[0], rows, shared[1], mask)

    # Blocks are wide enough for the shared work to be a small part of theirs.
    cost = cost_of(functions.evaluator)
    lanes = min(4 * cost.operations / cost.own, 32)
    return compiled_in_blocks(functions, function, min(n * cost.own, _BLOCK_OPERATIONS / lanes), n)


@code_cache()
def _derivatives_program(functions: LaneFunctions, order: int) -> blocks.Blocks:
    function = functools.partial(functions.derivatives, order)
    return compiled_in_blocks(
        functions, function, functions.step_operations(gram=False), brief=True
    )


@code_cache()
def _linearized_program(functions: LaneFunctions, plain: bool) -> blocks.Blocks:
    return compiled_in_blocks(
        functions,
        functools.partial(functions.linearized, plain),
        functions.step_operations(gram=True) * (1 if functions.alone else _JACOBIAN_WEIGHT),
    )
