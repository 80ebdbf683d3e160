import numpy as np
import pytest

import jswarm
from jswarm.runtime import caches
from tests.support import BOX, METHODS, assert_identical, counting_compilations, ripples

pytestmark = pytest.mark.skipif(not caches._MAPPINGS.exists(), reason="the limit is Linux's")


@pytest.mark.slow
@pytest.mark.parametrize("call", [jswarm.minimize, jswarm.sweep])
def test_code_is_dropped_before_the_memory_mappings_run_out(monkeypatch, tmp_path, call):
    def solve(variables):
        args = ([1.0, 2.0],) if call is jswarm.sweep else ()
        options = {"method": METHODS["swarm"], "max_evals": 40, "seed": 0}
        return call(ripples, BOX[:1] * variables, args=tuple(map(np.array, args)), **options)

    first = solve(3)
    caches.clear_code_caches()
    empty = caches._count_mappings()
    solve(4)
    one_shape = caches._count_mappings() - empty
    limit = tmp_path / "limit"
    limit.write_text(str(empty + 8 * one_shape))
    monkeypatch.setattr(caches, "_MAPPING_LIMIT", limit)
    monkeypatch.setattr(caches, "_mappings_after_clearing", empty)
    for variables in range(10, 20):
        solve(variables)
    assert caches._count_mappings() < empty + 8 * one_shape
    assert_identical(solve(3), first)


@pytest.mark.parametrize("host", [False, True])
def test_a_call_that_has_to_make_room_keeps_its_own_code(monkeypatch, host):
    def solve():
        options = {"method": METHODS["swarm"], "max_evals": 40, "seed": 0, "host": host}
        return jswarm.minimize(ripples, BOX[:1] * 9, **options)

    with monkeypatch.context() as crowded:
        crowded.setattr(caches, "_count_mappings", lambda: 2**40)
        crowded.setattr(caches, "_mappings_after_clearing", 0)
        solve()
        assert caches._mappings_after_clearing
    with counting_compilations() as compiled:
        solve()
    assert compiled == []
