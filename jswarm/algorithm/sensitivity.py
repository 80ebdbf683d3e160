"""Derivatives of a solution, from its optimality conditions and never from the search.

With the Lagrangian L = f + multipliers . (c - limit) over the active constraints, the value changes
as L does at a fixed point (the envelope theorem), and x so that the gradient of L stays zero and
the active constraints stay active (Fiacco, 1976).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jswarm.core.problem import ProblemData, ProblemSpec, typical_range
from jswarm.runtime.tracers import precision
from jswarm.tracing.derivatives import JACOBIAN, first_that_works
from jswarm.tracing.program import Data

# (x, data) -> (objective, constraints), closing over nothing that is traced.
PointFunction = Callable[[Array, Data], tuple[Array, Array]]


class _Sides(NamedTuple):
    """Those of the variables, or those of the constraints."""

    lower: Array
    upper: Array

    def nearer(self, values: Array) -> tuple[Array, Array]:
        """The nearer limit, and its outward direction, which is 0 if the limits are equal."""
        above = self.upper - values < values - self.lower
        outward = jnp.where(self.lower == self.upper, 0, jnp.where(above, 1, -1))
        return jnp.where(above, self.upper, self.lower), outward.astype(values.dtype)


class _Parameters(NamedTuple):
    data: Data
    box: _Sides
    limits: _Sides


class _Setting(NamedTuple):
    sign: Array
    scale: Array
    tol: Array
    solved: Array


def differentiable(
    spec: ProblemSpec,
    functions: PointFunction,
    data: Data,
    problem: ProblemData,
    x: Array,
    fun: Array,
    solved: Array,
) -> tuple[Array, Array]:
    """A flat solution and its value as they are, with derivatives in the data and the limits."""
    parameters = _Parameters(
        data,
        _Sides(problem.lower, problem.upper),
        _Sides(problem.limits.lower, problem.limits.upper),
    )
    setting = _Setting(problem.sign, typical_range(problem, x), problem.limits.tol, solved)
    return _solution(spec, functions, x, fun, jax.lax.stop_gradient(setting), parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    spec: ProblemSpec,
    functions: PointFunction,
    x: Array,
    fun: Array,
    setting: _Setting,
    at: _Parameters,
) -> tuple[Array, Array]:
    return x, fun


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(
    spec: ProblemSpec, functions: PointFunction, primals: tuple, tangents: tuple
) -> tuple:
    # JAX may call this long after the solve has returned.
    with precision(spec.dtype):
        return _with_tangents(spec, functions, primals, tangents)


def _with_tangents(
    spec: ProblemSpec, functions: PointFunction, primals: tuple, tangents: tuple
) -> tuple:
    setting, at = primals[2:]
    # Called again, so that these derivatives have derivatives too.
    found, fun = _solution(spec, functions, *primals)
    held, active, step = _active_set(spec, functions, *jax.lax.stop_gradient((found, setting, at)))
    x = found + step
    gradient, jacobian = _derivative(lambda x: functions(x, at.data), x)
    multipliers = _multipliers(gradient, jacobian, ~held, active, setting.scale)
    whole = spec.integer_mask

    def placed(x: Array, at: _Parameters) -> Array:
        """The same point, but its held variables move with their bounds."""
        bound = jnp.where(held & ~whole, at.box.nearer(x)[0], 0)
        return x + (bound - jax.lax.stop_gradient(bound))

    def conditions(x: Array, at: _Parameters) -> tuple[Array, Array]:
        value, constraints = functions(x, at.data)
        gaps = jnp.where(active, constraints - at.limits.nearer(constraints)[0], 0)
        return value + multipliers @ gaps, gaps

    def residuals(x: Array, at: _Parameters) -> Array:
        slope, gaps = _derivative(lambda x: conditions(x, at)[0], x), conditions(x, at)[1]
        return jnp.concatenate([jnp.where(held, 0, slope), gaps])

    # A bound that stays put must not meet an infinite slope, which would give NaN.
    box_moves = not all(isinstance(change, SymbolicZero) for change in tangents[3].box)

    def at_solution(at: _Parameters) -> tuple[Array, Array, Array]:
        moved = placed(x, at) if box_moves else x
        return moved, conditions(moved, at)[0], residuals(moved, at)

    held_change, fun_change, disturbance = _jvp(at_solution, at, tangents[3])
    columns = jnp.where(held[None], 0, _derivative(lambda x: residuals(x, at), x))
    x_change = held_change - _solve(columns, ~held, active, disturbance)
    validity = jnp.where(setting.solved, 1, jnp.nan).astype(x.dtype)
    return (found, fun), (x_change * validity, fun_change * validity)


def _active_set(
    spec: ProblemSpec, functions: PointFunction, x: Array, setting: _Setting, at: _Parameters
) -> tuple[Array, Array, Array]:
    """The variables that are held, the constraints that are active, and a step to the optimum.

    A search ends only near its limits. One counts if it is near, and the objective presses on it
    hard enough that a Newton step would cross it.
    """
    constraints = functions(x, at.data)[1]
    gradient, jacobian = _derivative(lambda x: functions(x, at.data), x)
    (bound, bound_side), (limit, limit_side) = at.box.nearer(x), at.limits.nearer(constraints)
    bound_gap, limit_gap = bound_side * (bound - x), limit_side * (limit - constraints)
    reach = float(jnp.finfo(x.dtype).eps) ** 0.25 * setting.scale
    normals = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    near_bound = (bound_gap <= reach) | spec.integer_mask
    near_limit = limit_gap <= jnp.maximum(setting.tol, jnp.abs(normals) @ reach)
    multipliers = _multipliers(gradient, jacobian, ~near_bound, near_limit, setting.scale)

    def lagrangian(x: Array) -> Array:
        value, constraints = functions(x, at.data)
        return value + multipliers @ jnp.where(near_limit, constraints, 0)

    slope = functools.partial(_derivative, lagrangian)
    hessian = _derivative(slope, x)
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    pressure = -setting.sign * bound_side * slope(x)
    held = near_bound & ~(pressure < jnp.abs(jnp.diag(hessian)) * bound_gap)
    # The same along each constraint's normal, in scaled variables, with the limit's gap as length.
    steps = jnp.where(near_bound[None], 0, normals * setting.scale[None] ** 2)
    steps /= jnp.sum(steps * normals, axis=1, keepdims=True)
    curvature = jnp.abs(jnp.sum((steps @ hessian) * steps, axis=1))
    pressed = setting.sign * limit_side * multipliers > curvature * jnp.maximum(limit_gap, 0)
    held, active = held | spec.integer_mask, near_limit & (pressed | (limit_side == 0))

    # The best point may spend a constraint's tolerance, and then lies its square root away from
    # the optimum. A Newton step on the optimality conditions makes up for that.
    normals = jnp.where(active[:, None], normals, 0)
    columns = jnp.where(
        held[None], 0, jnp.concatenate([jnp.where(held[:, None], 0, hessian), normals])
    )
    unbalanced = jnp.where(held, 0, gradient + multipliers @ normals)
    gaps = jnp.where(active, constraints - limit, 0)
    step = jnp.where(held, 0, -_solve(columns, ~held, active, jnp.concatenate([unbalanced, gaps])))
    inside = (at.box.lower <= x + step) & (x + step <= at.box.upper)
    return held, active, jnp.where((inside & (jnp.abs(step) <= 10 * reach)).all(), step, 0)


def _multipliers(
    gradient: Array, jacobian: Array, free: Array, active: Array, scale: Array
) -> Array:
    """Those that make the Lagrangian's gradient least in the free variables."""
    if not len(active):
        return jnp.zeros(0, gradient.dtype)
    normals = jnp.where(active[:, None] & free[None], jacobian, 0) * scale[None]
    sizes = _sizes(normals)
    slope = jnp.where(free, gradient, 0) * scale
    return -(slope @ jnp.linalg.pinv(normals / sizes[:, None])) / sizes


