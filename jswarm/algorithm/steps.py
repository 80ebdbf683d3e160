"""What a method implements: pure steps, with no loop and no call to the user's functions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import random, ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request
from jswarm.algorithm.stats import RunStats
from jswarm.core.problem import Options, ProblemData, ProblemSpec
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.evaluation.cost import Cost
from jswarm.evaluation.record import Evaluation, within_tolerance

State = TypeVar("State")


class Fingerprint(NamedTuple):
    """An early point and its values, by which a checkpoint recognises the user's functions."""

    x: Array
    fun: Array
    constraints: Array


class RunState(NamedTuple, Generic[State]):
    """Everything that changes during a run. A method changes `state` and only reads the rest."""

    state: State
    stats: RunStats
    fingerprint: Any = None
    verification: Any = None
    shortlist: Any = None
    history: Any = None
    tolerance: Array | None = None  # of the constraints, once scaled; steps see it in `limits`


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """One kind of step, repeated while it is `due`, on batches of one shape.

    `ask` changes nothing, so a driver may call it again. `tell` gets the request back with the
    points as they were evaluated; its run's stats does not include them yet. The first request
    of a run must want its first point.
    """

    due: Callable[[ProblemData, RunState], Array]
    ask: Callable[[ProblemData, RunState], Request]
    tell: Callable[[ProblemData, RunState, Request, Evaluation], RunState]
    order: int = 0  # the highest derivative wanted, where it is exact
    products: bool = False  # true for the Hessian's products with the request's directions too
    residuals: bool = False  # true for those of a `LeastSquares`, and at order 1 their Jacobian
    objective: bool = True  # false for those alone, or else the constraints; neither is counted
    confined: bool = True  # false if points are in the box already, or may leave it
    uses_reserve: bool = False  # true after the search, for the evaluations kept back
    iterates: bool = False  # true if it may complete an iteration


@dataclasses.dataclass(frozen=True, eq=False)
class Transition:
    """A step that evaluates nothing."""

    due: Callable[[ProblemData, RunState], Array]
    apply: Callable[[ProblemData, RunState], RunState]
    iterates: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Resume:
    """A turn of the algorithm's coroutine, which reads and refills `state.buffer`.

    It runs in Python, so it is a phase of its own. The algorithm's first step must be the one that
    evaluates the points requested.
    """

    due: Callable[[ProblemData, RunState], Array]


# Steps and inner cycles, which run in turn until none is due. At most one is due at a time.
Cycle = tuple["Stage | Transition | Resume | Cycle", ...]


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC, Generic[State, Options]):
    """A method fitted to a `ProblemSpec`. Equal algorithms share compiled code.

    Only `phases`, `init` and `iterations` must be written. The rest say what a method has besides.
    """

    spec: ProblemSpec

    @abc.abstractmethod
    def phases(self) -> tuple[Cycle, ...]:
        """The cycles of a run, in order. Each is compiled when first reached."""

    @abc.abstractmethod
    def init(self, problem: ProblemData[Options]) -> State:
        """The state before any evaluation."""

    def stop(self, problem: ProblemData[Options], run: RunState[State]) -> Array:
        """The method's own reason to end, or RUNNING.

        It is derived from the state and never stored, so a run goes on if its limits are raised.
        """
        return jnp.int32(Status.RUNNING)

    @abc.abstractmethod
    def iterations(self, state: State) -> Array:
        """The iterations completed."""

    def counters(self, problem: ProblemData[Options], run: RunState[State]) -> dict[str, object]:
        """The small entries of `Result.info`."""
        return {}

    def memories(self, problem: ProblemData[Options], run: RunState[State]) -> dict[str, object]:
        """The entries of `Result.info` that grow with the population, which sweeps leave out."""
        return {}

    def particles(self, state: State) -> Array:
        """The (d, n) positions that callbacks see and histories keep."""
        return jnp.zeros((self.spec.size, 0), self.spec.dtype)

    def place(self, problem: ProblemData[Options], state: State, positions: Array) -> State:
        """The state with its particles moved by the user, to positions that may be anything."""
        return state

    def inherit(
        self, problem: ProblemData[Options], run: RunState[State], earlier: Result
    ) -> State:
        """The state in which to go on from the descents, or from a state that cannot be restored.

        `run` has a state from `init`, and the counts and best point of `earlier`. That is the
        result so far, perhaps of an earlier release.
        """
        return self.init(problem._replace(key=random.fold(problem.key, run.stats.nfev)))

    def footprint(self) -> tuple[int, str]:
        """About how many numbers a run holds at once, and a phrase that says why."""
        return self.spec.size, f"{self.spec.size} variables"

    def descents(self, cost: Cost | None) -> Any:
        """The settings of a swarm of descents that goes first, if any. Host mode has no `cost`."""
        return None

    def for_host(self) -> "Algorithm[State, Options]":
        """The variant for host mode, where masked points cost nothing."""
        return self

    @property
    def jax_hook(self) -> Callable | None:
        """The user's pure function to call after each iteration."""
        return None

    @property
    def needs_finite_bounds(self) -> bool:
        return False

    @property
    def outlasts_target(self) -> bool:
        """Whether stages still run once the target is reached, and so test for it themselves."""
        return False

    @property
    def usual_phases(self) -> int:
        """How many of the first phases nearly every run needs, which a sweep compiles as one."""
        return 2

    @property
    def slow_to_compile(self) -> bool:
        """Whether one run waits longer for its compilation than for its steps, as a rule."""
        return False

    @property
    def spends_budget(self) -> bool:
        """Whether a run that is given `max_evals` uses them all, as a rule."""
        return False

    def feasible(self, problem: ProblemData[Options], state: State, violations: Array) -> Array:
        """Which of the (m, n) violations' points count as feasible."""
        return within_tolerance(problem, violations)

    def target(self, problem: ProblemData[Options]) -> Array:
        """The value at or below which the target counts as reached."""
        return problem.target

    def conclude(
        self, problem: ProblemData[Options], run: RunState[State], status: Array, stop: Array
    ) -> Array:
        """The status to report, given the driver's and the `stop` that ended the search."""
        return status


def usual_rank(problem: ProblemData, run: RunState, points: Array, values: Evaluation) -> Ranked:
    """The order of results, for a method that keeps the usual test of feasibility."""
    return ranking.ranked(values, points, within_tolerance(problem, values.violations))


def loosened(target: Array, relative: Array, absolute: Array) -> Array:
    """A target with the larger of two tolerances added."""
    size = jnp.where(jnp.isinf(target), 0, jnp.abs(target))
    return target + jnp.maximum(relative * size, absolute)


def on_target(spec: ProblemSpec, problem: ProblemData, stats: RunStats) -> Array:
    """Whether the best point is what the user asked for."""
    if not spec.has_objective:
        return stats.feasible
    return stats.feasible & (stats.best.fun <= problem.target)


def as_seen(problem: ProblemData, run: RunState) -> ProblemData:
    """The problem with the run's own constraint tolerances."""
    if run.tolerance is None:
        return problem
    return problem._replace(limits=problem.limits._replace(tol=run.tolerance))
