"""Which search comes next, and how much of the budget it may spend.

A run is a series of rounds, each twice as long as the last unless the budget ends it. A round
takes the kinds of search in the order of `Kind`, and leaves out those that it cannot afford.
Lengths count the points requested, and are floats so that nothing overflows.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.core.checks import MAX_COUNT
from jswarm.core.evaluation import Tally
from jswarm.core.problem import Shape, Task
from jswarm.methods.auto import scan

FIRST_ROUND = 5000  # for each variable
LEAST_SAMPLING = 500
# Descents that go nowhere this often in a row mean that slopes are of no use.
_MAX_IDLE = 3


class Kind(enum.IntEnum):
    SAMPLE = 0
    SCAN = 1
    REFINE = 2  # adaptation around the best point
    EVOLVE = 3
    RESTART = 4  # adaptation from anywhere


class Tuning(NamedTuple):
    """Shares of a round. Ablations set them to zero."""

    sample: float = 0.1
    scan: float = 0.15
    refine: float = 0.2
    evolve: float = 0.3
    restart: float = 1.0
    de_gens: float = 180.0
    de_cr: float = 0.5
    de_arch: float = 0.5
    de_df: float = 0.0
    de_least: float = 300.0
    hope: float = 30.0
    patience: float = 30.0
    refine_sigma: float = 0.02
    refine_votes: float = 2.0
    sigma: float = 0.2
    first: float = 4.0
    grow: float = 2.0
    gens: float = 60.0
    gens_d: float = 6.0
    prec: float = 0.8
    tol: float = 1e-6
    centre: float = 0.0
    hop: float = 0.0


class Agenda(NamedTuple):
    kind: Array
    repeats: Array  # searches of this kind already made in this round
    idle: Array  # descents in a row that went nowhere
    rounds: Array
    round_start: Array
    round_length: Array
    start: Array  # of this search
    length: Array  # the most that it may spend


def default_cap(size: int) -> int:
    """The most evaluations of a run without `max_evals`: two rounds, within limits."""
    return min(3 * FIRST_ROUND * max(size, 2), 1_000_000)


def has_budget(task: Task) -> Array:
    return task.max_evals < MAX_COUNT - task.reserve


def budget(shape: Shape, task: Task) -> Array:
    return jnp.where(has_budget(task), task.max_evals, default_cap(shape.size))


def clock(shape: Shape, tally: Tally) -> Array:
    return tally.nfev.astype(shape.dtype) + tally.n_skipped.astype(shape.dtype)


def progress(agenda: Agenda, now: Array) -> Array:
    """The share of its allowance that the present search has spent."""
    return (now - agenda.start) / agenda.length


def first_agenda(shape: Shape, task: Task) -> Agenda:
    zero, now = jnp.int32(0), jnp.zeros((), shape.dtype)
    length = _round_length(shape, zero, budget(shape, task).astype(shape.dtype))
    return Agenda(jnp.int32(Kind.SAMPLE), zero, zero, zero, now, length, now, length)


def following(
    shape: Shape, task: Task, tally: Tally, agenda: Agenda, improved: Array, confirmed: Array
) -> Agenda:
    """The next search, given whether the last `improved` on the best, and that is `confirmed`."""
    d, shares, now = shape.size, task.options.tuning, clock(shape, tally)
    whole, spent = agenda.round_length, now - agenda.round_start
    # The last search of a round leaves enough for a descent.
    left = whole - spent - jnp.minimum(0.03 * whole, 60.0 * d)

    samples = (spent < jnp.maximum(shares.sample * whole, LEAST_SAMPLING)) & (
        agenda.idle < _MAX_IDLE
    )
    scans = (agenda.kind < Kind.SCAN) | improved
    scans &= (agenda.repeats + 1) * (agenda.kind == Kind.SCAN) * scan.cost(d) + scan.cost(
        d
    ) <= shares.scan * whole
    evolution = jnp.minimum(shares.evolve * whole, left)
    wanted = jnp.stack(
        [
            (agenda.kind == Kind.SAMPLE) & samples,
            (agenda.kind <= Kind.SCAN) & scans & (left > scan.cost(d)),
            (agenda.kind < Kind.REFINE) & ~confirmed & (shares.refine > 0) & (left > 0),
            (agenda.kind < Kind.EVOLVE) & (evolution >= shares.de_least * min(d, 30)),
            (shares.restart > 0) & (left > 0.02 * whole),
        ]
    )
    over = ~wanted.any() | tally.all_failed
    kind = jnp.where(over, Kind.SAMPLE, jnp.argmax(wanted)).astype(jnp.int32)
    length = jnp.where(kind == Kind.EVOLVE, evolution, left)

    # Skipped points are free, so the rest of the budget stretches as far as it has so far.
    stretch = (now + 1) / (tally.nfev.astype(shape.dtype) + 1)
    remaining = (budget(shape, task) - tally.nfev).astype(shape.dtype) * stretch
    rounds = agenda.rounds + (over & ~tally.all_failed)
    return Agenda(
        kind=kind,
        repeats=jnp.where((kind == agenda.kind) & ~over, agenda.repeats + 1, 0),
        idle=jnp.where(over, 0, agenda.idle),
        rounds=rounds,
        round_start=jnp.where(over, now, agenda.round_start),
        round_length=jnp.where(over, _round_length(shape, rounds, remaining), whole),
        start=now,
        length=length,
    )


def _round_length(shape: Shape, rounds: Array, remaining: Array) -> Array:
    usual = FIRST_ROUND * shape.size * jnp.exp2(jnp.minimum(rounds, 20).astype(shape.dtype))
    return jnp.where(remaining < 2 * usual, remaining, usual)
