"""Moving the particles: velocities, boundaries, weights, and the reset of converged ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jswarm.algorithm import random
from jswarm.core.problem import ProblemData
from jswarm.methods.swarm.state import Flock, Settings, Stream, Structure, WeightRange
from jswarm.runtime import arrays
from jswarm.runtime.arrays import clip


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
    settings = problem.options

    def accelerate() -> Array:
        return _accelerate(structure, problem, key, flock, memories, leaders, social)

    # The cap is always positive. But XLA stores what a branch returns, where on a CPU it would
    # otherwise compute the velocities again in every kernel that reads them.
    velocities = lax.platform_dependent(
        cpu=lambda: lax.cond(settings.max_velocity > 0, accelerate, lambda: flock.velocities),
        default=accelerate,
    )
    positions = flock.positions + velocities

    offset = _displacement(structure, problem, leaders, positions)
    terms = [offset**2, (offset * (1 / distance_unit(problem))[:, None]) ** 2]
    if structure.boundary in ("floating", "reset"):
        terms.append(_beyond(problem, positions).astype(offset.dtype))
    squared, scaled, *beyond = arrays.sums(terms)
    near = scaled < settings.distance_tolerance**2
    converged = arrays.first(near, resets_left) if structure.caps_resets else near

    relaunched = converged | (beyond[0] > 0) if structure.boundary == "reset" else converged
    moved = Flock(
        positions=_confine(structure, problem, key, positions, relaunched),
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
    outside = _beyond(problem, positions).any(axis=0)
    if structure.boundary == "floating":
        return flock._replace(
            positions=positions, outside=outside, forgets=flock.forgets & ~outside
        )
    relaunched = outside & (structure.boundary == "reset")
    weights = _draw_weights(structure, key, problem.options.weight_reset)
    return flock._replace(
        positions=_confine(structure, problem, key, positions, relaunched),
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
    x, previous = flock.positions, flock.velocities
    cap = (problem.options.max_velocity * (problem.upper - problem.lower))[:, None]
    # Walls and resets act on the velocity here, which saves a pass over it after the move.
    if structure.boundary == "fixed":
        previous = jnp.where(
            (x == problem.lower[:, None]) | (x == problem.upper[:, None]), 0, previous
        )
    drawn = cap * (2 * random.uniform(key, Stream.VELOCITY, x.shape, x.dtype) - 1)
    previous = jnp.where(flock.relaunched[None], drawn, previous)
    own, shared = random.uniform_pair(key, Stream.ATTRACTION, x.shape, x.dtype)
    velocities = (
        flock.weights[None] * previous
        + problem.options.cognitive * own * _displacement(structure, problem, x, memories)
        + social * shared * _displacement(structure, problem, x, leaders)
    )
    return clip(velocities, -cap, cap)


def _displacement(
    structure: Structure, problem: ProblemData[Settings], origin: Array, goal: Array
) -> Array:
    """`goal - origin`, by the shorter way round if the box wraps."""
    difference = goal - origin
    if structure.boundary != "hyperspherical":
        return difference
    return difference - _whole_widths(problem, difference, 0.5)


def _whole_widths(problem: ProblemData[Settings], length: Array, shift: float) -> Array:
    width = (problem.upper - problem.lower)[:, None]
    return width * jnp.floor(length * (1 / jnp.where(width > 0, width, 1)) + shift)


def _confine(
    structure: Structure,
    problem: ProblemData[Settings],
    key: Array,
    positions: Array,
    relaunched: Array,
) -> Array:
    lower, upper = problem.lower[:, None], problem.upper[:, None]
    if structure.boundary == "hyperspherical":
        wrapped = positions - _whole_widths(problem, positions - lower, 0.0)
        positions = jnp.where(_beyond(problem, positions), wrapped, positions)
    anywhere = scatter(problem, key, Stream.POSITION, structure.particles)
    positions = jnp.where(relaunched[None], anywhere, positions)
    return positions if structure.roams else clip(positions, lower, upper)


def _beyond(problem: ProblemData[Settings], positions: Array) -> Array:
    return (positions < problem.lower[:, None]) | (positions > problem.upper[:, None])


def _draw_weights(structure: Structure, key: Array, span: WeightRange) -> Array:
    share = random.uniform(key, Stream.WEIGHT, (structure.particles,), structure.spec.dtype)
    return span.low + (span.high - span.low) * share
