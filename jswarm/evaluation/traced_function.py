"""The objective or one constraint as traced programs, with its derivatives at a point."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.runtime.caches import code_cache
from jswarm.tracing.derivatives import JACOBIAN, Modes, cheapest_first, first_that_works
from jswarm.tracing.program import Data, Program, trace

# What a function's programs are called with: the numbers in `args`, and what each one captured.
FunctionData = tuple[Data, dict[str, Data]]


@dataclasses.dataclass(frozen=True)
class Batched:
    """A vectorized function, which is traced anew for each size of batch, with its data in it."""

    key: Hashable
    call: Callable = dataclasses.field(compare=False)

    def __call__(self, points: Array, numbers: Data) -> Array:
        program, captured = trace(self.call, points, numbers)
        return program(captured, points, numbers)


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """Each program takes (captured, x, numbers); that of products takes a direction after x."""

    size: int
    dtype: np.dtype
    values: Program
    jacobian: Program | None = None
    hessian: Program | None = None
    product: Program | None = None
    plain: Program | None = None  # the residuals before a loss that is not linear
    batched: Batched | None = None
    is_objective: bool = False
    sums_squares: bool = False  # then `values` and `jacobian` are those of the residuals
    modes: Modes = Modes()  # noqa: RUF009

    @property
    def rows(self) -> int:
        return math.prod(self.values.shape)

    def outputs(self, inputs: FunctionData, x: Array) -> Array:
        """The flat values, which for a `LeastSquares` are its residuals."""
        return self._run("values", inputs, x).ravel()

    def batch_outputs(self, inputs: FunctionData, points: Array) -> Array:
        """The (n, rows) outputs at (d, n) points."""
        if self.batched:
            return self.batched(points.T, inputs[0]).reshape(points.shape[1], self.rows)
        return jax.vmap(functools.partial(self.outputs, inputs), 1, 1)(points).T

    def objective(self, outputs: Array) -> Array:
        return (outputs**2).sum(axis=-1) if self.sums_squares else outputs[..., 0]

    def with_jacobian(self, mode: str, inputs: FunctionData, x: Array) -> tuple[Array, Array]:
        if mode == "user":
            return self.outputs(inputs, x), self._run("jacobian", inputs, x)
        both = JACOBIAN[mode](lambda x: (self.outputs(inputs, x),) * 2, has_aux=True)
        return both(x)[::-1]

    def with_gradient(self, mode: str, inputs: FunctionData, x: Array) -> tuple[Array, Array]:
        if mode == "reverse":
            # A fifth faster than jacrev, whose extra axis hinders XLA.
            return jax.value_and_grad(lambda x: self.objective(self.outputs(inputs, x)))(x)
        outputs, jacobian = self.with_jacobian(mode, inputs, x)
        return self.objective(outputs), self.gradient(outputs, jacobian)

    def gradient(self, outputs: Array, jacobian: Array) -> Array:
        if self.sums_squares:
            return 2 * (outputs[..., None] * jacobian).sum(axis=-2)
        return jacobian[..., 0, :]

    def hessian_at(self, inputs: FunctionData, x: Array) -> Array:
        if self.modes.second != "user":
            return JACOBIAN[str(self.modes.second)](self._slope(inputs))(x)
        if self.hessian:
            return self._run("hessian", inputs, x)
        units = jnp.eye(len(x), dtype=x.dtype)
        return jax.vmap(functools.partial(self.product_at, inputs, x))(units)

    def product_at(self, inputs: FunctionData, x: Array, direction: Array) -> Array:
        if self.modes.second == "user":
            return self._run("product", inputs, x, direction)
        if self.modes.second == "forward":
            return jax.jvp(self._slope(inputs), (x,), (direction,))[1]
        return jax.vjp(self._slope(inputs), x)[1](direction)[0]

    def _slope(self, inputs: FunctionData) -> Callable[[Array], Array]:
        return lambda x: self.with_gradient(str(self.modes.first), inputs, x)[1]

    def _run(self, name: str, inputs: FunctionData, *vectors: Array) -> Array:
        numbers, captured = inputs
        return getattr(self, name)(captured[name], *vectors, numbers)


def with_modes(function: TracedFunction, order: int, inputs: FunctionData) -> TracedFunction:
    """The function with the ways to get its derivatives up to `order`."""
    types, structure = jax.tree.flatten(jax.tree.map(jax.typeof, inputs))
    modes = _modes(dataclasses.replace(function, batched=None), order, tuple(types), structure)
    return dataclasses.replace(function, modes=modes)


@code_cache(256)
def _modes(function: TracedFunction, order: int, types: tuple, structure: object) -> Modes:
    if order == 0:
        return Modes()
    examples = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    inputs = jax.tree.unflatten(structure, examples)
    x = jax.ShapeDtypeStruct((function.size,), function.dtype)

    def search(derivative: Callable, rows: int) -> str | None:
        if function.jacobian:
            return "user"
        modes = cheapest_first(rows, function.size)
        return first_that_works(modes, lambda mode: functools.partial(derivative, mode), inputs, x)

    if not function.is_objective:
        return Modes(search(function.with_jacobian, function.rows))
    first = search(function.with_gradient, 1)
    residuals = search(function.with_jacobian, function.rows) if function.sums_squares else None
    if order == 1 or (first is None and not function.product):
        return Modes(first, None, residuals)

    def product(mode: str) -> Callable:
        trial = dataclasses.replace(function, modes=Modes(first, mode))
        return lambda inputs, x: trial.product_at(inputs, x, x)

    if function.product:
        return Modes(first, "user", residuals)
    return Modes(first, first_that_works(("forward", "reverse"), product, inputs, x), residuals)
