"""The swarm of descents as its drivers see it.

A run takes one design, and then generations of descents. Between generations it is judged, and the
next is planned. All functions here are pure, and take any number of problems or lanes.
"""

from typing import Any

import jax
import numpy as np

from jswarm.core.box import is_interval
from jswarm.core.checks import MAX_COUNT
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.evaluation.lanes import Compiled
from jswarm.evaluation.objective import Objective
from jswarm.methods.auto.descents import (
    design,
    evidence,
    judge,
    lanes,
    minima,
    planning,
    starts,
    stopping,
    tally,
    verifying,
)
from jswarm.methods.auto.descents.box import LaneBox, Logarithms
from jswarm.methods.auto.descents.lanes import Lane
from jswarm.methods.auto.descents.state import (
    CAPACITY,
    CHAINS,
    Leader,
    Outcome,
    Posed,
    Settings,
    State,
)
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch, space_of


def init(settings: Settings, problem: ProblemData, particles: bool) -> State:
    """Before any evaluation. Each of the problem's arrays has a last axis for the problems."""
    spec, xp = settings.spec, space_of(problem.lower)
    valid = is_interval(problem.lower, problem.upper).all(axis=0)
    valid &= xp.isfinite(problem.starts).all(axis=(0, 1)) & (problem.max_evals > 0)
    lower, upper = xp.where(valid, problem.lower, 0), xp.where(valid, problem.upper, 0)
    count, dtype = len(valid), spec.dtype

    def full(value: Any, *leading: int) -> Batch:
        kind = {bool: bool, int: np.int32, float: dtype}[type(value)]
        return xp.full((*leading, count), value, kind)

    logarithms = None
    if problem.user_box is not None:
        logarithms = Logarithms(spec.log_mask[:, None] & full(True), *problem.user_box)
    open_ended = (problem.max_evals == MAX_COUNT) & (problem.target == -np.inf)
    asked = problem.options.agreement
    posed = Posed(
        box=LaneBox(lower, upper, full(0.0, spec.size), logarithms),
        starts=problem.starts,
        limits=problem.limits if spec.n_constraints else None,
        key=problem.key,
        sign=problem.sign,
        target=problem.target,
        budget=xp.where((lower == upper).all(axis=0), 1, problem.max_evals),
        agreement=xp.where((asked == 0) & open_ended, evidence.USUAL_AGREEMENT, asked),
        linear=None,
        components=full(0),
        moves=full(0),
    )
    nowhere = full(np.nan, spec.size)
    verification: Any = settings.verifier and jax.tree.map(
        lambda leaf: xp.full(count, leaf, leaf.dtype), settings.verifier.init()
    )
    state = State(
        posed=posed,
        tally=tally.empty(nowhere, spec.n_constraints),
        halt=xp.where(valid, Status.RUNNING, Status.INVALID_INPUT).astype(np.int32),
        fingerprint=(nowhere + 0, full(np.nan), full(np.nan, spec.n_constraints)),
        verification=verification,
        queue=full(0.0, spec.size, settings.groups),
        queued=full(0),
        reference=full(np.inf),
        baseline=full(np.inf),
        minima=minima.empty(nowhere, CAPACITY),
        leader=Leader(
            nowhere, full(np.inf), full(0), full(0), full(0), *(full(False) for _ in range(4))
        ),
        chains=minima.empty(nowhere, CHAINS),
        disputed=full(False),
        unclaimed=full(False),
        **{name: full(0) for name in ("tries", "wasted", "searches", "generation", "iterations")},
        wanted=full(False, len(settings.roles)),
        share=full(0),
        particles=posed.box.confined(full(0.0, spec.size, settings.n_particles))
        if particles or settings.keeps_particles
        else None,
        history=None,
    )
    if not settings.history_rows:
        return state
    rows = jax.tree.map(
        lambda row: xp.stack([row] * settings.history_rows, axis=-2), _row(settings, state)
    )
    return state._replace(history=rows | {"nfev": full(MAX_COUNT, settings.history_rows)})


def sampled(
    settings: Settings, state: State, objective: Objective, guide: starts.Guide | None = None
) -> State:
    if isinstance(objective, Compiled):
        objective.prepare(settings.stepper.order, settings.fits)
    state = guide.posed(state) if guide else state
    after = design.sampled(settings, state, objective)
    after = after._replace(iterations=after.iterations + (after.halt == Status.RUNNING))
    return recorded(settings, batches.conformed(after, state))


def verified(settings: Settings, state: State, objective: Objective) -> State:
    return verifying.verified(settings.verifier, state, objective) if settings.verifier else state


def with_placed(settings: Settings, state: State, points: Batch, objective: Objective) -> State:
    """After the (d, n, problems) points that the user has placed, where they are not NaN."""
    posed, mask = state.posed, ~np.isnan(points).any(axis=0)
    mask &= mask.cumsum(axis=0) <= posed.budget - state.tally.nfev
    points = posed.box.confined(posed.box.inward(points))
    found = objective.values(posed.box.outward(points), mask)
    placed = tally.total(tally.of_each(points, found, mask, posed.sign, posed.limits))
    return state._replace(
        tally=tally.added(state.tally, placed),
        unclaimed=state.unclaimed | tally.precedes(placed.best, state.tally.best),
        particles=np.where(mask, points, state.particles),
    )


