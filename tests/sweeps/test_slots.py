"""Taking a chunk's slots in turn, on toy runs that count down to their end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswarm.sweeps.slots import ENDED, NOT_REACHED, SliceResult, Slot, in_turn


@jax.jit
def count_down(slots, runs):
    def advance(slot, left):
        steps = jnp.minimum(slot.max_steps, left)
        wanted = jnp.where(steps == left, ENDED, 0).astype(jnp.int32)
        return SliceResult(wanted, slot.max_steps - steps, left - steps, slot.index)

    return in_turn(advance, slots, runs)


@pytest.mark.parametrize(
    ("max_steps", "last_turn", "wanted", "left"),
    [
        # A visit costs one step more than its run takes.
        ([10] * 4, [0, 0, 0, 0], [ENDED, 0, NOT_REACHED, NOT_REACHED], [0, 94, 3, 3]),
        ([10] * 4, [1, 1, 0, 0], [0, NOT_REACHED, ENDED, ENDED], [1, 100, 0, 0]),
        ([99, 0, 99, 0], [0, 0, 0, 0], [ENDED, NOT_REACHED] * 2, [0, 100, 0, 3]),
    ],
    ids=["shared max_steps", "longest wait first", "only those due"],
)
def test_slots_take_turns(max_steps, last_turn, wanted, left):
    index, max_steps, last_turn, runs = np.int32([range(4), max_steps, last_turn, [3, 100, 3, 3]])
    outcome = count_down(Slot(index, [], index < 0, max_steps, last_turn), runs)
    assert (outcome.wanted.tolist(), outcome.run.tolist()) == (wanted, left)
    reached = np.array(wanted) != NOT_REACHED
    assert outcome.report[reached].tolist() == index[reached].tolist()
