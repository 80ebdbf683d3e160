"""SQP's local model of a problem, and the step that it recommends.

Steps are *whitened*: a step u moves x by `problem.scale * (factor @ u)`, and in u the model's
Hessian is the identity. The objective, the constraints and the multipliers stay in the user's
units, and are only ever compared with quantities in the same units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.evaluation.record import Evaluation
from jswarm.local.constrained.qp import QuadraticProgram, solve_qp
from jswarm.local.interface import LocalProblem

# The subproblem gives up on a constraint that needs this many times the objective's pull.
_ELASTIC_PULL = 1e4
# Each restart pulls harder, in case it gave up too soon.
_PULL_GROWTH = 30.0
# Weights above the multipliers make any progress toward feasibility lower the merit.
_WEIGHT_MARGIN = 1.5
# An infinite derivative counts as this many times the steepest finite one.
_INFINITE_SLOPE = 100.0
_DAMPING = 0.2


class Iterate(NamedTuple):
    """An accepted point, with finite values and derivatives."""

    x: Array  # (d,)
    fun: Array  # ()
    constraints: Array  # (m,)
    gradient: Array  # (d,)
    jacobian: Array  # (m, d)


class LagrangianModel(NamedTuple):
    """What one subproblem hands to the next."""

    factor: Array  # (d, d); factor @ factor.T is the inverse Hessian of the Lagrangian
    fresh: Array  # whether the factor is still a first guess
    distorted: Array  # whether it is too ill-conditioned for the subproblem to keep the bounds
    steepest: Array  # the objective's largest slope so far, per `problem.scale`
    weights: Array  # (m,); the merit is fun + weights @ violations
    max_relief: Array  # (m,), the share by which each weight may fall in one iteration
    max_weights: Array  # (m,), the subproblem's penalties
    elastic: Array  # whether the subproblem left a linearized constraint violated
    binding: Array  # (m + d,), the constraints and bounds that shaped the step


class Direction(NamedTuple):
    """A step from the iterate, and what the model predicts of it."""

    step: Array  # (d,), whitened
    size: Array  # its largest component, per `problem.scale`
    complete: Array  # whether it goes all the way to the model's minimum
    merit_change: Array
    merit_noise: Array  # the rounding error of the merit
    constraint_change: Array  # (m,)
    margin: Array  # (m,), how far inside each inequality it aims
    corrector: Array  # (m, d), whitened moves that raise one active constraint by 1


def epsilon(x: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(x.dtype).eps)


def limits(problem: LocalProblem, margin: Array) -> tuple[Array, Array]:
    """The constraints' limits, moved inward by `margin` but not past each other."""
    margin = jnp.minimum(margin, (problem.constraint_upper - problem.constraint_lower) / 2)
    return problem.constraint_lower + margin, problem.constraint_upper - margin


def violations(values: Array, lower: Array, upper: Array) -> Array:
    """Each value's distance from its limits."""
    return jnp.maximum(jnp.maximum(lower - values, values - upper), 0)


def next_iterate(previous: Iterate, problem: LocalProblem, x: Array, sample: Evaluation) -> Iterate:
    """The sample at x, where a NaN derivative keeps its last value and an infinite one is steep."""
    found = jnp.vstack([sample.gradient, sample.jacobian])
    known = jnp.vstack([previous.gradient, previous.jacobian])
    finite = jnp.isfinite(found)
    steepest = jnp.max(jnp.where(finite, jnp.abs(found), 0) * problem.scale[None], axis=1)
    # With no finite slope to go by, a constraint's violation is the only sign of its units.
    gaps = violations(sample.constraints, problem.constraint_lower, problem.constraint_upper)
    steepest = _positive(steepest, _positive(jnp.concatenate([jnp.ones(1, x.dtype), gaps]), 1))
    steep = _INFINITE_SLOPE * jnp.sign(found) * steepest[:, None] / problem.scale[None]
    derivatives = jnp.where(finite, found, jnp.where(jnp.isnan(found), known, steep))
    return Iterate(x, sample.fun, sample.constraints, derivatives[0], derivatives[1:])


def bfgs_update(model: LagrangianModel, step: Array, gradient_change: Array, slope: Array) -> Array:
    """The factor after a whitened step that changed the scaled gradient of the Lagrangian.

    The product form (Brodlie, Gourlay and Greenstadt, 1973) stays positive definite in spite
    of rounding, and keeps the rows of fixed variables zero. `slope` is the objective's largest,
    per `problem.scale`.
    """
    change = gradient_change @ model.factor
    assumed, found = step @ step, step @ change

    # BFGS is slow to unlearn too much curvature, so then rescale the whole matrix (Al-Baali, 1998).
    growth = jnp.minimum(assumed / found, jnp.where(model.fresh, 100, 10))
    growth = jnp.where(found > 0, growth, 10)
    # Directions without curvature would grow until the subproblem could resolve no others.
    headroom = epsilon(step) ** -0.5 / (slope * jnp.max(model.factor**2))
    growth = jnp.maximum(jnp.minimum(growth, headroom), 1)
    root = jnp.sqrt(growth)
    factor, step, change = model.factor * root, step / root, change * root
    assumed /= growth

    # The Lagrangian need not be convex, hence Powell's damping (1978).
    trust = jnp.where(found < _DAMPING * assumed, (1 - _DAMPING) * assumed / (assumed - found), 1)
    change = trust * change + (1 - trust) * step
    found = jnp.maximum(found, _DAMPING * assumed)

    row = step / (jnp.sqrt(assumed) * jnp.sqrt(found)) - change / found
    factor += jnp.outer(factor @ step, row)
    return jnp.where(jnp.all(jnp.isfinite(factor)), factor, model.factor)


