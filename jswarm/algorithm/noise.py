"""Choosing and valuing the result of a noisy objective, whose lowest draw is mostly luck.

The search keeps a shortlist of its best draws. Afterwards the first few of them, and centroids of
more and more of them, race by successive halving (Karnin, Koren and Somekh, 2013). The winner's
reported value is the mean of new draws that had no part in choosing it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request, admit
from jswarm.algorithm.steps import RunState, Stage
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.runtime.tracers import namespace

_HALVINGS = 4
_RUNNERS = 2**_HALVINGS
_CENTROIDS = (2, 4, 8, 16, 32, 64)
_LARGEST_RESERVE = 8 * _RUNNERS * (_HALVINGS + 1)


class Shortlist(NamedTuple):
    draws: Ranked  # the best so far, in order
    runners: Array  # (d, runners), the survivors first
    total: Array  # (runners,), the sum of each one's draws
    samples: Array
    rounds: Array


def reserve(max_evals: Array) -> Array:
    """How much of the budget to keep back: a quarter, up to a limit, and one if there are two."""
    xp = namespace(max_evals)
    return xp.clip(max_evals // 4, xp.minimum(max_evals - 1, 1), _LARGEST_RESERVE).astype(np.int32)


def rounds_in(draws: int) -> int:
    """The batches of the race that it takes to make so many draws."""
    return -(-draws // _RUNNERS)


def init(spec: ProblemSpec) -> Shortlist:
    places = jnp.zeros((spec.size, _CENTROIDS[-1]), spec.dtype)
    zeros = jnp.zeros(_RUNNERS, spec.dtype)
    draws = ranking.unranked(places, spec.n_constraints > 0)
    return Shortlist(draws, places[:, :_RUNNERS], zeros, zeros, jnp.int32(0))


def nominate(shortlist: Shortlist, points: Ranked) -> Shortlist:
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), shortlist.draws, points)
    best = _order(joined)[: _CENTROIDS[-1]]
    return shortlist._replace(draws=jax.tree.map(lambda leaf: leaf[..., best], joined))


def confirming(
    spec: ProblemSpec, rank: Callable[[ProblemData, RunState, Array, Evaluation], Ranked]
) -> Stage:
    def due(problem: ProblemData, run: RunState) -> Array:
        return (run.shortlist.rounds * _RUNNERS < problem.reserve) & (run.stats.best.fun < jnp.inf)

    def ask(problem: ProblemData, run: RunState) -> Request:
        shortlist: Shortlist = run.shortlist
        runners = jnp.where(shortlist.rounds == 0, _runners(shortlist.draws), shortlist.runners)
        runners = admit(spec, problem, runners, confine=False)
        row = jnp.arange(_RUNNERS, dtype=jnp.int32)
        runner = row % (_RUNNERS >> _halvings(problem, shortlist.rounds))
        mask = shortlist.rounds * _RUNNERS + row < problem.reserve
        return Request(runners[:, runner], mask, memo=(runners, runner))

    def tell(problem: ProblemData, run: RunState, request: Request, values: Evaluation) -> RunState:
        shortlist: Shortlist = run.shortlist
        runners, runner = request.memo
        drawn = values.fun < jnp.inf
        total = shortlist.total.at[runner].add(jnp.where(drawn, values.fun, 0))
        count = shortlist.samples.at[runner].add(drawn.astype(spec.dtype))
        mean = jnp.where(count > 0, total / count, jnp.inf)
        # The first rows of a batch are the survivors themselves.
        by_mean = rank(problem, run, request.points, values)._replace(fun=mean)

        before, after = (_halvings(problem, shortlist.rounds + n) for n in (0, 1))
        surviving = jnp.arange(_RUNNERS) < _RUNNERS >> before
        order = _order(
            ranking.choose(surviving, by_mean, ranking.unranked(runners, bool(spec.n_constraints)))
        )
        order = jnp.where(after > before, order, jnp.arange(_RUNNERS))
        afresh = (after == _HALVINGS) & (before < _HALVINGS)
        total, count = (jnp.where(afresh, 0, sums[order]) for sums in (total, count))
        shortlist = Shortlist(
            shortlist.draws, runners[:, order], total, count, shortlist.rounds + 1
        )

        winner, violations = ranking.take((by_mean, values.violations), jnp.int32(0))
        stats = run.stats._replace(
            best=winner, reported_fun=problem.sign * winner.fun, violations=violations
        )
        valued = (before == _HALVINGS) & drawn[0]
        return run._replace(shortlist=shortlist, stats=ranking.choose(valued, stats, run.stats))

    return Stage(due, ask, tell, uses_reserve=True)


def _halvings(problem: ProblemData, rounds: Array) -> Array:
    """How often the field has been halved. Each heat, and the final mean, gets an equal share."""
    heat = problem.reserve // (_RUNNERS * (_HALVINGS + 1))
    return jnp.where(heat > 0, jnp.minimum(rounds // jnp.maximum(heat, 1), _HALVINGS), _HALVINGS)


def _runners(draws: Ranked) -> Array:
    usable = draws.fun < jnp.inf
    points = jnp.where(usable[None], draws.x, draws.x[:, :1])
    centroids = jnp.stack([points[:, :count].mean(axis=1) for count in _CENTROIDS], axis=1)
    return jnp.concatenate([points[:, : _RUNNERS - len(_CENTROIDS)], centroids], axis=1)


def _order(points: Ranked) -> Array:
    return jnp.lexsort([points.fun] if points.excess is None else [points.fun, points.excess])