def goes_on(settings: Settings, state: State) -> Batch:
    return (stopping.status(settings, state) == Status.RUNNING) & ~stopping.gives_up(
        settings, state
    )


status, counted, planned = stopping.status, judge.counted, planning.planned


def begun(
    settings: Settings,
    state: State,
    lane: Batch,
    owner: Batch,
    objective: Objective,
    guide: starts.Guide | None = None,
) -> tuple[Lane, tally.Tally]:
    """These lanes of these problems at their starts, and what finding those evaluated."""
    order = starts.order_of(settings, state, lane, owner)
    start = starts.start_of(settings, state, order, owner, objective, guide)
    ceiling = planning.ceilings(settings, state, lane, owner)
    return lanes.begun(settings, order, start, ceiling), start.sampled


def no_outcomes(settings: Settings, state: State) -> Outcome:
    """Room for those of every lane of every problem, of which lane k of n is at k n + problem."""
    xp, spec, count = space_of(state.halt), settings.spec, state.wanted.size
    x = xp.zeros((spec.size, count), spec.dtype)
    tallies = (tally.empty(x, spec.n_constraints) for _ in range(2))
    return Outcome(*tallies, *(xp.zeros(count, kind) for kind in (np.int32, np.int32, *[bool] * 5)))


def judged(
    settings: Settings, state: State, outcomes: Outcome, lanes: Batch = slice(None)
) -> State:
    state = judge.judged(settings, state, outcomes, lanes)
    if settings.fits:
        # A fit that took no design is recognised by its first minimum.
        total, blank = state.tally, space_of(state.halt).isnan(state.fingerprint[0][0])
        first = total.best.x, total.reported, state.fingerprint[2]
        state = state._replace(fingerprint=batches.choose(blank, first, state.fingerprint))
    if state.particles is not None:
        xp, ends = space_of(state.halt), outcomes.descended.best.x
        count = min(state.particles.shape[1], ends.shape[1])
        ends = xp.where(xp.isnan(ends[:, :count]), state.particles[:, :count], ends[:, :count])
        state = state._replace(particles=xp.concatenate([ends, state.particles[:, count:]], axis=1))
    return recorded(settings, state)


def recorded(settings: Settings, state: State) -> State:
    """With a row of the history for this generation. A full one keeps rewriting its last."""
    if state.history is None:
        return state
    xp = space_of(state.halt)
    slot = np.arange(settings.history_rows)[:, None] == xp.minimum(
        state.generation, settings.history_rows - 1
    )
    row = _row(settings, state)
    rows = {
        name: xp.where(slot, row[name][..., None, :], old) for name, old in state.history.items()
    }
    return state._replace(history=rows)


def _row(settings: Settings, state: State) -> dict[str, Batch]:
    total = state.tally
    violation = total.violations.max(axis=0, initial=0)
    row = {"nfev": total.nfev, "fun": total.reported, "violation": violation}
    row["feasible"] = total.feasible
    if not settings.keeps_particles:
        return row
    return row | {"particles": state.posed.box.outward(state.particles).swapaxes(0, 1)}


def report(settings: Settings, state: State, memories: bool) -> Result:
    """A row for each problem. `memories` are the entries of `info` that sweeps leave out."""
    xp, spec, posed, total = space_of(state.halt), settings.spec, state.posed, state.tally
    status, unflatten, outward = (
        stopping.status(settings, state),
        spec.layout.unflatten,
        posed.box.outward,
    )
    reached = (posed.target == -np.inf) | (total.best.fun <= posed.target)
    info = {
        "searches": state.searches,
        "agreement": evidence.agreement(settings, state),
        "n_minima": (state.minima.hits > 0).sum(axis=0, dtype=np.int32),
        "violations": total.violations.T,
    }
    if settings.local:
        info = {"violations": info["violations"]}
    elif memories:
        order, columns = xp.argsort(state.minima.fun, axis=0, stable=True), xp.arange(len(status))
        x, fun, hits = (part[..., order, columns] for part in state.minima)
        fun = xp.where(hits > 0, posed.sign * fun, np.nan)
        info["minima"] = {"x": unflatten(outward(x).T), "fun": fun.T, "hits": hits.T}
        if state.particles is not None:
            info["particles"] = outward(state.particles).T
    row, rows = _row(settings, state), None
    if state.history is not None:
        used = state.history["nfev"] < total.nfev
        rows = {}
        for name, old in state.history.items():
            now = row[name][..., None, :]
            whole = xp.concatenate([xp.where(used, old, now), now], axis=-2)
            rows[name] = xp.moveaxis(whole, (-1, -2), (0, 1))
    return Result(
        x=unflatten(outward(total.best.x).T),
        fun=total.reported,
        success=total.feasible
        & xp.isfinite(total.best.fun)
        & reached
        & (status != Status.WRONG_DERIVATIVE),
        status=status,
        violation=row["violation"],
        feasible=total.feasible,
        nfev=total.nfev,
        njev=total.njev,
        nit=state.iterations,
        n_failed=total.n_failed,
        seed=posed.key.T,
        history=rows,
        info=info,
    )
