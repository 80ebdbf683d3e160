"""Calling the user's functions, traced or not, and checking the shapes that come back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.layout import Layout, vector_layout
from jswarm.core.least_squares import LeastSquares, real_parts, weighted
from jswarm.evaluation import failures, hessians
from jswarm.runtime.arrays import A, EitherArray
from jswarm.runtime.tracers import is_traced, namespace

OBJECTIVE = "fun"


class BadReturnError(ValueError):
    """A user's function returned the wrong kind of thing, which host mode would not cure."""


class UserFunction(NamedTuple):
    """The objective or one constraint, with any derivatives that the user supplied.

    Its methods take flat points: one, or a (n, d) batch if it is vectorized.
    """

    name: str
    fun: Callable | None
    jac: Callable | None = None
    hess: Callable | None = None
    hessp: Callable | None = None
    vectorized: bool = False
    own_args: tuple | None = None  # SciPy's constraints do not share the objective's args
    linear: bool = False  # a matrix of ours, which takes x flat
    jax_arrays: bool = False  # whether it needs them in host mode too

    @property
    def has_hessian(self) -> bool:
        return self.hess is not None or self.hessp is not None

    @property
    def sums_squares(self) -> bool:
        return self.name == OBJECTIVE and isinstance(self.fun, LeastSquares)

    @property
    def has_loss(self) -> bool:
        """Whether its residuals are transformed, and autodiff is to find their derivatives."""
        return isinstance(self.fun, LeastSquares) and self.fun._plain is not None and not self.jac

    def plain_residuals(self, layout: Layout, x: A, args: tuple) -> A:
        assert isinstance(self.fun, LeastSquares) and self.fun._plain is not None
        return self._residuals(LeastSquares(self.fun._plain), layout, x, args)

    def outputs(self, layout: Layout, x: A, args: tuple) -> A:
        """For each point: the objective's scalar or its flat residuals, or a constraint's array."""
        if not (self.sums_squares and isinstance(self.fun, LeastSquares)):
            return self._values(self.fun, layout, x, args)
        return weighted(self.fun, self._residuals(self.fun, layout, x, args))[0]

    def _residuals(self, objective: LeastSquares, layout: Layout, x: A, args: tuple) -> A:
        values = self._values(objective.residuals, layout, x, args)
        if not values.size:
            raise BadReturnError("residuals returned an empty array; there is nothing to fit")
        return real_parts(values.reshape(*x.shape[:-1], -1), -1).astype(x.dtype)

    def _values(self, function: Callable | None, layout: Layout, x: A, args: tuple) -> Any:
        return self.checked(self._call(function, layout, [x], args), x)

    def checked(self, returned: Any, x: A) -> Any:
        """What the function returned at `x`, as an array of the right shape."""
        if self.sums_squares and np.ma.isMaskedArray(returned):
            returned = returned.filled(0)
        values = checked_array(self.name, returned, self.sums_squares)
        if isinstance(x, np.ndarray) and not isinstance(values, np.ndarray | np.generic):
            raise BadReturnError(
                f"{self.name} captures a value that JAX is tracing, as under jit, vmap or grad, "
                "which host mode rules out; call outside them, or let JAX trace the function"
            )
        batch = x.shape[:-1]
        if self.name == OBJECTIVE and not self.sums_squares:
            return scalar_values(self.name, values, batch)
        if values.shape[: len(batch)] != batch:
            raise BadReturnError(
                f"{self.name} returned shape {values.shape} for {batch[0]} points; with "
                "vectorized=True it must return one row for each point"
            )
        return values

    def jacobian(self, layout: Layout, x: A, args: tuple, rows: int) -> A:
        """The supplied first derivatives of the outputs, as (rows, d) for each point."""
        name = "jac" if self.name == OBJECTIVE else f"{self.name}.jac"
        returned = self._call(self.jac, layout, [x], args)
        if not (self.sums_squares and isinstance(self.fun, LeastSquares)):
            return flat_derivative(name, layout, returned, (*x.shape[:-1], rows))
        parts = [returned]
        if any(map(np.iscomplexobj, jax.tree.leaves(returned))):
            parts = [jax.tree.map(part, returned) for part in (np.real, np.imag)]
        leading = (*x.shape[:-1], rows // len(parts))
        blocks = [flat_derivative("jac, of the residuals,", layout, p, leading) for p in parts]
        jacobian = namespace(blocks).concatenate(blocks, axis=-2)
        if self.fun.loss == "linear":
            return jacobian
        slopes: Any = weighted(self.fun, self._residuals(self.fun, layout, x, args))[1]
        return slopes[..., None] * jacobian

    def hessian(self, layout: Layout, x: A, args: tuple) -> A:
        return hessians.dense(self.stored_hessian(layout, x, args), x.ndim)

    def stored_hessian(self, layout: Layout, x: A, args: tuple) -> Any:
        """What `hess` returns, in its own form: sparse, the diagonal, or dense."""
        returned = self._call(self.hess, layout, [x], args)
        if hessians.is_sparse(returned):
            wanted = (*x.shape, layout.size)
            if returned.shape != wanted or not checks.is_real(returned.dtype):
                raise BadReturnError(
                    f"hess returned a sparse {returned.dtype} matrix of shape {returned.shape}; "
                    f"it must return real numbers of shape {wanted}"
                )
            return hessians.own_copy(returned, x)
        if layout.is_array or hasattr(returned, "shape"):
            returned = checked_array("hess", returned)
            if returned.shape in (x.shape, (*x.shape[:-1], *layout.shapes[0])) and (
                returned.size == x.size
            ):
                return returned.reshape(x.shape)
        return flat_derivative("hess", layout, returned, x.shape)

    def hessian_product(self, layout: Layout, x: A, direction: A, args: tuple) -> A:
        if self.hessp is None:
            return hessians.times(self.stored_hessian(layout, x, args), direction)
        returned = self._call(self.hessp, layout, [x, direction], args)
        return flat_derivative("hessp", layout, returned, x.shape[:-1])

    def _call(self, function: Any, layout: Layout, vectors: list[A], args: tuple) -> Any:
        # A host function may overwrite or keep its argument, so each call gets its own.
        vectors = [v.copy() if isinstance(v, np.ndarray) else v for v in vectors]
        if not self.linear:
            vectors = [layout.unflatten(vectors[0]), *map(layout.plain.unflatten, vectors[1:])]
        elif layout.choices:
            flat = dataclasses.replace(vector_layout(layout.size), choices=layout.choices)
            vectors = [flat.unflatten(vectors[0])]
        inputs = *vectors, *(args if self.own_args is None else self.own_args)
        if self.jax_arrays:
            inputs = tuple(map(_with_jax_arrays, inputs))
        return call_at(function, inputs[0], inputs[1:])


class Functions(NamedTuple):
    """Everything of the user's that an evaluation calls."""

    objective: UserFunction | None
    constraints: tuple[UserFunction, ...]
    args: tuple

    @property
    def listed(self) -> list[UserFunction]:
        return [*([self.objective] if self.objective else []), *self.constraints]


def call_at(function: Callable, x: object, args: tuple) -> Any:
    """`function(x, *args)`, whose errors are raised here even if it is compiled."""
    try:
        returned = function(x, *args)
        return returned if isinstance(returned, float | np.ndarray) else _awaited(returned)
    except (RuntimeError, ValueError) as error:
        if short := failures.at_point(error, x):
            raise short from None
        raise


def _awaited(returned: Any) -> Any:
    for part in returned if isinstance(returned, list | tuple) else (returned,):
        if isinstance(part, jax.Array) and not is_traced(part):
            part.block_until_ready()
    return returned


def checked_array(name: str, returned: Any, may_be_complex: bool = False) -> Any:
    """What a function returned, as an array that nothing else holds. Masked values are NaN."""
    if isinstance(returned, float):
        return np.float64(returned)
    if hasattr(returned, "toarray"):
        returned = returned.toarray()
    if np.ma.isMaskedArray(returned):
        returned = np.ma.filled(returned.astype(np.result_type(returned, float)), np.nan)
    try:
        array = namespace(returned).array(returned)
    except (TypeError, ValueError):
        array = None
    if array is not None and jnp.issubdtype(array.dtype, jnp.complexfloating):
        if may_be_complex:
            return array
        raise BadReturnError(
            f"{name} returned a complex number ({array.dtype}); return its real part or modulus"
        )
    if array is not None and array.dtype == bool:
        raise BadReturnError(
            f"{name} returned a boolean; return a number that says by how much, such as a - b "
            "for a <= b"
        )
    if array is None or not checks.is_real(array.dtype):
        raise BadReturnError(f"{name} returned {returned!r}; it must return real numbers")
    return array


def _with_jax_arrays(tree: object) -> object:
    def is_numeric(leaf: object) -> bool:
        return isinstance(leaf, np.ndarray | np.number) and leaf.dtype.kind in "biufc"

    if not any(map(is_numeric, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: jnp.array(leaf) if is_numeric(leaf) else leaf, tree)


def scalar_values(
    name: str, values: EitherArray | np.generic, batch: tuple[int, ...]
) -> EitherArray | np.generic:
    """One objective value for each point of the batch."""
    if values.shape == batch:
        return values
    if values.size != math.prod(batch):
        wanted = f"one value for each of {batch[0]} points" if batch else "a scalar, such as a sum"
        raise BadReturnError(f"{name} returned shape {values.shape}; it must return {wanted}")
    return values.reshape(batch)


def flat_derivative(name: str, layout: Layout, returned: object, leading: tuple[int, ...]) -> Any:
    """A derivative given with the structure of x, or flat, as (*leading, d)."""
    if not layout.is_array and not hasattr(returned, "shape"):
        try:
            return layout.plain.flatten(name, returned, leading)
        except (TypeError, ValueError) as error:
            raise BadReturnError(str(error)) from None
    array = checked_array(name, returned)
    wanted = (*leading, layout.size)
    transposed = array.ndim == 2 and min(array.shape) > 1 and array.shape[-1] != layout.size
    if array.size != math.prod(wanted) or (transposed and len(layout.shapes[0]) == 1):
        shown = tuple(length for length in leading if length != 1) + wanted[-1:]
        raise BadReturnError(f"{name} returned shape {array.shape}; it must return {shown}")
    return array.reshape(wanted)
