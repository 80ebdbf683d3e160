import numpy as np
import pytest

import jswarm
from jswarm.runtime import caches
from tests.support import BOX, METHODS, assert_identical, ripples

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
    limit.write_text(str(empty + 3 * one_shape))
    monkeypatch.setattr(caches, "_MAPPING_LIMIT", limit)
    monkeypatch.setattr(caches, "_mappings_when_empty", empty)
    for variables in (5, 6, 7, 8):
        solve(variables)
    assert caches._count_mappings() < empty + 3 * one_shape
    assert_identical(solve(3), first)
