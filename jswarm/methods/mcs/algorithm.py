"""The compiled half of MCS, which carries out the requests of its coroutine."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jswarm.algorithm import ranking
from jswarm.algorithm.coroutine import BUFFER_ROWS, Coroutine, CoroutineAlgorithm, RequestBuffer
from jswarm.algorithm.request import Request
from jswarm.algorithm.steps import (
    Cycle,
    Resume,
    RunState,
    Stage,
    loosened,
)
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import Minimizer
from jswarm.local.search import LocalLimits, Search, SearchState
from jswarm.methods.mcs.search import LocalKind, MultilevelSearch
from jswarm.methods.mcs.settings import Settings
from jswarm.runtime import arrays

# Raise it, and keep the old rules, whenever the coroutine comes to ask for other points.
_REVISION = 2


class State(NamedTuple):
    buffer: RequestBuffer[Array]
    search: SearchState | None
    descent_began: Array | None  # at this count of evaluations, or -1 outside a descent


@dataclasses.dataclass(frozen=True)
class MCSAlgorithm(CoroutineAlgorithm[State, Settings]):
    minimizer: Minimizer | None
    initialization: str | None  # None for the user's own list
    local: LocalKind
    # Most requests are for one point, and in compiled code masked ones would cost as much.
    width: int = dataclasses.field(default=1, kw_only=True)

    def coroutine(self, problem: ProblemData[Settings], revision: int | None = None) -> Coroutine:
        return MultilevelSearch(problem, self.spec, self.initialization, self.local, revision == 1)

    def target(self, problem: ProblemData[Settings]) -> Array:
        settings = problem.options
        return loosened(problem.target, settings.target_tolerance, settings.target_safeguard)

    @property
    def slow_to_compile(self) -> bool:
        return True

    def for_host(self) -> "MCSAlgorithm":
        return dataclasses.replace(self, width=BUFFER_ROWS)

    def phases(self) -> tuple[Cycle, ...]:
        def evaluates(problem: ProblemData[Settings], run: RunState[State]) -> Array:
            buffer = run.state.buffer
            return (buffer.answered < buffer.wanted) & ~buffer.descends & ~_descending(run)

        def resumes(problem: ProblemData[Settings], run: RunState[State]) -> Array:
            buffer = run.state.buffer
            return (buffer.answered >= buffer.wanted) & (buffer.status == Status.RUNNING)

        return (
            (Stage(evaluates, self._ask, self._tell),),
            self._descent(),
            (Resume(resumes),),
        )

    def init(self, problem: ProblemData[Settings]) -> State:
        zero, dtype, search = jnp.int32(0), self.spec.dtype, self._search
        buffer = RequestBuffer(
            points=jnp.zeros((BUFFER_ROWS, self.spec.size), dtype),
            values=jnp.zeros(BUFFER_ROWS, dtype),
            wanted=zero,
            answered=zero,
            descends=jnp.asarray(False),
            n_requests=zero,
            iterations=zero,
            status=jnp.int32(Status.RUNNING),
            revision=jnp.int32(_REVISION),
        )
        return (
            State(buffer, search.idle(problem), jnp.int32(-1))
            if search
            else State(buffer, None, None)
        )

    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        return jnp.asarray(run.state.buffer.status)

    def iterations(self, state: State) -> Array:
        return jnp.asarray(state.buffer.iterations)

    def counters(self, problem: ProblemData[Settings], run: RunState[State]) -> dict[str, object]:
        """What the coroutine has yet to hear of, which the driver adds to its counts."""
        if run.state.descent_began is None:
            return {}
        descent = jnp.where(_descending(run), run.stats.nfev - run.state.descent_began, 0)
        return {"local_evals": descent}

    def particles(self, state: State) -> Array:
        """The latest point."""
        latest = jnp.maximum(jnp.minimum(state.buffer.answered, state.buffer.wanted) - 1, 0)
        return ranking.take(state.buffer.points.T, latest)[:, None]

    def place(self, problem: ProblemData[Settings], state: State, positions: Array) -> State:
        raise ValueError("MCS has no particles to move")

    def inherit(
        self, problem: ProblemData[Settings], run: RunState[State], earlier: Result
    ) -> State:
        return run.state._replace(buffer=run.state.buffer._replace(iterations=earlier.nit))

    def footprint(self) -> tuple[int, str]:
        d, search = self.spec.size, self._search
        # The coroutine's quadratic model, and the minimizer; the tree grows with the evaluations.
        numbers = (BUFFER_ROWS + 4 * d) * d + (search.footprint() if search else 0)
        return numbers, f"local searches in {d:,} variables"

    @property
    def _search(self) -> Search | None:
        return None if self.minimizer is None else Search(self.minimizer, self.spec, 1)

    def _ask(self, problem: ProblemData[Settings], run: RunState[State]) -> Request:
        buffer = run.state.buffer
        points = lax.dynamic_slice_in_dim(buffer.points, buffer.answered, self.width)
        return Request(points.T, jnp.arange(self.width) < buffer.wanted - buffer.answered)

    def _tell(
        self,
        problem: ProblemData[Settings],
        run: RunState[State],
        request: Request,
        values: Evaluation,
    ) -> RunState[State]:
        buffer = run.state.buffer
        buffer = buffer._replace(
            values=lax.dynamic_update_slice_in_dim(buffer.values, values.fun, buffer.answered, 0),
            answered=buffer.answered + arrays.count(values.mask),
        )
        return run._replace(state=run.state._replace(buffer=buffer))

    def _descent(self) -> Cycle:
        search = self._search
        if search is None:
            return ()

        def begin(problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
            buffer, dtype, settings = run.state.buffer, self.spec.dtype, problem.options
            minor_iterations = jnp.int32(max(30, 3 * self.spec.size))
            searches = search.begin(
                problem,
                starts=buffer.points[:1].T,
                active=jnp.ones(1, bool),
                reach=jnp.asarray(jnp.inf, dtype),
                local_limits=LocalLimits(
                    settings.local_iterations, minor_iterations, settings.local_tolerance
                ),
                precision=jnp.asarray(jnp.finfo(dtype).eps, dtype),
            )
            buffer = buffer._replace(descends=jnp.asarray(False))
            return run._replace(state=State(buffer, searches, run.stats.nfev))

        def end(problem: ProblemData[Settings], run: RunState[State]) -> RunState[State]:
            state = run.state
            assert state.search is not None and state.descent_began is not None
            best = state.search.best
            buffer = state.buffer._replace(
                points=jnp.broadcast_to(best.x.T, state.buffer.points.shape),
                values=jnp.broadcast_to(best.fun, BUFFER_ROWS),
                answered=run.stats.nfev - state.descent_began,
            )
            return run._replace(state=State(buffer, state.search, jnp.int32(-1)))

        return search.cycle(
            due=lambda problem, run: jnp.asarray(run.state.buffer.descends),
            begin=begin,
            allowed=lambda problem, run: _descending(run),
            conclude=end,
        )


def _descending(run: RunState[State]) -> Array:
    began = run.state.descent_began
    return jnp.asarray(False) if began is None else began >= 0