def plan_step(
    iterate: Iterate,
    model: LagrangianModel,
    problem: LocalProblem,
    radius: Array,
    restart: Array,
    restarts: Array,
) -> tuple[LagrangianModel, Direction, Array, Array]:
    """Solve the subproblem at an iterate, forgetting curvature and weights if `restart`.

    Returns the new model, a step no larger than `radius`, and the multipliers of the
    constraints and of the bounds.
    """
    x, m = iterate.x, len(iterate.constraints)
    free = problem.lower < problem.upper
    scale = jnp.where(free, problem.scale, 0)
    gradient, jacobian = iterate.gradient * scale, iterate.jacobian * scale[None]

    # Until the objective shows a slope, any unit for it gives the same steps.
    slope = jnp.max(jnp.abs(gradient))
    steepest = jnp.maximum(model.steepest, slope)
    unit = _positive(steepest, 1)
    unit_known = model.steepest > 0
    fresh = restart | model.distorted | (~unit_known & (steepest > 0))
    # The first guess makes the steepest descent step one `problem.scale` long.
    guess = jnp.diag(free / jnp.sqrt(_positive(slope, unit)))
    factor = jnp.where(fresh, guess, model.factor)

    # Aim inside the inequalities by as much of their rounding error as the tolerance leaves.
    eps = epsilon(x)
    magnitudes = jnp.where(free, jnp.abs(x), 0)
    noise = 2 * eps * (jnp.abs(iterate.constraints) + jnp.abs(iterate.jacobian) @ magnitudes)
    margin = jnp.maximum(noise - problem.constraint_tol, 0)
    lower, upper = limits(problem, margin)
    violated = violations(iterate.constraints, lower, upper)

    # While the linearization is inconsistent the penalties stand still, so one merit is minimized.
    constraint_units = _positive(jnp.maximum(jnp.max(jnp.abs(jacobian), axis=1), violated), 1)
    pull = _ELASTIC_PULL * _PULL_GROWTH ** restarts.astype(x.dtype)
    max_weights = jnp.where(
        model.elastic & (unit_known == (steepest > 0)),
        jnp.where(restart, _PULL_GROWTH * model.max_weights, model.max_weights),
        pull * (unit / constraint_units),
    )

    qp = QuadraticProgram(
        gradient=gradient @ factor,
        rows=jnp.vstack([jacobian @ factor, factor]),
        lower=jnp.concatenate([lower - iterate.constraints, (problem.lower - x) / problem.scale]),
        upper=jnp.concatenate([upper - iterate.constraints, (problem.upper - x) / problem.scale]),
        penalty=jnp.concatenate([max_weights, jnp.full_like(x, jnp.inf)]),
        noise=jnp.concatenate([2 * noise, eps * magnitudes / problem.scale]),
    )
    solution = solve_qp(qp, model.binding, problem.max_minor_iterations)
    multipliers = solution.multipliers[:m]
    bound_multipliers = jnp.where(
        free,
        solution.multipliers[m:] / problem.scale,
        iterate.gradient - multipliers @ iterate.jacobian,
    )

    # Powell's rule, with a geometric mean to forget the huge weights of an elastic phase sooner.
    needed = _WEIGHT_MARGIN * jnp.abs(multipliers)
    previous = jnp.where(fresh, 0, model.weights)
    relaxed = jnp.where(needed > 0, jnp.sqrt(previous) * jnp.sqrt(needed), previous / 2)
    # Weights that keep falling and rising allow cycles (Chamberlain, 1979), so each rise
    # slows later falls.
    rises = (previous > 0) & (needed > previous)
    max_relief = jnp.where(fresh, 0.9, jnp.where(rises, 0.7 * model.max_relief, model.max_relief))
    relaxed = jnp.maximum(relaxed, (1 - max_relief) * previous)
    weights = jnp.minimum(jnp.maximum(needed, relaxed), max_weights)

    move = factor @ solution.step
    size = jnp.max(jnp.abs(move))
    share = jnp.minimum(solution.reach, radius / size)
    overshoot = violations(share * move, qp.lower[m:], qp.upper[m:]) - qp.noise[m:]
    constraint_change = share * (jacobian @ move)
    remaining = violations(iterate.constraints + constraint_change, lower, upper)
    fun_noise = 2 * eps * (jnp.abs(iterate.fun) + jnp.abs(iterate.gradient) @ magnitudes)
    direction = Direction(
        step=share * solution.step,
        size=share * size,
        complete=share == 1,
        merit_change=share * (gradient @ move) + weights @ (remaining - violated),
        merit_noise=jnp.where(steepest > 0, fun_noise, 0)
        + jnp.where(needed > 0, weights, 0) @ noise,
        constraint_change=constraint_change,
        margin=margin,
        corrector=solution.inverse[:m],
    )
    model = LagrangianModel(
        factor=factor,
        fresh=fresh,
        distorted=jnp.max(overshoot) > share * size / 100 + eps,
        steepest=steepest,
        weights=weights,
        max_relief=max_relief,
        max_weights=max_weights,
        elastic=jnp.any(solution.saturated),
        binding=solution.binding,
    )
    return model, direction, multipliers, bound_multipliers


def _positive(value: Array, fallback: Array | float) -> Array:
    return jnp.where(value > 0, value, fallback)
