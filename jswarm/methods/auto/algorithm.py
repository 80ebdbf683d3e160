"""The default method as the drivers see it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jswarm.algorithm import ranking
from jswarm.algorithm.request import admit
from jswarm.algorithm.sampling_box import sampling_box_around
from jswarm.algorithm.steps import Algorithm, Cycle
from jswarm.core import units
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.evaluation.cost import Cost
from jswarm.methods.auto import consensus, epsilon_ranking
from jswarm.methods.auto.codes import Origin, Step
from jswarm.methods.auto.descents import minima
from jswarm.methods.auto.descents.effort import settings_for
from jswarm.methods.auto.descents.state import CAPACITY, Minima
from jswarm.methods.auto.draws import widened
from jswarm.methods.auto.sampling import first_samples
from jswarm.methods.auto.stages import Run, Stages
from jswarm.methods.auto.state import Explorers, State, Waiting
from jswarm.runtime import arrays

Tree = TypeVar("Tree")


class Settings(NamedTuple):
    agreement: ArrayLike  # 0 for the default
    allowances: ArrayLike  # shares of a round, as the fields of `Allowances`


@dataclasses.dataclass(frozen=True)
class AutoAlgorithm(Algorithm[State, Settings]):
    stages: Stages

    def phases(self) -> tuple[Cycle, ...]:
        return self.stages.phases()

    def init(self, problem: ProblemData[Settings]) -> State:
        spec, explore, lanes = self.spec, self.stages.exploration, self.stages.batching.lanes.count
        constrained = spec.n_constraints > 0
        count, zero = self.stages.n_particles, jnp.int32(0)
        starts = problem.starts if spec.n_starts else jnp.zeros((spec.size, 1), spec.dtype)
        particles = admit(spec, problem, widened(starts, count))
        nowhere = ranking.unranked(particles[:, 0], constrained)
        schedule = self.stages.rounds.first(problem)
        return State(
            step=jnp.int32(Step.SAMPLE),
            schedule=schedule,
            ended=jnp.asarray(False),
            sampling_box=sampling_box_around(problem, nowhere.x, zero),
            batches=zero,
            iterations=zero,
            searches=zero,
            particles=particles,
            placed=jnp.arange(count) < spec.n_starts,
            any_placed=jnp.asarray(spec.n_starts > 0),
            typical_violations=jnp.ones(spec.n_constraints, spec.dtype),
            samples=first_samples(ranking.unranked(widened(particles, lanes), constrained)),
            found=nowhere,
            waiting=Waiting(nowhere, jnp.int32(Origin.NONE)),
            origins=jnp.full(lanes, Origin.NONE, jnp.int32),
            lanes=_zeros(self.stages.descents.blank, problem, nowhere),
            earlier=jnp.full(lanes, jnp.inf, spec.dtype),
            consensus=consensus.no_consensus(nowhere._replace(x=nowhere.x * jnp.nan)),
            minima=minima.empty(nowhere.x, CAPACITY),
            support=zero,
            probing=jnp.asarray(False),
            explorers=Explorers(
                scanned=zero,
                population=_zeros(explore.evolution.begin, schedule.length),
                strategy=_zeros(
                    explore.adaptation.begin, problem.key, nowhere.x, nowhere.fun, zero
                ),
            ),
        )

    def stop(self, problem: ProblemData[Settings], run: Run) -> Array:
        return self.stages.stop(problem, run)

    def iterations(self, state: State) -> Array:
        return state.iterations

    def counters(self, problem: ProblemData[Settings], run: Run) -> dict[str, object]:
        state = run.state
        return {
            "searches": state.searches,
            "agreement": consensus.agreement(state.consensus),
            "n_minima": arrays.count(state.minima.hits > 0),
            "violations": run.stats.violations,
        }

    def memories(self, problem: ProblemData[Settings], run: Run) -> dict[str, object]:
        listed = run.state.minima
        order = epsilon_ranking.order(ranking.Ranked(jnp.arange(CAPACITY), listed.fun, None))
        x, fun, hits = epsilon_ranking.columns(listed, order)
        x = jax.vmap(self.spec.layout.unflatten)(units.outward(self.spec, problem, x.T))
        fun = jnp.where(hits > 0, problem.sign * fun, jnp.nan)
        return {"particles": run.state.particles.T, "minima": {"x": x, "fun": fun, "hits": hits}}

    def particles(self, state: State) -> Array:
        return state.particles

    def place(self, problem: ProblemData[Settings], state: State, positions: Array) -> State:
        positions = jnp.where(jnp.isfinite(positions), positions, state.particles)
        positions = admit(self.spec, problem, positions)
        placed = state.placed | (positions != state.particles).any(axis=0)
        return state._replace(particles=positions, placed=placed, any_placed=placed.any())

    def inherit(self, problem: ProblemData[Settings], run: Run, earlier: Result) -> State:
        state, listed, best = run.state, earlier.info["minima"], run.stats.best
        x = self.spec.layout.flatten("x", listed["x"], listed["fun"].shape)
        x = units.inward(self.spec, problem, x).T
        fun = jnp.where(listed["hits"] > 0, problem.sign * listed["fun"], jnp.inf)
        origin = jnp.where(best.fun < jnp.inf, Origin.GIVEN, Origin.NONE).astype(jnp.int32)
        return state._replace(
            schedule=self.stages.rounds.first(problem, run.stats),
            batches=earlier.nit,
            iterations=earlier.nit,
            searches=earlier.info["searches"],
            waiting=Waiting(best, origin),
            minima=Minima(x, fun, listed["hits"]),
        )

    def descents(self, cost: Cost | None) -> object:
        batching = self.stages.batching
        if not self.stages.descends:
            return None
        return settings_for(self.spec, batching.lanes.minimizer, batching.width, cost)

    def footprint(self) -> tuple[int, str]:
        d, m = self.spec.size, self.spec.n_constraints
        evolution, adaptation = (
            self.stages.exploration.evolution,
            self.stages.exploration.adaptation,
        )
        points = 2 * (self.stages.n_particles + evolution.capacity) + CAPACITY
        points += self.stages.batching.shared * 4 * self.stages.batching.batch
        numbers = (d + m + 1) * points + 3 * adaptation.capacity + 2 * d * d * adaptation.dense
        lanes = self.stages.batching.lanes
        return numbers + lanes.needs.footprint(lanes.count), f"searches in {d:,} variables"

    def for_host(self) -> "AutoAlgorithm":
        return dataclasses.replace(self, stages=dataclasses.replace(self.stages, hosted=True))

    @property
    def spends_budget(self) -> bool:
        return True

    @property
    def slow_to_compile(self) -> bool:
        return True


def _zeros(function: Callable[..., Tree], *arguments: object) -> Tree:
    """A stand-in for the function's result, which compiles nothing of it."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
