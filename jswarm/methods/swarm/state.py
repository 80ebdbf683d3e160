"""The swarm's structure, numbers and state, for n particles on k islands."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from jswarm.algorithm.ranking import Ranked
from jswarm.core.problem import ProblemSpec
from jswarm.local.search import LocalLimits, Multipliers, SearchState

ISLAND_MINIMUM = 5
SUBSWARM_SIZE = 5


class Stream(enum.IntEnum):
    """The independent random numbers of one iteration."""

    ATTRACTION = 0
    POSITION = 1
    VELOCITY = 2
    WEIGHT = 3
    MEMORY = 4
    SUBSWARM = 5
    PERTURBATION = 6


class Phase(enum.IntEnum):
    STARTING = 0
    FLYING = 1
    SEARCH_DUE = 2  # evaluated, and waiting for a local search before the move
    INTERIOR = 3
    EXTERIOR = 4
    POLISHED = 5


@dataclasses.dataclass(frozen=True)
class Structure:
    """The options that change the compiled code. A feature that is off is left out of it."""

    spec: ProblemSpec
    particles: int
    islands: int
    subswarms: int
    boundary: str
    norm: str
    adaptive: bool
    repels: bool
    caps_resets: bool
    warm: bool

    @property
    def constrained(self) -> bool:
        return self.spec.n_constraints > 0

    @property
    def roams(self) -> bool:
        """Whether a particle's position may lie outside the box."""
        return self.boundary in ("floating", "ignore")

    @property
    def island_of(self) -> np.ndarray:
        """Each particle's island: neighbouring runs, whose lengths differ by at most one."""
        return np.arange(self.particles) * self.islands // self.particles


class WeightRange(NamedTuple):
    low: Array
    high: Array


class Memory(NamedTuple):
    """Each particle's best point."""

    x: Array  # (d, n)
    fun: Array  # (n,)
    violations: Array  # (m, n), in the user's units; +inf where the point failed


class LocalSettings(NamedTuple):
    interior: LocalLimits
    exterior: LocalLimits
    exterior_starts: Array
    restriction: Array


class Settings(NamedTuple):
    """The options that are numbers. Words that only pick among formulas are numbers here too."""

    cognitive: Array
    social: Array
    max_velocity: Array
    max_iterations: Array
    max_static_iterations: Array
    static_particles: Array
    max_converged: Array
    spread_tolerance: Array
    target_tolerance: Array
    target_safeguard: Array
    target_warning: Array
    function_precision: Array
    distance_tolerance: Array
    distance_scaling: Array
    max_resets: Array
    weight_factor: Array  # an iteration takes w to factor * w - step
    weight_step: Array
    weight_min: Array
    weight_start: WeightRange
    weight_reset: WeightRange
    repulsion_start: Array
    repulsion_length: Array
    repulsion_particles: Array
    constraint_tolerance: Array
    constraint_superiority: Array
    constraint_warning: Array
    max_constraint_scale: Array
    scales_constraints: Array
    scales_objective: Array
    scales_by_mean: Array
    objective_scale: Array
    merge_interval: Array
    warm_start: Memory | None
    local: LocalSettings | None


class Flock(NamedTuple):
    """The particles, about to be evaluated."""

    positions: Array  # (d, n)
    velocities: Array  # (d, n), as of the last move; the next one applies resets and walls
    weights: Array  # (n,)
    relaunched: (
        Array  # (n,), placed at random, so the velocity means nothing and is yet to be drawn
    )
    forgets: Array  # (n,), reset on converging, so the next value replaces the memory
    outside: Array | None  # (n,), floating beyond the box
    near: Array | None  # (n,), counted as converged, but not reset


class Scales(NamedTuple):
    objective: Array
    constraints: Array  # (m,)


class Counters(NamedTuple):
    moves: Array
    cut_short: Array  # whether the budget left the last iteration incomplete
    static: Array  # iterations since the best point improved
    converged: Array  # particles that have reached the present best point
    improvements: Array
    resets: Array


class State(NamedTuple):
    phase: Array
    flock: Flock
    memory: Memory
    leaders: Ranked  # (d, k), each island's best point
    first_scales: Scales  # for feasibility, which must mean one thing throughout
    scales: Scales  # for the memories' penalty
    counters: Counters
    spread: Array
    repelling: Array
    search_wanted: Array | None = None  # (k,)
    search: SearchState | None = None
    multipliers: Multipliers | None = None
