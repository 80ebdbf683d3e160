"""A chunk's slots, and taking them in turn for as long as a slice lasts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.algorithm.steps import RunState
from jswarm.core.checks import MAX_COUNT
from jswarm.runtime.arrays import EitherArray

# What a slot wants next, if not a part of the program.
ENDED, NOT_REACHED = -1, -2


class Slot(NamedTuple):
    index: Any  # of its problem
    row: list[EitherArray]
    fresh: Any  # whether the problem is yet to begin
    max_steps: Any  # the steps of this slice, or 0 if the problem is not due
    last_turn: Any  # the number of the slice that last reached it
    earlier: Any = None  # what it goes on from, if the descents have left it


class SliceResult(NamedTuple):
    wanted: Array  # the part that the problem needs next
    max_steps: Array  # left over
    run: RunState
    report: Any


def in_turn(
    advance: Callable[[Slot, RunState], SliceResult], slots: Slot, runs: RunState
) -> SliceResult:
    """Advance the due slots on one budget of steps, those that have waited longest first.

    Loading and storing a run costs as much as several steps. With a share of the steps each, a
    large chunk would do little else; this way most problems are begun and ended in one visit.
    """
    due = slots.max_steps > 0
    order = jnp.argsort(jnp.where(due, slots.last_turn, MAX_COUNT))
    count = due.sum(dtype=jnp.int32)

    def outcome_of(place: Array, max_steps: Array) -> SliceResult:
        slot, run = jax.tree.map(
            lambda rows: lax.dynamic_index_in_dim(
                rows, place, 0, False, allow_negative_indices=False
            ),
            (slots, runs),
        )
        return advance(slot._replace(max_steps=max_steps), run)

    def visit(carry: tuple[Array, Array, SliceResult]) -> tuple[Array, Array, SliceResult]:
        visited, max_steps, outcomes = carry
        place = order[visited]
        outcome = outcome_of(place, max_steps)
        outcomes = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(
                rows, row, place, 0, allow_negative_indices=False
            ),
            outcomes,
            outcome,
        )
        return visited + 1, outcome.max_steps - 1, outcomes

    zero, max_steps = jnp.int32(0), slots.max_steps.max()
    types = jax.eval_shape(outcome_of, zero, max_steps)
    blank = jax.tree.map(lambda t: jnp.zeros((len(due), *t.shape), t.dtype), types)
    start = blank._replace(wanted=blank.wanted + NOT_REACHED, run=runs)
    return lax.while_loop(
        lambda carry: (carry[0] < count) & (carry[1] > 0), visit, (zero, max_steps, start)
    )[2]
