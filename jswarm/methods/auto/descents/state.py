"""What the swarm of descents knows of its problems. Each array has them along its last axis."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import numpy as np

from jswarm.algorithm.history import Recorder
from jswarm.algorithm.verification import Verification, Verifier
from jswarm.core.constraints import Limits
from jswarm.core.problem import ProblemSpec
from jswarm.local.lock_step.interface import Linear, Stepper
from jswarm.local.lock_step.marquardt import Marquardt
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.tally import Tally
from jswarm.runtime.batches import Batch

CAPACITY = 16  # of the table of minima
PARTICLES = 64
CHAINS, HOPS = 4, 4
RAY = 8  # points of a probe in one direction
MOST_PROBED = 16  # variables


class Role(enum.IntEnum):
    """Where a lane finds its start."""

    GIVEN = 0  # x0, or a best point that no descent accounts for
    FRESH = 1  # the design or a new sample, independently of all else
    PROBE = 2  # a dip along a variable through the leader
    HOP = 3  # near the best minimum of one chain
    MOVE = 4  # near the leader, or with one of its components put elsewhere


class LaneEnding:
    """Not an enum, whose members NumPy takes several times as long to compare with."""

    RUNNING = np.int32(0)
    CONVERGED = np.int32(1)
    ARRIVED = np.int32(2)  # at the minimum that it was told of
    ABANDONED = np.int32(3)  # for having no prospect
    CUT = np.int32(4)  # at its allowance, or with no start


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static half: how to descend, and how much to spend.

    Attributes:
        design, groups: The points of the first sample, and the starts that it gives.
        sample: The points from which a later start is chosen.
        fresh: The most independent descents in a generation.
        least_fresh: The fewest, which a `width` raises.
        most_evals: After so many, what is not settled is left to the population searches.
        thrifty: Whether an evaluation costs so much that lanes should not run ahead of need.
    """

    spec: ProblemSpec
    stepper: Stepper
    design: int
    groups: int
    sample: int
    fresh: int
    least_fresh: int
    most_evals: int
    thrifty: bool
    verifier: Verifier | None = None
    recorder: Recorder | None = None
    local: bool = False  # true for one descent from x0, and no search

    @property
    def n_particles(self) -> int:
        return max(PARTICLES, self.spec.n_starts)

    @property
    def history_rows(self) -> int:
        return self.recorder.length(self.spec.size * self.n_particles) if self.recorder else 0

    @property
    def keeps_particles(self) -> bool:
        return bool(self.recorder and self.recorder.keeps_particles)

    @property
    def fits(self) -> bool:
        return isinstance(self.stepper, Marquardt)

    @property
    def may_stall(self) -> bool:
        """Whether a lone descent is followed by one with longer differences, as it would stall on
        a model that works in float32."""
        return self.local and self.step_cost > 1 and self.spec.dtype == np.float64

    @property
    def has_few_residuals(self) -> bool:
        """Whether they are too few to tell a poor fit from noise."""
        return self.spec.n_residuals - self.spec.size < 8

    @property
    def step_cost(self) -> int:
        """The most evaluations in a step."""
        return 1 + self.spec.size * (self.fits and not self.spec.exact.residual_jacobian)

    @functools.cached_property
    def roles(self) -> np.ndarray:
        """Of each of a problem's lanes."""
        if self.local:
            return np.array([Role.GIVEN], np.int32)
        probes = -(-2 * RAY * min(self.spec.size, MOST_PROBED) // self.sample)
        counts = 1, self.fresh, 0 if self.fits else probes, CHAINS * HOPS, 32
        return np.repeat(np.arange(len(Role), dtype=np.int32), counts)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each lane's number among those of its role."""
        return (np.arange(len(self.roles)) - np.searchsorted(self.roles, self.roles)).astype(
            np.int32
        )


class Posed(NamedTuple):
    box: LaneBox
    starts: Batch  # (d, k), from x0
    limits: Limits | None
    key: Batch  # (2,)
    sign: Batch
    target: Batch
    budget: Batch
    agreement: Batch  # at which the run ends, or 0 if none ends it
    linear: Linear | None  # for a fit whose structure is known
    components: Batch  # their number, or 0
    moves: Batch  # in a round: one for each of several components, and for each exchange


class Minima(NamedTuple):
    """The best few distinct ones. Unused entries come last, with no hits and an infinite value."""

    x: Batch  # (d, CAPACITY)
    fun: Batch
    hits: Batch


class Leader(NamedTuple):
    """The best minimum, and the evidence for it since it became that."""

    x: Batch
    fun: Batch
    votes: Batch  # of the independent searches that ended there
    hits: Batch  # those of them that were single descents
    moves: Batch  # descents from near it that found nothing better
    probed: Batch
    flat: Batch  # whether some variable has no effect there
    patterned: Batch  # whether its residuals are unlike noise
    exact: Batch  # whether they vanish

    def is_suspect(self, settings: Settings, box: LaneBox) -> Batch:
        """Whether a fit is poor in a way that suggests a box too wide for its dictionary."""
        tiny = (box.plain & (abs(self.x) < 1e-3 * box.span(self.x)) & (self.x != 0)).any(axis=0)
        return (self.fun == np.inf) | (
            self.patterned
            & (self.flat | tiny | settings.has_few_residuals | box.is_on_bound(self.x))
        )


class Outcome(NamedTuple):
    """Of one lane."""

    sampled: Tally
    descended: Tally
    ending: Batch
    steps: Batch
    moved: Batch  # whether it improved on its start
    doubts: Batch  # whether its start showed that the leader is flat
    flat: Batch
    patterned: Batch
    exact: Batch


class State(NamedTuple):
    posed: Posed
    tally: Tally
    halt: Batch  # a Status imposed from outside, or RUNNING
    fingerprint: tuple[Batch, Batch, Batch]  # an early point, its value and its constraints
    verification: Verification | None
    queue: Batch  # (d, groups), the design's starts, best first
    queued: Batch  # how many of them have been used
    reference: Batch  # the value at a typical one of those
    baseline: Batch  # of a fit: the value with no component, or else +inf
    minima: Minima
    leader: Leader
    chains: Minima  # (CHAINS,), where `hits` counts the generations without progress
    disputed: Batch  # whether a second basin has been seen
    unclaimed: Batch  # whether the best point was given or placed, and is yet to have its descent
    tries: Batch  # independent descents
    wasted: Batch  # those among them that went nowhere, or did not end
    searches: Batch  # descents of any kind
    generation: Batch
    iterations: Batch
    wanted: Batch  # (lanes,), in this generation
    share: Batch  # of the budget, for each of them
    particles: Batch | None  # (d, PARTICLES), if anyone looks
    history: dict[str, Any] | None
