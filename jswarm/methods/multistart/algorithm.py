"""The multistart method as the drivers see it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import random
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.steps import Algorithm, Cycle, RunState, Stage
from jswarm.core import units
from jswarm.core.problem import ProblemData, typical_range
from jswarm.core.result import Result
from jswarm.core.status import Status, first_of
from jswarm.evaluation.record import Evaluation
from jswarm.local.trust_region.controls import projected_gradient
from jswarm.methods.multistart import descents
from jswarm.methods.multistart.modes import Mode
from jswarm.methods.multistart.sampling import region
from jswarm.methods.multistart.state import Settings, SlopedPoint, State, Totals, changed, threshold


@dataclasses.dataclass(frozen=True)
class MultistartAlgorithm(Algorithm[State, Settings]):
    mode: Mode

    def phases(self) -> tuple[Cycle, ...]:
        def tell(
            problem: ProblemData[Settings],
            run: RunState[State],
            request: Request,
            values: Evaluation,
        ) -> RunState[State]:
            run = descents.noted(run, request, values)
            return changed(run, placed=jnp.zeros_like(run.state.placed))

        starts = Stage(
            lambda problem, run: run.state.placed.any(),
            lambda problem, run: Request(run.state.starts, run.state.placed),
            tell,
            order=1,
            iterates=True,
        )
        return ((starts,), *self.mode.phases())

    @property
    def usual_phases(self) -> int:
        return len(self.phases())

    @property
    def slow_to_compile(self) -> bool:
        return True

    def init(self, problem: ProblemData[Settings]) -> State:
        spec, mode, zero = self.spec, self.mode, jnp.int32(0)
        starts = problem.starts if spec.n_starts else self._own_start(problem)
        columns = max(starts.shape[1], mode.descents.search.lanes if mode.descents else 1)
        given = jnp.arange(columns) < starts.shape[1]
        inf, unknown = jnp.asarray(jnp.inf, spec.dtype), jnp.full(spec.size, jnp.nan, spec.dtype)
        return State(
            starts=admit(
                spec, problem, jnp.pad(starts, ((0, 0), (0, columns - starts.shape[1])), "edge")
            ),
            placed=given,
            waiting=given,
            descending=jnp.asarray(False),
            fresh=zero,
            settled=inf,
            goal=inf,
            attempts=zero,
            local_status=jnp.int32(Status.RUNNING),
            slope=SlopedPoint(unknown, inf, unknown),
            totals=Totals._make([zero] * len(Totals._fields)),
            stock=mode.sampler.empty(),
            search=mode.descents.idle(problem) if mode.descents else None,
            probes=mode.lines.idle() if mode.lines else None,
        )

    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        return first_of(
            (run.stats.best.fun < threshold(problem), Status.UNBOUNDED),
            (~run.state.placed.any(), self.mode.stop(problem, run)),
        )

    def iterations(self, state: State) -> Array:
        return state.totals.steps

    def counters(self, problem: ProblemData[Settings], run: RunState[State]) -> dict[str, object]:
        state = run.state
        x, gradient = run.stats.best.x, self._gradient(problem, run)
        totals = descents.totals(state)._asdict()
        return {
            "gradient": self.spec.layout.unflatten(
                units.user_slopes(self.spec, problem, x, problem.sign * gradient)
            ),
            "projected_gradient_norm": projected_gradient(
                x, gradient, problem.lower, problem.upper
            ),
            "local_status": state.local_status,
            "attempts": state.attempts,
            **{name: total for name, total in totals.items() if name != "steps"},
        }

    def memories(self, problem: ProblemData[Settings], run: RunState[State]) -> dict[str, object]:
        return {"particles": run.state.starts.T}

    def particles(self, state: State) -> Array:
        return state.starts

    def place(self, problem: ProblemData[Settings], state: State, positions: Array) -> State:
        positions = jnp.where(jnp.isfinite(positions), positions, state.starts)
        positions = admit(self.spec, problem, positions)
        moved = (positions != state.starts).any(axis=0)
        return state._replace(
            starts=positions, placed=state.placed | moved, waiting=state.waiting | moved
        )

    def inherit(
        self, problem: ProblemData[Settings], run: RunState[State], earlier: Result
    ) -> State:
        counts = earlier.info | {"steps": earlier.nit}
        state = run.state._replace(totals=Totals._make(counts[name] for name in Totals._fields))
        return self.place(problem, state, state.starts.at[:, 0].set(run.stats.best.x))

    def footprint(self) -> tuple[int, str]:
        mode, d = self.mode, self.spec.size
        parts = (mode.sampler, mode.descents and mode.descents.search, mode.lines)
        numbers = d * (4 + 2 * self.spec.n_starts) + sum(p.footprint() for p in parts if p)
        return numbers, f"searches in {d:,} variables"

    def _own_start(self, problem: ProblemData[Settings]) -> Array:
        """A uniform draw; or for the search of an interval, which needs no luck, its lower end."""
        size, dtype = self.spec.size, self.spec.dtype
        lower, upper = region(problem, jnp.zeros(size, dtype), jnp.int32(0))
        if self.mode.descents is None:
            return lower[:, None]
        shares = random.uniform(random.fold(problem.key, 0), 0, (size,), dtype)
        return (lower + shares * (upper - lower))[:, None]

    def _gradient(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        """At the best point, or NaN. A difference also stands for the points that it was from."""
        mode, x = self.mode, run.stats.best.x
        slope = mode.descents.slope(run.state) if mode.descents else run.state.slope
        share = 0 if self.spec.exact.gradient else 8 * jnp.finfo(x.dtype).eps ** 0.5
        near = jnp.abs(slope.x - x) <= share * typical_range(problem, x)
        return jnp.where(near.all(), slope.gradient, jnp.nan)
