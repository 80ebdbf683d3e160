"""A run outside any JAX transformation, which advances in slices and can stop between them."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.core.algorithm import Consultation, Run
from jswarm.core.evaluation import Measured
from jswarm.core.guide import Detail
from jswarm.core.method import Attendant
from jswarm.core.problem import Task
from jswarm.core.result import Result, concrete
from jswarm.core.status import Status
from jswarm.core.tracing import precision
from jswarm.drivers import cpu
from jswarm.drivers.guidance import Guidance, merged
from jswarm.drivers.packing import Packed
from jswarm.drivers.plan import Outlook, Plan


class Position(NamedTuple):
    """A point in a run from which it can go on. It is replaced whole, so Ctrl-C cannot tear it."""

    held: Run | Packed
    outlook: Outlook
    batch: Any = None  # in host mode, the request in hand and the values found so far

    @property
    def run(self) -> Run:
        return self.held.tree if isinstance(self.held, Packed) else self.held


class Programs:
    """The compiled parts of a plan that do not involve the user's functions."""

    def __init__(self, plan: Plan) -> None:
        def begin(task: Task) -> tuple[Task, Run, jax.Array]:
            task, valid = plan.prepare(task)
            run = plan.begin(task, valid)
            return task, run, plan.outlook(task, run)

        self.plan = plan
        self.begin = cpu.jit_quickly(begin)
        self.outlook = cpu.jit_quickly(plan.outlook)
        self.place = cpu.jit_quickly(plan.place)
        self.report = cpu.jit_quickly(plan.report)
        self.brief_report = cpu.jit_quickly(functools.partial(plan.report, brief=True))


programs_for = functools.lru_cache(maxsize=64)(Programs)


def read_outlook(array: jax.Array) -> Outlook:
    return Outlook(*np.asarray(array).tolist())


class Engine(abc.ABC):
    """What the compiled and host engines share.

    Attributes:
        now: Where the run is.
        fork: The last position that no stop had touched, once one has. A run goes on from there
            when its limits are raised, and so equals one that had them from the start.
        guidance: The host half of a guided algorithm.
        attendant: The method's Python, if it has any and the run is not part of a sweep.
    """

    def __init__(self, plan: Plan, task: Task, forks: bool) -> None:
        self.programs = programs_for(plan)
        self.plan = self.programs.plan
        self._forks = forks
        self.fork: Position | None = None
        with self.precision():
            self.task, run, outlook = self.programs.begin(task)
            if plan.guided:
                # Only some of a guide's endings need this program, and none may compile it later.
                outlook = self.programs.outlook(self.task, run)
        self.now = Position(run, read_outlook(outlook))
        self.guidance = Guidance(plan.guided, self.task) if plan.guided else None
        self.attendant: Attendant | None = None

    @abc.abstractmethod
    def advance(self, one_step: bool) -> None:
        """Work for about a slice, and complete at most `one_step` if asked."""

    @abc.abstractmethod
    def measure_again(self, x: np.ndarray) -> Measured | None:
        """The values at a point that an earlier process evaluated, if they can be had."""

    @property
    def finished(self) -> bool:
        return bool(self.now.outlook.next_step == len(self.plan.steps))

    @property
    def consults(self) -> bool:
        """Whether the next step is the guide's."""
        return isinstance(self.plan.steps[self.now.outlook.next_step], Consultation)

    def consult(self, one_step: bool) -> None:
        """Let the guide go on to its next wish, or for `one_step` to the end of an iteration."""
        assert self.guidance is not None
        run = self.now.run
        mail = run.state.mail._make(map(np.array, run.state.mail))
        self.guidance.answer(mail, one_step=one_step)
        run = run._replace(state=run.state._replace(mail=mail))
        if mail.status == Status.RUNNING and not mail.descends:
            # Only the mailbox has changed, which spares a compiled call for nearly every point.
            step, _, at_limit = self.now.outlook
            outlook: Any = (0 if mail.wanted else step, mail.iterations, at_limit)
        else:
            with self.precision():
                outlook = self.programs.outlook(self.task, run)
        self._arrive(run, outlook)

    def attend(self, step: int) -> Status:
        """The attendant's reason to end, after a slice that began at `step`."""
        if self.attendant is None:
            return Status.RUNNING
        return self.attendant.attend(self.plan.own_phase(step), self.glance)

    def precision(self) -> Any:
        return precision(self.plan.shape.dtype)

    def position(self, run: Run, batch: Any = None) -> Position:
        """The position of a run that was read from a file."""
        with self.precision():
            run = jax.device_put(run)
            return Position(run, read_outlook(self.programs.outlook(self.task, run)), batch)

    def place(self, particles: np.ndarray) -> None:
        with self.precision():
            run = self.programs.place(self.task, self.now.run, particles)
        self.now = Position(run, self.now.outlook)

    def latest(self) -> Run:
        """The run with every evaluation made so far."""
        return self.now.run

    def report(self, brief: bool) -> Result:
        """The result as a row of a sweep."""
        with self.precision():
            program = self.programs.brief_report if brief else self.programs.report
            report = program(self.task, self.now.run)
        return self._with_host_info(report, "counters" if brief else "memories")

    def glance(self) -> Result:
        """The result so far, without what takes longer to gather as the run goes on."""
        return self.result(detail="monitor")

    def result(self, halt: Status = Status.RUNNING, detail: Detail = "everything") -> Result:
        """The result so far; `halt` says why the run ends, if it has not by itself."""
        run = self.latest()
        if halt != Status.RUNNING and not self.finished:
            run = run._replace(tally=run.tally._replace(halt=jax.device_put(np.int32(halt))))
        with self.precision():
            return concrete(self._with_host_info(self.programs.report(self.task, run), detail))

    def _with_host_info(self, report: Result, detail: Detail) -> Result:
        info = dict(report.info)
        if self.guidance:
            info = merged(info, self.guidance.info(self.now.run.state.mail, detail))
        if self.attendant:
            info |= self.attendant.info()
        return dataclasses.replace(report, info=info)

    def _arrive(self, run: Run | Packed, outlook: jax.Array) -> None:
        position = Position(run, read_outlook(outlook))
        if self._forks and position.outlook.at_limit and self.fork is None:
            self.fork = self.now
        self.now = position
