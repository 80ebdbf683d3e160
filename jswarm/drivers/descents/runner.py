"""One problem's swarm of descents outside any transformation, and the runner that follows it."""

import contextlib
import copy
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from jswarm.algorithm.steps import RunState
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result, concrete
from jswarm.core.status import Status
from jswarm.drivers import capacity
from jswarm.drivers.compiled import CompiledRunner
from jswarm.drivers.descents import handing_on, pool
from jswarm.drivers.descents.host import Journal, PendingError
from jswarm.drivers.descents.host_structure import Built, HostStructure, restructured
from jswarm.drivers.descents.pool import Descents, Pool
from jswarm.drivers.driver import Driver, Earlier
from jswarm.drivers.host import HostRunner
from jswarm.drivers.loop import TracedLoop
from jswarm.drivers.runner import Runner
from jswarm.evaluation.cost import Cost
from jswarm.evaluation.devices import sharding
from jswarm.evaluation.host import HostEvaluator, as_measured
from jswarm.evaluation.lanes import Compiled
from jswarm.evaluation.objective import Slopes
from jswarm.evaluation.record import Evaluation
from jswarm.methods.auto.descents import search, tally
from jswarm.methods.auto.descents.state import Settings, State
from jswarm.runtime import placement
from jswarm.runtime.slices import SLICE_SECONDS
from jswarm.runtime.tracers import precision
from jswarm.structure.guide import guide_for
from jswarm.tracing.program import Data
from jswarm.workers.dispatch import Dispatcher, PendingRows

_ONLY = np.zeros(1, int)


