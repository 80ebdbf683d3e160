"""The default method as the drivers see it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.core import evaluation, ranking
from jswarm.core.algorithm import Algorithm, Cycle, Run
from jswarm.core.problem import Task
from jswarm.core.status import Status
from jswarm.core.window import window_around
from jswarm.methods.auto import minima, sampling, schedule, stopping
from jswarm.methods.auto.descent import Descent
from jswarm.methods.auto.exploration import Exploration, widened
from jswarm.methods.auto.state import State, Step


@dataclasses.dataclass(frozen=True)
class AutoAlgorithm(Algorithm):
    exploration: Exploration
    descent: Descent

    def phases(self) -> tuple[Cycle, ...]:
        explore, due = self.exploration, self._due
        return (
            explore.sampling(due),
            self.descent.steps(due),
            explore.scanning(due),
            explore.evolving(due),
            explore.adapting(due),
        )

    def init(self, task: Task) -> State:
        shape, search = self.shape, self.descent.search
        count, zero = self._particles, jnp.int32(0)
        origin = jnp.zeros(shape.size, shape.dtype)
        starts = task.starts if shape.n_starts else origin[:, None]
        nowhere = ranking.unranked(origin * jnp.nan, shape.n_constraints > 0)
        agenda = schedule.first_agenda(shape, task)
        return State(
            step=jnp.int32(Step.SAMPLE),
            agenda=agenda,
            window=window_around(task, starts[:, 0], zero),
            batches=zero,
            descent_steps=zero,
            searches=zero,
            particles=evaluation.admit(shape, task, widened(starts, count)),
            placed=jnp.arange(count) < shape.n_starts,
            any_placed=jnp.asarray(shape.n_starts > 0),
            typical_violations=jnp.ones(shape.n_constraints, shape.dtype),
            found=nowhere._replace(x=origin),
            polishing=jnp.asarray(False),
            accounted=nowhere,
            consensus=minima.no_consensus(nowhere),
            minima=minima.no_minima(shape),
            line=zero,
            population=_zeros(self.exploration.evolution.begin, agenda.length),
            strategy=_zeros(
                self.exploration.adaptation.begin, task.key, origin, agenda.length, zero
            ),
            search=None if search is None else search.idle(task),
        )

    def stop(self, task: Task, run: Run) -> Array:
        return stopping.stop(self.shape, task, run)

    def iterations(self, state: State) -> Array:
        return state.batches + self.descent.iterations(state)

    def counters(self, task: Task, run: Run) -> dict[str, Any]:
        state: State = run.state
        return {
            "searches": state.searches,
            "agreement": minima.agreement(state.consensus),
            "n_minima": evaluation.count(state.minima.hits > 0),
            "violations": run.tally.violations,
        }

    def memories(self, task: Task, run: Run) -> dict[str, Any]:
        return {
            "particles": run.state.particles.T,
            "minima": minima.listed(run.state.minima, self.shape, task.sign),
        }

    def particles(self, state: State) -> Array:
        return state.particles

    def place(self, task: Task, state: State, positions: Array) -> State:
        positions = jnp.where(jnp.isfinite(positions), positions, state.particles)
        positions = evaluation.admit(self.shape, task, positions)
        placed = state.placed | (positions != state.particles).any(axis=0)
        return state._replace(particles=positions, placed=placed, any_placed=placed.any())

    def footprint(self) -> tuple[int, str]:
        d, m, search = self.shape.size, self.shape.n_constraints, self.descent.search
        evolution, adaptation = self.exploration.evolution, self.exploration.adaptation
        numbers = (d + m + 1) * (2 * self._particles + 2 * evolution.capacity + minima.CAPACITY)
        numbers += 3 * adaptation.capacity + (2 * d * d if adaptation.dense else 0)
        return numbers + (search.footprint() if search else 0), f"searches in {d:,} variables"

    @property
    def slow_to_compile(self) -> bool:
        return True

    @property
    def _particles(self) -> int:
        return max(sampling.SAMPLE_SIZE, self.shape.n_starts)

    def _due(self, *steps: Step, placed: bool = False) -> Callable[[Task, Run], Array]:
        """Whether one of `steps` is next. Particles that the user has `placed` go before all."""

        def due(task: Task, run: Run) -> Array:
            state: State = run.state
            is_next = state.step == steps[0]
            for step in steps[1:]:
                is_next |= state.step == step
            is_next = is_next | state.any_placed if placed else is_next & ~state.any_placed
            return is_next & (self.stop(task, run) == Status.RUNNING)

        return due


def _zeros(function: Callable, *arguments: Any) -> Any:
    """A stand-in for the function's result, which compiles nothing of it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