def _solve(columns: Array, free: Array, active: Array, right: Array) -> Array:
    """The part for x of the solution of the KKT system, whose first d `columns` are given."""
    d, m = len(free), len(active)
    hessian, normals = columns[:d], columns[d:]
    # Scaled to 1, so that a little on the diagonal is enough for constraints that repeat others.
    size, sizes = _sizes(hessian.reshape(1, -1))[0], _sizes(normals)
    normals = normals / sizes[:, None]
    little = jnp.finfo(right.dtype).eps
    corner = -jnp.eye(m, dtype=right.dtype) * jnp.where(active, little, 1)[None]
    top = hessian / size + jnp.diag(~free).astype(right.dtype)
    matrix = jnp.block([[top, normals.T], [normals, corner]])
    return jnp.linalg.solve(matrix, right / jnp.concatenate([jnp.full(d, size), sizes]))[:d]


def _sizes(rows: Array) -> Array:
    largest = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
    return jnp.where(largest > 0, largest, 1)


def _derivative(function: Callable, x: Array) -> Any:
    """By reverse mode, or by forward mode where there is none, as through a `while_loop`."""
    mode = first_that_works(["reverse"], lambda mode: JACOBIAN[mode](function), x)
    return JACOBIAN[mode or "forward"](function)(x)


def _jvp(function: Callable, primals: object, tangents: object) -> Any:
    """The change in `function`, which is not differentiated in the leaves that stay put."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def of_moving(moved: dict[int, Array]) -> object:
        return function(
            jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))[1]
