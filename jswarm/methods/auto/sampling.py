"""The samples that descents start from, and the probe, which takes their place in a batch."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.algorithm import random, ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.algorithm.steps import RunState, usual_rank
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.local.needs import each_lane
from jswarm.methods.auto import draws, epsilon_ranking, magnitudes, probe
from jswarm.methods.auto.batching import Batching
from jswarm.methods.auto.codes import Kind, Origin
from jswarm.methods.auto.schedule import Scheduler
from jswarm.methods.auto.state import Samples, Start, State, either

# The kinds of sample in turn: usually, and once the box has proved far too wide for the leader.
# Careless: 836, and 1,034 with the first row alone, or 945 if no sample zooms.
_TURNS = np.array(
    [
        [Origin.UNIFORM, Origin.SMALL, Origin.UNIFORM, Origin.UNIFORM],
        [Origin.UNIFORM, Origin.SMALL, Origin.ZOOMED, Origin.SMALL],
    ],
    np.int32,
)
# The points of a small sample reach down by between so many decades.
_LEAST_DECADES, _MOST_DECADES = 1, 10
_FAR = 1000  # times the magnitude at the best point


def first_samples(box: SamplingBox, nowhere: Ranked) -> Samples:
    """Those of a run that has just begun, for as many lanes as there are points `nowhere`."""
    number = np.arange(len(nowhere.fun), dtype=np.int32)
    boxes = jax.tree.map(lambda leaf: jnp.tile(leaf[None], (len(number), 1)), box)
    kind = jnp.asarray(_TURNS[0, number % _TURNS.shape[1]])
    return Samples(nowhere, jnp.ones(len(number), jnp.int32), jnp.asarray(number), kind, boxes)


@dataclasses.dataclass(frozen=True)
class Sampling:
    spec: ProblemSpec
    batching: Batching
    scheduler: Scheduler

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

    def aimed(self, problem: ProblemData, best: Array, state: State) -> State:
        """Choose the kind and the box of each lane's sample, given the `best` point."""
        samples, consensus, schedule = state.samples, state.consensus, state.schedule
        kind = jnp.asarray(_TURNS)[
            consensus.small.astype(jnp.int32), samples.number % _TURNS.shape[1]
        ]
        # Where slopes lead nowhere, a variable that lacks a bound may have to be far larger too.
        # A narrow well at 3,000 in (0, inf) is found in 30 runs of 30, and 23 without this.
        lost = (schedule.idle > 0) | (schedule.rounds > 0) | consensus.flat
        far = _FAR * jnp.maximum(jnp.abs(best), 1)
        far = jnp.where(problem.upper < jnp.inf, -far, far)

        def box(kind: Array, number: Array) -> SamplingBox:
            x = jnp.where(lost & (kind == Origin.SMALL), far, best)
            return magnitudes.box_around(self.spec, problem, x, number, kind == Origin.ZOOMED)

        boxes = each_lane(self.batching.lanes.count, box, kind, samples.number)
        return state._replace(samples=samples._replace(kind=kind, box=boxes))

    def _ask_sample(self, problem: ProblemData, key: Array, run: RunState[State]) -> Request:
        spec, state, count = self.spec, run.state, self.batching.lanes.count
        samples = state.samples
        shares = draws.latin_hypercubes(key, spec.size + 1, self.size, spec.dtype)
        # With many variables the centre is nearer to most points than any random one is.
        centre = (np.arange(self.size) == 0) & (state.batches == 0)
        shares = jnp.where(centre[None], 0.5, shares).reshape(-1, self.rows, count)

        def draw(shares: Array, kind: Array, box: SamplingBox) -> Array:
            points = box.at(shares[:-1])
            decades = _LEAST_DECADES + (_MOST_DECADES - _LEAST_DECADES) * shares[-1:] ** 2
            return lax.cond(
                kind == Origin.SMALL,
                lambda: magnitudes.shrunk(spec, box, points, decades),
                lambda: points,
            )

        points = each_lane(count, draw, jnp.moveaxis(shares, 2, 0), samples.kind, samples.box)
        points = jnp.moveaxis(points, 0, 2)
        row = jnp.arange(self.rows)[:, None]
        wanted = row < state.schedule.length
        if self.batching.shared:
            free = (state.origins == Origin.NONE) & (samples.missing > 0)
            free &= self.scheduler.wants_descents(problem, run.stats, state.schedule)
            quota = max(self.batching.batch // (2 * count), 1)
            wanted = (free[None] & (row < quota)) | (state.schedule.kind == Kind.SAMPLE)
        return Request(points.reshape(spec.size, -1), wanted.ravel())

    def _tell_sample(self, state: State, ranked: Ranked, values: Evaluation) -> State:
        samples, consensus, schedule = state.samples, state.consensus, state.schedule

        def by_lane(leaf: Array) -> Array:
            return leaf.reshape(*leaf.shape[:-1], self.rows, -1).swapaxes(-1, -2)

        best = ranking.best_of_groups(jax.tree.map(by_lane, ranked))
        drawn = by_lane(values.mask).sum(axis=1, dtype=jnp.int32)
        uniform = (samples.kind == Origin.UNIFORM) & (drawn > 0)
        reference = jnp.where(uniform, best.fun, jnp.inf).min()
        # Even a failed point is a better start than none.
        better = (drawn > 0) & ~ranking.precedes(samples.best, best)
        typical = epsilon_ranking.typical_violations(values)
        # Populations compare old violations with new, so in shared batches the first units stay.
        first = (schedule.kind == Kind.SAMPLE) & (schedule.rounds + schedule.repeats == 0)
        updates = first if self.batching.shared else uniform.any()
        missing = samples.missing - drawn
        return state._replace(
            samples=samples._replace(
                best=ranking.choose(better, best, samples.best), missing=missing
            ),
            ended=state.ended | (schedule.kind == Kind.SAMPLE),
            typical_violations=jnp.where(updates, typical, state.typical_violations),
            consensus=consensus._replace(
                reference=jnp.where(reference < jnp.inf, reference, consensus.reference)
            ),
        )

    @property
    def _rays(self) -> int:
        batching, lanes = self.batching, self.batching.lanes
        room = batching.batch - batching.shared * lanes.count * lanes.points
        return min(min(room, self.size) // probe.POINTS, probe.total_rays(self.spec))

    def _ask_probe(self, problem: ProblemData, key: Array, state: State) -> Request:
        consensus = state.consensus
        request = probe.ask(self.spec, problem, key, consensus.leader.x, consensus.rays, self._rays)
        mask = jnp.pad(request.mask, (0, self.size - len(request.mask)))
        return Request(draws.widened(request.points, self.size), mask)

    def _tell_probe(self, problem: ProblemData, state: State, ranked: Ranked, mask: Array) -> State:
        consensus, leader = state.consensus, state.consensus.leader
        used = jax.tree.map(lambda leaf: leaf[..., : self._rays * probe.POINTS], (ranked, mask))
        flat, dip = probe.findings(self.spec, problem, leader, consensus.resolution, *used)
        dipped = dip.fun < jnp.inf
        consensus = consensus._replace(
            rays=consensus.rays + self._rays,
            flat=consensus.flat | flat,
            disputed=consensus.disputed | dipped,
        )
        return state._replace(
            consensus=consensus,
            waiting=ranking.choose(dipped, Start(dip, jnp.int32(Origin.GIVEN)), state.waiting),
        )
