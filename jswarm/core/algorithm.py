"""What a method implements: pure steps, with no loop and no call to the user's functions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.core import evaluation
from jswarm.core.evaluation import Request, Tally, Values
from jswarm.core.guide import Guide
from jswarm.core.identity import Static
from jswarm.core.problem import Shape, Task
from jswarm.core.ranking import Ranked


class Run(NamedTuple):
    """Everything that changes during a run. A method changes `state` and only reads the rest."""

    state: Any
    tally: Tally
    witness: Any = None
    verification: Any = None
    shortlist: Any = None
    history: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """One kind of step, repeated while it is `due`, on batches of one shape.

    `ask` changes nothing, so a driver may call it again. `tell` gets the request back with the
    points as they were evaluated; its run's tally does not include them yet. The first request
    of a run must want its first point.
    """

    due: Callable[[Task, Run], Array]
    ask: Callable[[Task, Run], Request]
    tell: Callable[[Task, Run, Request, Values], Run]
    order: int = 0  # the highest derivative wanted, where it is exact
    products: bool = False  # true for the Hessian's products with the request's directions too
    objective: bool = True  # false for those alone, or else the constraints; neither is counted
    confined: bool = True  # false if points are in the box already, or may leave it
    uses_reserve: bool = False  # true after the search, for the evaluations kept back
    iterates: bool = False  # true if it may complete an iteration


@dataclasses.dataclass(frozen=True, eq=False)
class Transition:
    """A step that evaluates nothing."""

    due: Callable[[Task, Run], Array]
    apply: Callable[[Task, Run], Run]
    iterates: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Consultation:
    """A turn of the algorithm's guide, which reads and refills the `Mailbox` at `state.mail`.

    It runs in Python, so it is a phase of its own. The algorithm's first step must be the one that
    evaluates the points wished for.
    """

    due: Callable[[Task, Run], Array]


# Steps and inner cycles, which run in turn until none is due. At most one is due at a time.
Cycle = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC):
    """A method fitted to a shape. Equal algorithms share compiled code."""

    shape: Shape

    @abc.abstractmethod
    def phases(self) -> tuple[Cycle, ...]:
        """The cycles of a run, in order. Each is compiled when first reached."""

    @abc.abstractmethod
    def init(self, task: Task) -> Any:
        """The state before any evaluation."""

    @abc.abstractmethod
    def stop(self, task: Task, run: Run) -> Array:
        """The method's own reason to end, or RUNNING.

        It is derived from the state and never stored, so a run goes on if its limits are raised.
        """

    @abc.abstractmethod
    def iterations(self, state: Any) -> Array:
        """The iterations completed."""

    @abc.abstractmethod
    def counters(self, task: Task, run: Run) -> dict[str, Any]:
        """The small entries of `Result.info`."""

    @abc.abstractmethod
    def memories(self, task: Task, run: Run) -> dict[str, Any]:
        """The entries of `Result.info` that grow with the population, which sweeps leave out."""

    @abc.abstractmethod
    def particles(self, state: Any) -> Array:
        """The (d, n) positions that callbacks see and histories keep."""

    @abc.abstractmethod
    def place(self, task: Task, state: Any, positions: Array) -> Any:
        """The state with its particles moved by the user, to positions that may be anything."""

    @abc.abstractmethod
    def footprint(self) -> tuple[int, str]:
        """About how many numbers a run holds at once, and a phrase that says why."""

    def for_host(self) -> "Algorithm":
        """The variant for host mode, where masked points cost nothing."""
        return self

    @property
    def jax_hook(self) -> Static | None:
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

    def feasible(self, task: Task, state: Any, violations: Array) -> Array:
        """Which of the (m, n) violations' points count as feasible."""
        return evaluation.within_tolerance(task, violations)

    def target(self, task: Task) -> Array:
        """The value at or below which the target counts as reached."""
        return task.target

    def conclude(self, task: Task, run: Run, status: Array, stop: Array) -> Array:
        """The status to report, given the driver's and the `stop` that ended the search."""
        return status


class GuidedAlgorithm(Algorithm):
    """One whose last phase is a `Consultation`, which rules out jit and vmap."""

    @abc.abstractmethod
    def guide(self, task: Task) -> Guide:
        """Its host half, for a task of NumPy values."""


def usual_rank(task: Task, run: Run, points: Array, values: Values) -> Ranked:
    """The order of results, for a method that keeps the usual test of feasibility."""
    return values.ranked(points, evaluation.within_tolerance(task, values.violations))


def loosened(target: Array, relative: Array, absolute: Array) -> Array:
    """A target with the larger of two tolerances added."""
    size = jnp.where(jnp.isinf(target), 0, jnp.abs(target))
    return target + jnp.maximum(relative * size, absolute)


def on_target(shape: Shape, task: Task, tally: Tally) -> Array:
    """Whether the best point is what the user asked for."""
    if not shape.has_objective:
        return tally.feasible
    return tally.feasible & (tally.best.fun <= task.target)
