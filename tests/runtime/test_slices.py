import pytest

from jswarm.runtime.slices import SLICE_SECONDS, SliceSizer


@pytest.mark.parametrize("cost", [1e-6, 1e-3, 0.04, 3.0])
def test_slices_grow_to_their_length_and_no_further(cost):
    sizer, lengths = SliceSizer(), []
    for _ in range(10):
        lengths.append(1e-4 + sizer.steps * cost)
        sizer.observe(sizer.steps, lengths[-1], used_all=True)
    assert max(lengths) <= 1.01 * max(SLICE_SECONDS, cost)
    assert lengths[-1] >= SLICE_SECONDS / 2


def test_a_slice_that_ended_early_says_nothing_about_speed_unless_it_was_slow():
    sizer = SliceSizer()
    sizer.steps = 100
    sizer.observe(100, 1e-5, used_all=False)
    assert sizer.steps == 100
    sizer.observe(100, 10 * SLICE_SECONDS, used_all=False)
    assert sizer.steps == 10
