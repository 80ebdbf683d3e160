import jax
import numpy as np
import pytest

from jswarm.runtime.blocks import Blocks


@pytest.mark.parametrize(("count", "blocks"), [(1, 1), (4, 1), (5, 2), (64, 16), (70, 18)])
def test_one_call_takes_several_blocks_and_none_that_is_spare(count, blocks):
    seen = []

    def function(offset, rows):
        jax.debug.callback(seen.append, rows)
        return rows.sum(axis=1) + offset, 2 * rows

    rows = np.arange(3.0 * count).reshape(count, 3)
    sums, doubled = Blocks(function, [4], looped=True)(np.float64(0.5), rows)
    jax.effects_barrier()
    np.testing.assert_array_equal(sums, rows.sum(axis=1) + 0.5)
    np.testing.assert_array_equal(doubled, 2 * rows)
    assert [block.shape for block in seen] == [(4, 3)] * blocks
