"""The check of the user's own derivatives, for every problem, before any descent relies on them."""

import functools
from typing import Any

import jax
import numpy as np

from jswarm.algorithm.request import Request
from jswarm.algorithm.stats import RunStats
from jswarm.algorithm.steps import Fingerprint, RunState
from jswarm.algorithm.verification import Verifier
from jswarm.core.problem import ProblemData
from jswarm.evaluation.objective import Objective
from jswarm.evaluation.record import Evaluation
from jswarm.methods.auto.descents import lanes, tally
from jswarm.methods.auto.descents.state import State
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, space_of
from jswarm.runtime.blocks import Blocks
from jswarm.runtime.caches import code_cache

_POINTS, _WIDTH = 3, 16


def verified(verifier: Verifier, state: State, objective: Objective) -> State:
    xp, count = space_of(state.halt), len(state.halt)
    owners = np.tile(np.arange(count), _POINTS)

    def due(state: State) -> Batch:
        assert state.verification is not None
        room = state.tally.nfev + _POINTS <= state.posed.budget
        return (state.verification.variable < verifier.spec.size) & (state.halt == 0) & room

    def each(function: Any, *arguments: Any) -> Any:
        if xp is np:
            return _program(function, verifier)(None, arguments)
        return jax.vmap(functools.partial(function, verifier), -1, -1)(*arguments)

    def probe(state: State) -> State:
        posed, box = state.posed, state.posed.box
        known: Any = box.lower, box.upper, posed.key, state.tally.best, state.fingerprint
        known += state.verification, state.halt
        points, mask = each(_ask, known)
        points, mask = box.confined(points), mask & due(state)
        flat = points.reshape(len(points), -1), mask.ravel()
        found = lanes.derivatives(batches.take(box, owners), *flat, 1, objective.select(owners))
        found = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], _POINTS, count), found)
        seen = tally.total(tally.of_each(points, found, mask, posed.sign, posed.limits))
        signed = found._replace(fun=posed.sign * found.fun, gradient=posed.sign * found.gradient)
        verdict = each(_tell, known, points, mask, signed)
        verification, halt = batches.choose(due(state), verdict, (state.verification, state.halt))
        total = tally.added(state.tally, seen._replace(njev=seen.nfev))
        after = state._replace(tally=total, verification=verification, halt=halt)
        return batches.conformed(after, state)

    return batches.repeat(lambda state: due(state).any(), probe, state)


def _run(known: tuple) -> tuple[ProblemData, RunState]:
    lower, upper, key, best, fingerprint, verification, halt = known
    none: Any = None
    problem = ProblemData(lower, upper, none, none, key, none, none, none, none, none)
    stats = RunStats(best, none, none, none, none, none, none, halt)
    return problem, RunState(None, stats, Fingerprint(*fingerprint), verification)


def _ask(verifier: Verifier, known: tuple) -> tuple[Batch, Batch]:
    return verifier.stage().ask(*_run(known))[:2]


def _tell(verifier: Verifier, known: tuple, points: Batch, mask: Batch, found: Any) -> tuple:
    names = "fun", "constraints", "gradient", "jacobian"
    rows = jax.tree.map(lambda leaf: jax.numpy.moveaxis(leaf, -1, 0), found[: len(names)])
    values = Evaluation(**dict(zip(names, rows, strict=True)), mask=mask)
    run = verifier.stage().tell(*_run(known), Request(points, mask), values)
    return run.verification, run.stats.halt


@code_cache()
def _program(function: Any, verifier: Verifier) -> Blocks:
    each = jax.vmap(functools.partial(function, verifier), -1, -1)
    return Blocks(lambda shared, arguments: each(*arguments), [_WIDTH], axis=-1)
