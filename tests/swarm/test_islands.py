import numpy as np
import pytest

import jswarm
from jswarm import Swarm
from tests.support import BOX, Logged, assert_identical, ripples, sphere

# With nothing but a pull towards the leader, each island gathers on its own best point.
GATHERING = {"cognitive": 0, "social": 1, "weight_max": 0, "weight_min": 0, "spread_tolerance": 0}


def gathered(**options):
    method = Swarm(
        particles=17,
        islands=3,
        distance_tolerance=1e-300,
        max_iterations=60,
        **GATHERING,
        **options,
    )
    return jswarm.minimize(jagged, BOX, method=method, seed=1, x0=None, host=True)


def jagged(x):
    return ripples(x) + 100 * (abs(x[0]) < 0.5)


def test_islands_keep_their_own_best_until_they_merge():
    apart = gathered().info["particles"]
    islands = np.split(apart, [6, 12])
    assert all(np.ptp(island, axis=0).max() < 1e-3 for island in islands)
    assert len({tuple(island[0].round(2)) for island in islands}) == 3
    assert np.ptp(gathered(merge_interval=10).info["particles"], axis=0).max() < 1e-3
    assert np.ptp(gathered(merge_interval=61).info["particles"], axis=0).max() > 0.1


def test_islands_repeat():
    assert_identical(gathered(merge_interval=7), gathered(merge_interval=7))


@pytest.mark.parametrize(("subswarms", "extra"), [(None, 5), (0, 0), (9, 10)])
@pytest.mark.slow
def test_subswarms_search_a_small_cube_around_their_leaders(subswarms, extra):
    fun = Logged(sphere)
    method = Swarm(islands=2, subswarms=subswarms, distance_tolerance=1e-3, max_iterations=1)
    jswarm.minimize(fun, BOX, method=method, seed=0, host=True)
    assert fun.calls == 21 + 20 + extra
    for island in range(extra // 5):
        known = np.r_[0, 1 + 10 * island : 11 + 10 * island]
        leader = fun.points[known[fun.values[known].argmin()]]
        offsets = np.abs(fun.points[41 + 5 * island :][:5] - leader)
        assert 0.025 < offsets.max() <= 10 * 1e-3 * 10 / 2


@pytest.mark.slow
def test_a_subswarm_reaches_a_target_sooner():
    def iterations(subswarms):
        method = Swarm(subswarms=subswarms, distance_tolerance=1e-3, spread_tolerance=0)
        options = {"method": method, "target": 1e-4, "host": True}
        return np.median([jswarm.minimize(sphere, BOX, seed=s, **options).nit for s in range(15)])

    assert iterations(1) < iterations(0) / 2
