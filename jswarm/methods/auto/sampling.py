"""The samples that descents start from, and the probe, which takes their place in a batch."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.algorithm import random, ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.steps import RunState, usual_rank
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.methods.auto import epsilon_ranking
from jswarm.methods.auto.batching import Batching
from jswarm.methods.auto.codes import Origin, SearchKind
from jswarm.methods.auto.consensus import is_feasible
from jswarm.methods.auto.descents import design, probe
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.state import RAY
from jswarm.methods.auto.draws import Stream, widened
from jswarm.methods.auto.schedule import Rounds
from jswarm.methods.auto.state import LaneSamples, State, Waiting, either


def first_samples(nowhere: Ranked) -> LaneSamples:
    """Those of a run that has just begun, for as many lanes as there are points `nowhere`."""
    number = jnp.arange(len(nowhere.fun), dtype=jnp.int32)
    return LaneSamples(nowhere, jnp.ones_like(number), number, _origins(number, False))


def _origins(number: Array, too_wide: Array | bool) -> Array:
    small, zoomed = design.turn_of(number, too_wide, False)
    plain = jnp.where(zoomed, Origin.ZOOMED.code, Origin.UNIFORM.code)
    return jnp.where(small, Origin.SMALL.code, plain)


@dataclasses.dataclass(frozen=True)
class Sampling:
    spec: ProblemSpec
    batching: Batching
    rounds: Rounds

    @property
    def rows(self) -> int:
        """The points for each lane. Lanes take the columns of a request in turn."""
        batching = self.batching
        return -(-(batching.offered if batching.shared else batching.batch) // batching.lanes.count)

    @property
    def size(self) -> int:
        return self.rows * self.batching.lanes.count

    def ask(self, problem: ProblemData, run: RunState[State]) -> Request:
        state = run.state
        key = random.fold(problem.key, state.batches)
        with jax.numpy_rank_promotion("allow"):
            return lax.cond(
                state.probing,
                lambda: self._ask_probe(problem, key, state),
                lambda: self._ask_sample(problem, key, run),
            )

    def tell(
        self, problem: ProblemData, run: RunState[State], request: Request, values: Evaluation
    ) -> State:
        ranked = usual_rank(problem, run, request.points, values)
        probed = self._tell_probe(problem, run.state, ranked, values.mask)
        return either(run.state.probing, probed, self._tell_sample(run.state, ranked, values))

    def aimed(self, problem: ProblemData, state: State) -> State:
        """Choose the kind of each lane's sample."""
        samples, consensus = state.samples, state.consensus
        too_wide = consensus.is_too_wide(LaneBox.of(self.spec, problem))
        return state._replace(samples=samples._replace(origin=_origins(samples.number, too_wide)))

    def _ask_sample(self, problem: ProblemData, key: Array, run: RunState[State]) -> Request:
        spec, state, count = self.spec, run.state, self.batching.lanes.count
        samples = state.samples
        draws = random.uniform(key, Stream.POSITION, (2 * spec.size + 1, self.size), spec.dtype)
        # With many variables the centre is nearer to most points than any random one is.
        # BBOB at 20 d: a gain of 0.003 ± 0.002.
        draws = jnp.where((np.arange(self.size) == 0) & (state.batches == 0), 0.5, draws)
        # Before any value is known, the particles hold x0.
        best = jnp.where(jnp.isnan(run.stats.best.x), state.particles[:, 0], run.stats.best.x)
        box, best = _for_lanes((LaneBox.of(spec, problem), best))
        small, zoomed = samples.origin == Origin.SMALL, samples.origin == Origin.ZOOMED
        region = design.region_of(box, best, best, samples.number, small, zoomed)
        points = design.drawn(box, *region, small, draws.reshape(-1, self.rows, count))
        row = jnp.arange(self.rows)[:, None]
        wanted = row < state.schedule.length
        if self.batching.shared:
            free = (state.origins == Origin.NONE) & (samples.missing > 0)
            free &= self.rounds.wants_descents(problem, run.stats, state.schedule)
            quota = max(self.batching.batch // (2 * count), 1)
            wanted = (free[None] & (row < quota)) | (state.schedule.kind == SearchKind.SAMPLE)
        return Request(points.reshape(spec.size, -1), wanted.ravel())

    def _tell_sample(self, state: State, ranked: Ranked, values: Evaluation) -> State:
        samples, consensus, schedule = state.samples, state.consensus, state.schedule

        def by_lane(leaf: Array) -> Array:
            return leaf.reshape(*leaf.shape[:-1], self.rows, -1).swapaxes(-1, -2)

        best = ranking.best_of_groups(jax.tree.map(by_lane, ranked))
        drawn = by_lane(values.mask).sum(axis=1, dtype=jnp.int32)
        uniform = (samples.origin == Origin.UNIFORM) & (drawn > 0)
        reference = jnp.where(uniform, best.fun, jnp.inf).min()
        # Even a failed point is a better start than none.
        better = (drawn > 0) & ~ranking.precedes(samples.best, best)
        typical = epsilon_ranking.typical_violations(values)
        # Populations compare old violations with new, so in shared batches the first units stay.
        first = (schedule.kind == SearchKind.SAMPLE) & (schedule.round + schedule.repeats == 0)
        updates = first if self.batching.shared else uniform.any()
        missing = samples.missing - drawn
        return state._replace(
            samples=samples._replace(
                best=ranking.choose(better, best, samples.best), missing=missing
            ),
            ended=state.ended | (schedule.kind == SearchKind.SAMPLE),
            typical_violations=jnp.where(updates, typical, state.typical_violations),
            consensus=consensus._replace(
                reference=jnp.where(reference < jnp.inf, reference, consensus.reference)
            ),
        )

    @property
    def _rays(self) -> int:
        batching, lanes = self.batching, self.batching.lanes
        room = batching.batch - batching.shared * lanes.count * lanes.points
        return min(min(room, self.size) // RAY, probe.ray_count(self.spec.size))

    def _ask_probe(self, problem: ProblemData, key: Array, state: State) -> Request:
        """Rays from the leader. If they find it flat, as many again lead towards zero."""
        box, x = _for_lanes((LaneBox.of(self.spec, problem), state.consensus.leader.x))
        numbers = state.consensus.rays + np.arange(self._rays, dtype=np.int32)[:, None]
        shift = random.uniform(key, Stream.JITTER, (self._rays, 1, 1), x.dtype)
        again = numbers - probe.ray_count(self.spec.size)
        points = jnp.where(
            again[0, 0] < 0, probe.rays(box, x, numbers, shift), probe.rays_to_zero(x, again, shift)
        )
        points = widened(points[..., 0], self.size)
        moved = (admit(self.spec, problem, points) != x).any(axis=0)
        return Request(points, moved & (np.arange(self.size) < self._rays * RAY))

    def _tell_probe(self, problem: ProblemData, state: State, ranked: Ranked, mask: Array) -> State:
        consensus, leader = state.consensus, state.consensus.leader
        found = ranked.x, jnp.where(is_feasible(ranked), ranked.fun, jnp.inf), mask
        found = jax.tree.map(lambda leaf: leaf[..., : self._rays * RAY], found)
        known = LaneBox.of(self.spec, problem), leader.x, leader.fun, consensus.level(leader)
        box, x, least, level, found = _for_lanes((*known, found))
        with jax.numpy_rank_promotion("allow"):
            shown = probe.findings(box, x, least, level, found, RAY)
        x, fun, flat = (part[..., 0] for part in shown)
        dip = Waiting(leader._replace(x=x, fun=fun), jnp.int32(Origin.GIVEN))
        count = probe.ray_count(self.spec.size)
        consensus = consensus._replace(
            rays=jnp.minimum(consensus.rays + self._rays, count * (consensus.rays // count + 1)),
            flat=consensus.flat | flat,
            disputed=consensus.disputed | (fun < jnp.inf),
        )
        return state._replace(
            consensus=consensus, waiting=ranking.choose(fun < jnp.inf, dip, state.waiting)
        )


def _for_lanes(tree: tuple) -> tuple:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], tree)
