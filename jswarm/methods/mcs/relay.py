"""The compiled half of MCS, which carries out the wishes of its guide."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jswarm.core import evaluation, ranking
from jswarm.core.algorithm import (
    Algorithm,
    Consultation,
    Cycle,
    GuidedAlgorithm,
    Run,
    Stage,
    Transition,
)
from jswarm.core.evaluation import Request, Values
from jswarm.core.guide import MAILBOX_ROWS, Mailbox
from jswarm.core.problem import Task
from jswarm.core.status import Status
from jswarm.local.interface import Minimizer
from jswarm.local.search import Effort, Search, SearchState


class State(NamedTuple):
    mail: Mailbox
    search: SearchState | None
    descent_began: Array | None  # at this count of evaluations, or -1 outside a descent


@dataclasses.dataclass(frozen=True)
class Relay(GuidedAlgorithm):
    minimizer: Minimizer | None
    # Most wishes are for one point, and in compiled code masked ones would cost as much.
    width: int = dataclasses.field(default=1, kw_only=True)

    @abc.abstractmethod
    def effort(self, task: Task) -> Effort:
        """The limits of one descent by the minimizer."""

    @property
    def slow_to_compile(self) -> bool:
        return True

    def for_host(self) -> Algorithm:
        return dataclasses.replace(self, width=MAILBOX_ROWS)

    def phases(self) -> tuple[Cycle, ...]:
        def evaluates(task: Task, run: Run) -> Array:
            mail = run.state.mail
            return (mail.answered < mail.wanted) & ~mail.descends & ~_descending(run)

        def consults(task: Task, run: Run) -> Array:
            mail = run.state.mail
            return (mail.answered >= mail.wanted) & (mail.status == Status.RUNNING)

        return (
            (Stage(evaluates, self._ask, self._tell),),
            self._descent(),
            (Consultation(consults),),
        )

    def init(self, task: Task) -> State:
        zero, dtype, search = jnp.int32(0), self.shape.dtype, self._search
        mail = Mailbox(
            points=jnp.zeros((MAILBOX_ROWS, self.shape.size), dtype),
            values=jnp.zeros(MAILBOX_ROWS, dtype),
            wanted=zero,
            answered=zero,
            descends=jnp.asarray(False),
            errands=zero,
            iterations=zero,
            status=jnp.int32(Status.RUNNING),
        )
        return State(mail, search.idle(task), jnp.int32(-1)) if search else State(mail, None, None)

    def stop(self, task: Task, run: Run) -> Array:
        return jnp.asarray(run.state.mail.status)

    def iterations(self, state: State) -> Array:
        return jnp.asarray(state.mail.iterations)

    def counters(self, task: Task, run: Run) -> dict[str, Any]:
        """What the guide has yet to hear of, which the driver adds to its counts."""
        if self.minimizer is None:
            return {}
        descent = jnp.where(_descending(run), run.tally.nfev - run.state.descent_began, 0)
        return {"local_evals": descent}

    def memories(self, task: Task, run: Run) -> dict[str, Any]:
        return {}

    def particles(self, state: State) -> Array:
        """The latest point."""
        latest = jnp.maximum(jnp.minimum(state.mail.answered, state.mail.wanted) - 1, 0)
        return ranking.take(state.mail.points.T, latest)[:, None]

    def place(self, task: Task, state: State, positions: Array) -> State:
        raise ValueError("MCS has no particles to move")

    def footprint(self) -> tuple[int, str]:
        d, search = self.shape.size, self._search
        # The guide's quadratic model, and the minimizer; the tree grows with the evaluations.
        numbers = (MAILBOX_ROWS + 4 * d) * d + (search.footprint() if search else 0)
        return numbers, f"local searches in {d:,} variables"

    @property
    def _search(self) -> Search | None:
        return None if self.minimizer is None else Search(self.minimizer, self.shape, 1)

    def _ask(self, task: Task, run: Run) -> Request:
        mail: Mailbox = run.state.mail
        points = lax.dynamic_slice_in_dim(mail.points, mail.answered, self.width)
        return Request(points.T, jnp.arange(self.width) < mail.wanted - mail.answered)

    def _tell(self, task: Task, run: Run, request: Request, values: Values) -> Run:
        mail: Mailbox = run.state.mail
        mail = mail._replace(
            values=lax.dynamic_update_slice_in_dim(mail.values, values.fun, mail.answered, 0),
            answered=mail.answered + evaluation.count(values.mask),
        )
        return run._replace(state=run.state._replace(mail=mail))

    def _descent(self) -> Cycle:
        search = self._search
        if search is None:
            return ()

        def begin(task: Task, run: Run) -> Run:
            mail, dtype = run.state.mail, self.shape.dtype
            searches = search.begin(
                task,
                starts=mail.points[:1].T,
                active=jnp.ones(1, bool),
                reach=jnp.asarray(jnp.inf, dtype),
                effort=self.effort(task),
                precision=jnp.asarray(jnp.finfo(dtype).eps, dtype),
            )
            mail = mail._replace(descends=jnp.asarray(False))
            return run._replace(state=State(mail, searches, run.tally.nfev))

        def end(task: Task, run: Run) -> Run:
            state: Any = run.state
            best = state.search.best
            mail = state.mail._replace(
                points=jnp.broadcast_to(best.x.T, state.mail.points.shape),
                values=jnp.broadcast_to(best.fun, MAILBOX_ROWS),
                answered=run.tally.nfev - state.descent_began,
            )
            return run._replace(state=State(mail, state.search, jnp.int32(-1)))

        return (
            Transition(lambda task, run: jnp.asarray(run.state.mail.descends), begin),
            search.steps(lambda task, run: _descending(run)),
            Transition(lambda task, run: _descending(run) & ~search.running(run.state.search), end),
        )


def _descending(run: Run) -> Array:
    began = run.state.descent_began
    return jnp.asarray(False) if began is None else began >= 0
