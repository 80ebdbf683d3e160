"""The swarm as the drivers see it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import random
from jswarm.algorithm.request import Request
from jswarm.algorithm.steps import Algorithm, Cycle, RunState, Stage, loosened, on_target
from jswarm.core import units
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.evaluation.record import Evaluation
from jswarm.local.search import Search
from jswarm.methods.swarm import flight, iteration, memory
from jswarm.methods.swarm.coupling import Coupling
from jswarm.methods.swarm.state import Phase, Settings, State, Structure
from jswarm.runtime import arrays
from jswarm.tracing.trace_key import Identity

# Positions, velocities and memories, twice over while a slice runs, and a step's temporaries.
_ARRAYS_HELD = 10


@dataclasses.dataclass(frozen=True)
class SwarmAlgorithm(Algorithm[State, Settings]):
    structure: Structure
    search: Search | None
    hook: Identity | None

    def phases(self) -> tuple[Cycle, ...]:
        start = Stage(
            due=lambda problem, run: run.state.phase == Phase.STARTING,
            ask=lambda problem, run: iteration.ask_start(self.structure, problem, run.state),
            tell=self._tell_start,
            confined=not (self.structure.warm and self.structure.boundary == "ignore"),
        )
        may_stray = self.structure.roams or self.structure.subswarms or self.spec.integers
        fly = Stage(
            due=self._flying,
            ask=lambda problem, run: iteration.ask(self.structure, problem, run.state),
            tell=self._tell,
            confined=self.structure.boundary != "ignore" and bool(may_stray),
            iterates=True,
        )
        return (start,), (fly, *(self._coupling.steps() if self._coupling else ()))

    def init(self, problem: ProblemData[Settings]) -> State:
        state = iteration.initial_state(self.structure, problem)
        return self._coupling.init(problem, state) if self._coupling else state

    def stop(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        return iteration.stop(problem, run.state)

    def iterations(self, state: State) -> Array:
        counters = state.counters
        return jnp.maximum(counters.moves - counters.cut_short, 0)

    def counters(self, problem: ProblemData[Settings], run: RunState[State]) -> dict[str, object]:
        state = run.state
        info: dict[str, object] = {
            "static_iterations": state.counters.static,
            "converged": state.counters.converged,
            "improvements": state.counters.improvements,
            "resets": state.counters.resets,
            "violated": arrays.count(run.stats.violations > 0),
            "violations": run.stats.violations,
            "spread": state.spread,
        }
        if state.multipliers is not None:
            info["multipliers"] = problem.sign * state.multipliers.constraints
            info["bound_multipliers"] = self.spec.layout.plain.unflatten(
                units.user_slopes(
                    self.spec, problem, run.stats.best.x, problem.sign * state.multipliers.bounds
                )
            )
        return info

    def memories(self, problem: ProblemData[Settings], run: RunState[State]) -> dict[str, object]:
        state = run.state
        return {
            "particles": state.flock.positions.T,
            "weights": state.flock.weights,
            "just_reset": state.flock.forgets,
            "memory": {
                "x": units.outward(self.spec, problem, state.memory.x.T),
                "fun": problem.sign * state.memory.fun,
                "violations": state.memory.violations.T,
            },
            "objective_scale": state.scales.objective,
            "constraint_scales": state.scales.constraints,
        }

    def particles(self, state: State) -> Array:
        return state.flock.positions

    def place(self, problem: ProblemData[Settings], state: State, positions: Array) -> State:
        key = random.fold(iteration.iteration_key(problem, state), 0)
        return state._replace(
            flock=flight.place(self.structure, problem, key, state.flock, positions)
        )

    def inherit(
        self, problem: ProblemData[Settings], run: RunState[State], earlier: Result
    ) -> State:
        state = super().inherit(problem, run, earlier)
        counts = {name: earlier.info[name] for name in ("improvements", "resets")}
        state = state._replace(counters=state.counters._replace(moves=earlier.nit, **counts))
        return self.place(problem, state, state.flock.positions.at[:, 0].set(run.stats.best.x))

    def footprint(self) -> tuple[int, str]:
        n, d = self.structure.particles, self.spec.size
        numbers = _ARRAYS_HELD * n * (d + self.spec.n_constraints + 1)
        what = f"{n:,} particles of {d:,} variables"
        if self.search is None:
            return numbers, what
        return numbers + self.search.footprint(), what + " and their local minimizer"

    @property
    def jax_hook(self) -> Callable | None:
        return None if self.hook is None else self.hook.value

    @property
    def needs_finite_bounds(self) -> bool:
        return True

    @property
    def outlasts_target(self) -> bool:
        return self.search is not None and self.spec.has_objective

    def feasible(self, problem: ProblemData[Settings], state: State, violations: Array) -> Array:
        return memory.feasible(self.structure, problem, state.first_scales, violations)

    def target(self, problem: ProblemData[Settings]) -> Array:
        settings = problem.options
        return loosened(problem.target, settings.target_tolerance, settings.target_safeguard)

    def conclude(
        self, problem: ProblemData[Settings], run: RunState[State], status: Array, stop: Array
    ) -> Array:
        settings = problem.options
        # The target ends the swarm at once, so this is the iteration in which it was reached.
        early = (run.state.counters.moves <= 1) & (status == Status.TARGET_REACHED)
        status = jnp.where(settings.target_warning & early, Status.TARGET_REACHED_EARLY, status)
        return jnp.where(~settings.constraint_warning & (status == Status.INFEASIBLE), stop, status)

    @property
    def _coupling(self) -> Coupling | None:
        return None if self.search is None else Coupling(self.structure, self.search)

    def _flying(self, problem: ProblemData[Settings], run: RunState[State]) -> Array:
        going = (self.stop(problem, run) == Status.RUNNING) & ~on_target(
            self.spec, problem, run.stats
        )
        return going & (run.state.phase == Phase.FLYING)

    def _tell_start(
        self,
        problem: ProblemData[Settings],
        run: RunState[State],
        request: Request,
        values: Evaluation,
    ) -> RunState[State]:
        state = iteration.tell_start(self.structure, problem, run.state, request.points, values)
        return run._replace(state=state)

    def _tell(
        self,
        problem: ProblemData[Settings],
        run: RunState[State],
        request: Request,
        values: Evaluation,
    ) -> RunState[State]:
        room = problem.max_evals - run.stats.nfev
        state = iteration.absorb(self.structure, problem, run.state, request, values, room)
        if self._coupling:
            return run._replace(state=self._coupling.move_or_wait(problem, run.state, state))
        return run._replace(state=iteration.advance(self.structure, problem, state))
