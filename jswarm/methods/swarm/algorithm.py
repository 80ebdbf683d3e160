"""The swarm as the drivers see it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jswarm.core import evaluation, random
from jswarm.core.algorithm import Algorithm, Cycle, Run, Stage, loosened, on_target
from jswarm.core.evaluation import Request, Values
from jswarm.core.identity import Static
from jswarm.core.problem import Task
from jswarm.core.status import Status
from jswarm.local.search import Search
from jswarm.methods.swarm import flight, iteration, memory
from jswarm.methods.swarm.coupling import Coupling
from jswarm.methods.swarm.state import Phase, Settings, State, Structure

# Positions, velocities and memories, twice over while a slice runs, and a step's temporaries.
_ARRAYS_HELD = 10


@dataclasses.dataclass(frozen=True)
class SwarmAlgorithm(Algorithm):
    structure: Structure
    search: Search | None
    hook: Static | None

    def phases(self) -> tuple[Cycle, ...]:
        start = Stage(
            due=lambda task, run: run.state.phase == Phase.STARTING,
            ask=lambda task, run: iteration.ask_start(self.structure, task, run.state),
            tell=self._tell_start,
            confined=not (self.structure.warm and self.structure.boundary == "ignore"),
        )
        may_stray = self.structure.roams or self.structure.subswarms or self.shape.integers
        fly = Stage(
            due=self._flying,
            ask=lambda task, run: iteration.ask(self.structure, task, run.state),
            tell=self._tell,
            confined=self.structure.boundary != "ignore" and bool(may_stray),
            iterates=True,
        )
        return (start,), (fly, *(self._coupling.steps() if self._coupling else ()))

    def init(self, task: Task) -> State:
        state = iteration.initial_state(self.structure, task)
        return self._coupling.init(task, state) if self._coupling else state

    def stop(self, task: Task, run: Run) -> Array:
        return iteration.stop(task, run.state)

    def iterations(self, state: State) -> Array:
        counters = state.counters
        return jnp.maximum(counters.moves - counters.cut_short, 0)

    def counters(self, task: Task, run: Run) -> dict[str, Any]:
        state: State = run.state
        info = {
            "static_iterations": state.counters.static,
            "converged": state.counters.converged,
            "improvements": state.counters.improvements,
            "resets": state.counters.resets,
            "violated": evaluation.count(run.tally.violations > 0),
            "violations": run.tally.violations,
            "spread": state.spread,
        }
        if state.multipliers is not None:
            info["multipliers"] = task.sign * state.multipliers.constraints
            info["bound_multipliers"] = self.shape.layout.unflatten(
                task.sign * state.multipliers.bounds
            )
        return info

    def memories(self, task: Task, run: Run) -> dict[str, Any]:
        state: State = run.state
        return {
            "particles": state.flock.positions.T,
            "weights": state.flock.weights,
            "memory": {
                "x": state.memory.x.T,
                "fun": task.sign * state.memory.fun,
                "violations": state.memory.violations.T,
            },
            "objective_scale": state.scales.objective,
            "constraint_scales": state.scales.constraints,
        }

    def particles(self, state: State) -> Array:
        return state.flock.positions

    def place(self, task: Task, state: State, positions: Array) -> State:
        key = random.fold(iteration.iteration_key(task, state), 0)
        return state._replace(flock=flight.place(self.structure, task, key, state.flock, positions))

    def footprint(self) -> tuple[int, str]:
        n, d = self.structure.particles, self.shape.size
        numbers = _ARRAYS_HELD * n * (d + self.shape.n_constraints + 1)
        what = f"{n:,} particles of {d:,} variables"
        if self.search is None:
            return numbers, what
        return numbers + self.search.footprint(), what + " and their local minimizer"

    @property
    def jax_hook(self) -> Static | None:
        return self.hook

    @property
    def needs_finite_bounds(self) -> bool:
        return True

    @property
    def outlasts_target(self) -> bool:
        return self.search is not None and self.shape.has_objective

    def feasible(self, task: Task, state: State, violations: Array) -> Array:
        return memory.feasible(self.structure, task, state.first_scales, violations)

    def target(self, task: Task) -> Array:
        settings: Settings = task.options
        return loosened(task.target, settings.target_tolerance, settings.target_safeguard)

    def conclude(self, task: Task, run: Run, status: Array, stop: Array) -> Array:
        settings: Settings = task.options
        # The target ends the swarm at once, so this is the iteration in which it was reached.
        early = (run.state.counters.moves <= 1) & (status == Status.TARGET_REACHED)
        status = jnp.where(settings.target_warning & early, Status.TARGET_REACHED_EARLY, status)
        return jnp.where(~settings.constraint_warning & (status == Status.INFEASIBLE), stop, status)

    @property
    def _coupling(self) -> Coupling | None:
        return None if self.search is None else Coupling(self.structure, self.search)

    def _flying(self, task: Task, run: Run) -> Array:
        going = (self.stop(task, run) == Status.RUNNING) & ~on_target(self.shape, task, run.tally)
        return going & (run.state.phase == Phase.FLYING)

    def _tell_start(self, task: Task, run: Run, request: Request, values: Values) -> Run:
        state = iteration.tell_start(self.structure, task, run.state, request.points, values)
        return run._replace(state=state)

    def _tell(self, task: Task, run: Run, request: Request, values: Values) -> Run:
        room = task.max_evals - run.tally.nfev
        state = iteration.absorb(self.structure, task, run.state, request, values, room)
        if self._coupling:
            return run._replace(state=self._coupling.move_or_wait(task, run.state, state))
        return run._replace(state=iteration.advance(self.structure, task, state))
