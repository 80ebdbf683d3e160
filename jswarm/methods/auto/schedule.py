"""Which search comes next, and how much of the budget it may spend.

A run is a series of rounds, each twice as long as the last unless the budget ends it. A round
takes each kind of search in turn, and leaves out those that it cannot afford.
Lengths count the points requested, and are floats so that nothing overflows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.algorithm.stats import RunStats
from jswarm.core.checks import MAX_COUNT
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.methods.auto import scan
from jswarm.methods.auto.codes import SearchKind, is_any
from jswarm.methods.auto.draws import SAMPLE_SIZE

# For each variable. BBOB with no budget, d = 5: a gain over 2,500 of 0.021 ± 0.011.
_FIRST_ROUND = 5000
# Where searches share batches, a round and its descents take at least so many of them.
# Rounds, 64 workers: the second gains 0.009 ± 0.004.
_BATCHES_IN_ROUND, _BATCHES_OF_DESCENTS = 400, 60
# A sample takes at most this share of a small budget. BBOB at 20 d: a gain of 0.021 ± 0.002.
_SAMPLES_IN_BUDGET = 6
_LARGEST_CAP = 1_000_000
# In evaluations, and as a share of a round. BBOB: a gain over a half of 0.003 ± 0.002.
_LEAST_SAMPLING, _MOST_SAMPLING = 500, 0.25
# Descents that go nowhere this often in a row mean that slopes are of no use. BBOB, d = 10:
# 0.833 and 0.822.
_MAX_IDLE = 4
# Evolution gains nothing in fewer evaluations than these for each variable, up to a limit.
_LEAST_EVOLUTION, _LIMIT_OF_LEAST_EVOLUTION = 300, 9000
# A round keeps this share, up to so many evaluations a variable, for its last descent. With the
# least evolution and `CMAES.affordable`, BBOB, d = 5: 0.882 and 0.871.
_RESERVE, _LIMIT_OF_RESERVE = 0.03, 60


class Allowances(NamedTuple):
    """The most that each `SearchKind` may take of a round."""

    sample: Any = 0.06
    scan: Any = 0.25
    refine: Any = 1.0
    evolve: Any = 0.3
    restart: Any = 1.0


class Schedule(NamedTuple):
    kind: Array
    repeats: Array  # searches of this kind already made in this round
    idle: Array  # descents in a row that went nowhere
    round: Array  # its number
    round_start: Array
    round_length: Array
    start: Array  # of this search
    length: Array  # the most that it may spend
    improved: Array  # whether the leader has been beaten since then
    descents_pay: Array  # whether more of them may well find a new basin, or end the run


def allowances_for(spec: ProblemSpec) -> Allowances:
    if spec.noisy:
        # Scans and evolution keep every lucky draw, while adaptation averages them away.
        return Allowances(scan=0, refine=0, evolve=0)
    if spec.n_constraints:
        # Adaptation stalls at the edge of the feasible set, where SQP and evolution do not.
        # CEC: a gain of 0.35.
        return Allowances(sample=0.2, scan=0.05, refine=0.03, evolve=0.65)
    return Allowances()


def has_budget(problem: ProblemData) -> Array:
    return problem.max_evals < MAX_COUNT - problem.reserve


@dataclasses.dataclass(frozen=True)
class Rounds:
    spec: ProblemSpec
    shared_batch: int  # the points in a batch that searches share, or 0 if they take turns
    samples_alone: bool  # false if populations run beside the descents from the start

    @property
    def cap(self) -> int:
        """The most evaluations of a run without `max_evals`: two rounds, within limits."""
        usual = min(3 * _FIRST_ROUND * max(self.spec.size, 2), _LARGEST_CAP)
        return max(usual, 3 * _BATCHES_IN_ROUND * self.shared_batch)

    def clock(self, stats: RunStats) -> Array:
        return stats.nfev.astype(self.spec.dtype) + stats.n_skipped.astype(self.spec.dtype)

    def first(self, problem: ProblemData, stats: RunStats | None = None) -> Schedule:
        """The beginning of a run, or of what is left of it after `stats`."""
        zero, now, no = jnp.int32(0), jnp.zeros((), self.spec.dtype), jnp.asarray(False)
        left, length = self._budget(problem), self._sample_length(problem)
        if stats is not None:
            now, left = self.clock(stats), left - stats.nfev
        whole = self._round_length(zero, left.astype(self.spec.dtype))
        return Schedule(
            jnp.int32(SearchKind.SAMPLE), zero, zero, zero, now, whole, now, length, no, no
        )

    def wants_descents(self, problem: ProblemData, stats: RunStats, schedule: Schedule) -> Array:
        """Whether the round has room for further descents from samples."""
        whole, spent = schedule.round_length, self.clock(stats) - schedule.round_start
        least = max(_LEAST_SAMPLING, _BATCHES_OF_DESCENTS * self.shared_batch)
        usual = Allowances(*problem.options.allowances).sample
        share = jnp.where(schedule.descents_pay, _MOST_SAMPLING, usual)
        return (spent < jnp.maximum(share * whole, least)) & (schedule.idle < _MAX_IDLE)

    def following(self, problem: ProblemData, stats: RunStats, schedule: Schedule) -> Schedule:
        """The next search."""
        d, dtype, last, now = self.spec.size, self.spec.dtype, schedule.kind, self.clock(stats)
        whole, spent = schedule.round_length, now - schedule.round_start
        reserve = jnp.minimum(_RESERVE * whole, _LIMIT_OF_RESERVE * d)
        allowed = Allowances(
            *jnp.minimum(problem.options.allowances * whole, whole - spent - reserve)
        )

        samples = self.wants_descents(problem, stats, schedule) & self.samples_alone
        passes = jnp.where(last == SearchKind.SCAN, schedule.repeats + 2, 1).astype(dtype)
        least_evolution = min(_LEAST_EVOLUTION * d, _LIMIT_OF_LEAST_EVOLUTION)
        least_evolution = max(least_evolution, _BATCHES_OF_DESCENTS * self.shared_batch)
        line = max(scan.POINTS, self.shared_batch)
        # Scans go on while they gain. BBOB, d = 10: 0.833 and 0.823.
        scans = (last == SearchKind.SAMPLE) | ((last == SearchKind.SCAN) & schedule.improved)
        scans &= passes * (len(scan.SPANS) * d * line) <= allowed.scan
        refines = is_any(last, SearchKind.SAMPLE, SearchKind.SCAN) & (allowed.refine > 0)
        evolves = ~is_any(last, SearchKind.EVOLVE, SearchKind.RESTART) & (
            allowed.evolve >= least_evolution
        )
        # The first that is wanted comes next, and if none is, the round is over.
        candidates = (
            (SearchKind.SAMPLE, ((last == SearchKind.SAMPLE) & samples) | stats.all_failed, whole),
            (SearchKind.SCAN, scans, allowed.scan),
            (SearchKind.REFINE, refines, allowed.refine),
            (SearchKind.EVOLVE, evolves, allowed.evolve),
            (SearchKind.RESTART, allowed.restart > reserve, allowed.restart),
        )
        kind, length, over = jnp.int32(SearchKind.SAMPLE), whole, jnp.asarray(True)
        for candidate, wanted, allowance in reversed(candidates):
            kind = jnp.where(wanted, candidate.code, kind)
            length = jnp.where(wanted, allowance, length)
            over &= ~wanted

        # Skipped points are free, so the rest of the budget stretches as far as it has so far.
        stretch = (now + 1) / (stats.nfev.astype(dtype) + 1)
        remaining = (self._budget(problem) - stats.nfev).astype(dtype) * stretch
        return schedule._replace(
            kind=kind,
            repeats=jnp.where((kind == last) & ~over, schedule.repeats + 1, 0),
            idle=jnp.where(over, 0, schedule.idle),
            round=schedule.round + over,
            round_start=jnp.where(over, now, schedule.round_start),
            round_length=jnp.where(over, self._round_length(schedule.round + 1, remaining), whole),
            start=now,
            length=jnp.where(kind == SearchKind.SAMPLE, self._sample_length(problem), length),
            improved=jnp.asarray(False),
        )

    def _budget(self, problem: ProblemData) -> Array:
        return jnp.where(has_budget(problem), problem.max_evals, self.cap)

    def _sample_length(self, problem: ProblemData) -> Array:
        wanted = jnp.clip(problem.max_evals // _SAMPLES_IN_BUDGET, 1, SAMPLE_SIZE)
        return wanted.astype(self.spec.dtype)

    def _round_length(self, number: Array, remaining: Array) -> Array:
        first = max(_FIRST_ROUND * self.spec.size, _BATCHES_IN_ROUND * self.shared_batch)
        usual = (1 << jnp.minimum(number, 20)).astype(self.spec.dtype) * float(first)
        return jnp.where(remaining < 2 * usual, remaining, usual)
