"""Moving the particles: velocities, boundaries, weights, and the reset of converged ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jswarm.algorithm import random
from jswarm.core.problem import ProblemData
from jswarm.methods.swarm.state import Flock, Settings, Stream, Structure, WeightRange
from jswarm.runtime import arrays
from jswarm.runtime.arrays import clip

Walls = tuple[Array, Array]  # the lower and upper bounds, as columns


class Move(NamedTuple):
    flock: Flock
    spread: Array  # the root mean square distance to the leaders, in the user's units
    arrivals: Array  # particles newly within the distance tolerance
    resets: Array


def scatter(problem: ProblemData[Settings], key: Array, stream: Stream, count: int) -> Array:
    """`count` uniform points of the box."""
    share = random.uniform(key, stream, (len(problem.lower), count), problem.lower.dtype)
    return problem.lower[:, None] + (problem.upper - problem.lower)[:, None] * share


def launch(structure: Structure, problem: ProblemData[Settings], key: Array) -> Flock:
    positions = scatter(problem, key, Stream.POSITION, structure.particles)
    no = jnp.zeros(structure.particles, bool)
    weights = _draw_weights(structure, key, problem.options.weight_start)
    return Flock(
        positions=clip(positions, problem.lower[:, None], problem.upper[:, None]),
        velocities=jnp.zeros_like(positions),
        weights=weights,
        relaunched=~no,
        forgets=no,
        outside=no if structure.boundary == "floating" else None,
        near=no if structure.caps_resets else None,
    )


def distance_unit(problem: ProblemData[Settings]) -> Array:
    """The length, along each variable, that counts as 1 in `distance_tolerance`."""
    width = problem.upper - problem.lower
    return jnp.where(problem.options.distance_scaling & (width > 0), width, 1)


def move(
    structure: Structure,
    problem: ProblemData[Settings],
    key: Array,
    flock: Flock,
    memories: Array,
    leaders: Array,
    social: Array,
    resets_left: Array,
) -> Move:
    """One move of every particle, towards its memory and its column of `leaders`."""
    settings, walls = problem.options, _walls(problem)
    velocities = _accelerate(structure, problem, key, flock, memories, leaders, social)

    def terms(*rows: Array) -> list[Array]:
        x, v, leader, per_unit, lower, upper = rows
        offset = _displacement(structure, (lower, upper), leader, x + v)
        found = [offset**2, (offset * per_unit) ** 2]
        if structure.boundary in ("floating", "reset"):
            found.append(_beyond((lower, upper), x + v).astype(x.dtype))
        return found

    per_unit = 1 / distance_unit(problem)[:, None]
    squared, scaled, *beyond = arrays.column_sums(
        terms, flock.positions, velocities, leaders, per_unit, *walls
    )
    near = scaled < settings.distance_tolerance**2
    converged = arrays.first(near, resets_left) if structure.caps_resets else near

    relaunched = converged | (beyond[0] > 0) if structure.boundary == "reset" else converged
    # A relaunched particle has no use for its velocity, so that array carries its new position.
    # XLA can then update both in place.
    velocities = arrays.replace_columns(
        relaunched, lambda: scatter(problem, key, Stream.POSITION, structure.particles), velocities
    )
    moved = Flock(
        positions=_confine(structure, walls, flock.positions + velocities, relaunched, velocities),
        velocities=velocities,
        weights=jnp.where(
            relaunched,
            _draw_weights(structure, key, settings.weight_reset),
            jnp.maximum(
                settings.weight_factor * flock.weights - settings.weight_step, settings.weight_min
            ),
        ),
        relaunched=relaunched,
        forgets=converged,
        outside=(beyond[0] > 0) & ~converged if structure.boundary == "floating" else None,
        near=near & ~converged if structure.caps_resets else None,
    )
    arrived = near if flock.near is None else near & ~flock.near
    counts = [arrived.astype(jnp.int32), converged.astype(jnp.int32)]
    total, arrivals, resets = arrays.sums([squared, *counts])
    return Move(moved, jnp.sqrt(total / structure.particles), arrivals, resets)


def place(
    structure: Structure, problem: ProblemData[Settings], key: Array, flock: Flock, positions: Array
) -> Flock:
    """Put particles where the user says, subject to the boundary and to fixed variables."""
    free = (problem.lower < problem.upper)[:, None]
    positions = jnp.where(free & jnp.isfinite(positions), positions, flock.positions)
    outside = _beyond(_walls(problem), positions).any(axis=0)
    if structure.boundary == "floating":
        return flock._replace(
            positions=positions, outside=outside, forgets=flock.forgets & ~outside
        )
    relaunched = outside & (structure.boundary == "reset")
    weights = _draw_weights(structure, key, problem.options.weight_reset)
    anywhere = scatter(problem, key, Stream.POSITION, structure.particles)
    return flock._replace(
        positions=_confine(structure, _walls(problem), positions, relaunched, anywhere),
        weights=jnp.where(relaunched, weights, flock.weights),
        relaunched=flock.relaunched | relaunched,
    )


def _accelerate(
    structure: Structure,
    problem: ProblemData[Settings],
    key: Array,
    flock: Flock,
    memories: Array,
    leaders: Array,
    social: Array,
) -> Array:
    """v = w v + Cs D1 (memory - x) + Cg D2 (leader - x), within the velocity cap."""
    settings, x, (lower, upper) = problem.options, flock.positions, _walls(problem)
    cap = settings.max_velocity * (upper - lower)
    # Walls and resets act on the velocity here, which saves a pass over it after the move.
    previous = arrays.replace_columns(
        flock.relaunched,
        lambda: cap * (2 * random.uniform(key, Stream.VELOCITY, x.shape, x.dtype) - 1),
        flock.velocities,
    )

    def accelerated() -> Array:
        kept = previous
        if structure.boundary == "fixed":
            kept = jnp.where(((x == lower) | (x == upper)) & ~flock.relaunched[None], 0, previous)
        own, shared = random.uniform_pair(key, Stream.ATTRACTION, x.shape, x.dtype)
        velocities = (
            flock.weights[None] * kept
            + settings.cognitive * own * _displacement(structure, (lower, upper), x, memories)
            + social * shared * _displacement(structure, (lower, upper), x, leaders)
        )
        return clip(velocities, -cap, cap)

    # The cap is always positive. But XLA stores what a branch returns, where on a CPU it would
    # otherwise compute the velocities again in every kernel that reads them.
    return lax.platform_dependent(
        cpu=lambda: lax.cond(settings.max_velocity > 0, accelerated, lambda: previous),
        default=accelerated,
    )


def _walls(problem: ProblemData[Settings]) -> Walls:
    return problem.lower[:, None], problem.upper[:, None]


def _displacement(structure: Structure, walls: Walls, origin: Array, goal: Array) -> Array:
    """`goal - origin`, by the shorter way round if the box wraps."""
    difference = goal - origin
    if structure.boundary != "hyperspherical":
        return difference
    return difference - _whole_widths(walls, difference, 0.5)


def _whole_widths(walls: Walls, length: Array, shift: float) -> Array:
    width = walls[1] - walls[0]
    return width * jnp.floor(length * (1 / jnp.where(width > 0, width, 1)) + shift)


def _confine(
    structure: Structure, walls: Walls, positions: Array, relaunched: Array, anywhere: Array
) -> Array:
    if structure.boundary == "hyperspherical":
        wrapped = positions - _whole_widths(walls, positions - walls[0], 0.0)
        positions = jnp.where(_beyond(walls, positions), wrapped, positions)
    positions = jnp.where(relaunched[None], anywhere, positions)
    return positions if structure.roams else clip(positions, *walls)


def _beyond(walls: Walls, positions: Array) -> Array:
    return (positions < walls[0]) | (positions > walls[1])


def _draw_weights(structure: Structure, key: Array, span: WeightRange) -> Array:
    share = random.uniform(key, Stream.WEIGHT, (structure.particles,), structure.spec.dtype)
    return span.low + (span.high - span.low) * share