class DescentRunner:
    """A checkpoint keeps the state at the start of a generation, and in host mode its journal.

    Attributes:
        following: The population searches, once the descents have left the problem to them. All
            that is asked of a runner then goes to that one.
    """

    monitor = coroutine = None
    next_step = 0

    def __init__(
        self,
        settings: Settings,
        driver: Driver,
        problem: ProblemData,
        objective: Compiled | Journal,
        follow: Callable[[Earlier | None], Runner],
        dispatcher: Dispatcher | None = None,
    ) -> None:
        self.driver, self.problem, self._settings = driver, problem, settings
        self._objective, self._follow, self._dispatcher = objective, follow, dispatcher
        self.journal = objective if isinstance(objective, Journal) else None
        self.following: Runner | None = None
        self.ended, self.compiles_next = False, self.journal is None
        self._descents = Descents(settings, objective, guide_for(settings, objective, 1))
        with self.precision():
            self._pool = Pool.of(settings, self.fresh_state())
            self.structure = (
                HostStructure(settings, self.journal, self.fresh_state()) if self.journal else None
            )
        self._launched = False
        self._placed: np.ndarray | None = None

    def fresh_state(self) -> State:
        return search.init(self._settings, handing_on.as_batch(self.problem), particles=True)

    @property
    def state(self) -> State:
        return self._pool.state

    def restore(self, state: State) -> None:
        """Go on from a saved state, under this run's stops."""
        fresh = self.fresh_state()
        stops = {name: getattr(fresh.posed, name) for name in ("target", "budget", "agreement")}
        state = state._replace(posed=state.posed._replace(**stops))
        if state.halt == Status.WRONG_DERIVATIVE:
            state = state._replace(halt=fresh.halt, verification=fresh.verification)
        self._pool = Pool.of(self._settings, state)
        if self._descents.guide and state.iterations and not self.journal:
            with self.precision():
                self._descents.guide.posed(fresh)

    def restore_structure(self, built: Built) -> bool:
        """Build the dictionary again, unless this machine asks for other points."""
        assert self.journal is not None
        self.journal.entries = built.entries
        try:
            with self.precision():
                self._find_structure(built.curves)
        except PendingError:
            self.journal.job = None
            return False
        finally:
            self.journal.entries, self.journal.heard = [], 0
        return True

    @property
    def finished(self) -> bool:
        return self.ended

    @property
    def iterations(self) -> int:
        return int(self._so_far().iterations[0])

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        with precision(self.driver.spec.dtype), np.errstate(all="ignore"):
            yield

    def advance(self, one_step: bool) -> None:
        deadline = time.monotonic() + SLICE_SECONDS
        before = self.iterations if one_step else 0
        while not (self.ended or self.following):
            job = self.open()
            if job is not None and self._dispatcher and not self._dispatcher.serve(job, deadline):
                return
            self.complete()
            if time.monotonic() > deadline or (one_step and self.iterations > before):
                return

    def open(self) -> PendingRows | None:
        """The evaluations that the next step is known to need."""
        return self.journal.job if self.journal else None

    def complete(self) -> None:
        """Take the next step, unless it turns out to need evaluations."""
        heard = self.journal.heard if self.journal else 0
        try:
            with self.precision():
                self._step()
        except PendingError:
            assert self.journal is not None
            self.journal.heard = heard
        except capacity.ERRORS as error:
            if capacity.excess_in(error) is None or not isinstance(self._objective, Compiled):
                raise
            self._objective.functions = capacity.narrowed(self._objective.functions, error)
        self.compiles_next = False

    def _step(self) -> None:
        """Ctrl-C cannot tear the pool, as it is replaced whole."""
        settings, descents, now = self._settings, self._descents, self._pool
        if now.lanes is not None:
            self._pool = descents.descended(now, 1)
        elif self._launched:
            counted = now._replace(state=self._with_structure_counted(now.state))
            self._begin_generation(descents.judged(counted, _ONLY))
        elif now.state.wanted.any():
            self._pool, self._launched = descents.launched(now, _ONLY, now.state), True
        elif not now.state.iterations and not now.state.halt:
            state = copy.deepcopy(now.state)
            self._begin_generation(search.sampled(settings, state, self._objective, descents.guide))
        elif self.structure and (curves := self.structure.curves_due(now.state)):
            found = self._find_structure(curves)
            self._begin_generation(restructured(self.structure.counted(now.state), found))
        else:
            state = search.verified(settings, now.state, self._objective)
            if self._placed is not None:
                state = search.with_placed(settings, state, self._placed, self._objective)
            self._placed, state = None, descents.planned(state)
            self._begin_generation(state)
            if not state.wanted.any():
                self._end()

    def _find_structure(self, curves: int) -> State:
        assert self.structure is not None and self.journal is not None
        guide, found = self.structure.guide(curves)
        self._descents = Descents(self._settings, self._objective, guide)
        self.structure.built = Built(curves, self.journal.entries)
        return found

    def _with_structure_counted(self, state: State) -> State:
        return self.structure.counted(state) if self.structure else state

    def _begin_generation(self, state: State) -> None:
        self._pool, self._launched = self._pool._replace(state=state), False
        if self.journal:
            self.journal.entries, self.journal.heard = [], 0

    def _end(self) -> None:
        if search.status(self._settings, self.state) != Status.RUNNING:
            self.ended = True
            return
        earlier = handing_on.only_row(handing_on.earlier(self._settings, self.state))
        self.following = self._follow(earlier)

    def skip(self) -> Runner:
        """Leave the whole run to the population searches, for a checkpoint that holds theirs."""
        self.following = self._follow(None)
        return self.following

    def place(self, particles: np.ndarray) -> None:
        """They are evaluated once this generation has ended."""
        with self.precision():
            shown = self.state.posed.box.outward(self.state.particles)
            points = particles.T[..., None].astype(shown.dtype)
            points = np.where(np.isfinite(points), points, shown)
            earlier = np.full_like(points, np.nan) if self._placed is None else self._placed
            if (moved := (points != shown).any(axis=0)).any():
                self._placed = np.where(moved, points, earlier)

    def measure_again(self, x: np.ndarray, objective: bool) -> Evaluation:
        if self._dispatcher:
            return self._dispatcher.measure(x, objective)
        with self.precision():
            found = self._objective.values(x[:, None, None], np.ones((1, 1), bool))
        return Evaluation(fun=found.fun[0], constraints=found.constraints[:, 0].T)

    def latest(self) -> RunState:
        """The counts and the best point as a driver keeps them, with every evaluation so far."""
        with self.precision():
            run = handing_on.only_row(handing_on.earlier(self._settings, self._so_far())).run
        return self.driver.in_search_units(self.problem, run)._replace(history=None)

    def report(self, brief: bool) -> Result:
        with self.precision():
            return handing_on.only_row(search.report(self._settings, self._so_far(), not brief))

    def glance(self) -> Result:
        return self.result()

    def result(self, halt: Status = Status.RUNNING) -> Result:
        state = self._so_far()
        if halt != Status.RUNNING and not self.ended:
            state = state._replace(halt=np.full(1, halt, np.int32))
        with self.precision():
            found = handing_on.only_row(search.report(self._settings, state, True))
        # A callback may write to what it is shown.
        return concrete(copy.deepcopy(found))

    def _so_far(self) -> State:
        with np.errstate(all="ignore"):
            state = pool.so_far(self._pool) if self._launched else self.state
            state = self._with_structure_counted(state)
            job, posed = self.open(), state.posed
            if job is None or not job.done.any():
                return state
            table = as_measured(job.table, self.driver.spec.dtype)
            found = Slopes(table.fun[:, None], table.constraints.T[..., None])
            points = posed.box.inward(job.table.points.T[..., None])
            each = tally.of_each(points, found, job.done[:, None], posed.sign, posed.limits)
            return state._replace(tally=tally.added(state.tally, tally.total(each)))


class Chain:
    """The descents and then what follows them, as one runner."""

    def __init__(self, descents: DescentRunner) -> None:
        self.descents = descents

    def __getattr__(self, name: str) -> Any:
        return getattr(self.descents.following or self.descents, name)


def compiled_runner(
    loop: TracedLoop, problem: ProblemData, dynamic_args: Data, resumable: bool
) -> Runner:
    follow = functools.partial(CompiledRunner, loop, problem, dynamic_args, resumable)
    if loop.descents is None:
        return follow()
    with precision(loop.driver.spec.dtype):
        everywhere = sharding(loop.devices, split=False) if loop.devices else None
        objective = Compiled(loop.lane_functions(), placement.put(dynamic_args, everywhere), [])
    return cast(
        Runner, Chain(DescentRunner(loop.descents, loop.driver, problem, objective, follow))
    )


def host_runner(
    driver: Driver,
    problem: ProblemData,
    functions: HostEvaluator,
    dispatcher: Dispatcher,
    resumable: bool,
    cost: Cost | None = None,
) -> HostRunner:
    """`cost` is that of traced functions which are evaluated as those of host mode are."""
    follow = functools.partial(HostRunner, driver, problem, functions, dispatcher, resumable)
    settings = handing_on.settings_of(driver, cost)
    if settings is None:
        return follow()
    first = DescentRunner(settings, driver, problem, Journal(functions), follow, dispatcher)
    return cast(HostRunner, Chain(first))
