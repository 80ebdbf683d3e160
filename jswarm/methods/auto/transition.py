"""What happens between searches: conclude a descent, launch others, and choose the next step."""

import dataclasses

import jax.numpy as jnp

from jswarm.algorithm.stats import RunStats
from jswarm.core.problem import ProblemData
from jswarm.methods.auto import consensus, stopping
from jswarm.methods.auto.codes import SearchKind, Step, lookup
from jswarm.methods.auto.descent import LocalDescents
from jswarm.methods.auto.descents import probe
from jswarm.methods.auto.exploration import Exploration
from jswarm.methods.auto.sampling import Sampling
from jswarm.methods.auto.state import State, either
from jswarm.runtime.arrays import computed_once

_STEP_OF = {
    SearchKind.SAMPLE: Step.SAMPLE,
    SearchKind.SCAN: Step.SCAN,
    SearchKind.REFINE: Step.ADAPT,
    SearchKind.EVOLVE: Step.EVOLVE,
    SearchKind.RESTART: Step.ADAPT,
}


@dataclasses.dataclass(frozen=True)
class Control:
    sampling: Sampling
    descents: LocalDescents
    exploration: Exploration

    def advance(
        self, problem: ProblemData, stats: RunStats, state: State, concludes: bool = True
    ) -> State:
        """The state in which the next step begins. `concludes` is false if no lane has moved."""
        descents, shared = self.descents, self.sampling.batching.shared
        polishes = jnp.zeros(descents.lanes.count, bool)
        if concludes:
            concluded, polishes = descents.conclude(problem, stats, state)
            concluded = either(descents.finished(state).any(), concluded, state)
            # This halves the time to compile the transition.
            state, polishes = computed_once((concluded, polishes), (state, None))
        state = descents.launch(problem, stats, state, polishes)
        # Where searches take turns, the next is chosen in the light of the last one's descent.
        waits = descents.busy(state).any() & (not shared)
        state = either(state.ended & ~waits, self._following(problem, stats, state), state)
        state = self._judged(problem, stats, self.sampling.aimed(problem, state))

        step = lookup(state.schedule.kind, _STEP_OF)
        if shared:
            return state._replace(step=jnp.where(step == Step.SAMPLE, Step.DESCEND.code, step))
        step = jnp.where(state.probing, Step.SAMPLE.code, step)
        return state._replace(step=jnp.where(waits, descents.next_step(state), step))

    def _following(self, problem: ProblemData, stats: RunStats, state: State) -> State:
        """Begin the next global search."""
        schedule = self.sampling.rounds.following(problem, stats, state.schedule)
        state = state._replace(schedule=schedule, ended=jnp.asarray(False))
        return self.exploration.begin(problem, stats.best, state)

    def _judged(self, problem: ProblemData, stats: RunStats, state: State) -> State:
        """Agreement counts once no descent in hand may overturn it, and the probe has been made.

        With it 36 of 40 runs found a narrow pit beside a bowl's minimum, and 27 without.
        """
        spec, found = self.sampling.spec, state.consensus
        support = self.descents.is_sure(problem, stats.best, state) * consensus.agreement(found)
        # Under noise, or with no feasible leader, a probe could show nothing.
        unprobed = found.rays < probe.ray_count(spec.size) * (1 + found.flat)
        unprobed &= consensus.is_feasible(found.leader) & (not spec.noisy)
        return state._replace(
            support=jnp.where(unprobed, 0, support),
            probing=unprobed & stopping.is_enough(problem, support),
        )
