"""Bringing back MCS's tree from its journal."""

import numpy as np
import pytest

import jswarm
from jswarm import Status
from jswarm.drivers.coroutine import CoroutineRunner
from jswarm.formats import archive
from tests.support import BOX, METHODS, Logged, assert_identical, ripples


def solve(path=None, fun=ripples, **options):
    options = {"method": METHODS["mcs"], "max_evals": 200, "host": True, "seed": 0} | options
    return jswarm.minimize(fun, BOX, checkpoint=path, **options)


@pytest.mark.parametrize("moment", [3, 40, 77])
def test_ctrl_c_inside_the_coroutine_loses_nothing(tmp_path, monkeypatch, moment):
    post, posts, fun = CoroutineRunner._post, iter(range(1000)), Logged(ripples)

    def interrupted(*arguments):
        if next(posts) == moment:
            raise KeyboardInterrupt
        post(*arguments)

    monkeypatch.setattr(CoroutineRunner, "_post", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(tmp_path / "run", fun)
    assert (caught.value.result.nfev, caught.value.result.fun) == (fun.calls, fun.values.min())
    assert_identical(solve(tmp_path / "run", fun), solve())
    assert fun.calls == 200 + 2


def test_a_raised_limit_goes_on_as_if_it_had_been_given_at_first(tmp_path):
    short, long = (jswarm.MCS(max_static_sweeps=sweeps) for sweeps in (1, 4))
    first = solve(tmp_path / "run", method=short, max_evals=1000)
    second = solve(tmp_path / "run", method=long, max_evals=1000)
    assert (first.status, second.nfev > first.nfev) == (Status.NO_IMPROVEMENT, True)
    assert_identical(second, solve(method=long, max_evals=1000))


def test_a_journal_from_elsewhere_is_followed_as_far_as_it_fits(tmp_path):
    path = tmp_path / "run"
    first = solve(path, callback=lambda so_far: so_far.nfev > 100)
    content = archive.read(path)
    content["journal"][60, 0] += 1e-3
    archive.write(path, content)
    fun = Logged(ripples)
    with pytest.warns(RuntimeWarning, match="departs from its checkpoint after (59|60) points"):
        result = solve(path, fun)
    assert (result.nfev, fun.calls) == (200, 200 - first.nfev + 2)
    assert result.fun == ripples(result.x) <= first.fun
    assert_identical(solve(path), result)


def test_trees_that_advance_together_equal_each_one_alone():
    shifts = np.linspace(-3, 3, 5)
    options = {"method": METHODS["mcs"], "max_evals": 150}
    swept = jswarm.sweep(ripples, BOX, args=(shifts,), chunk_size=2, memories=True, **options)
    for index, shift in enumerate(shifts):
        alone = jswarm.minimize(ripples, BOX, args=(shift,), **options)
        np.testing.assert_allclose(swept.x[index], alone.x, atol=1e-6)
        assert swept.info["sweeps"][index] == pytest.approx(alone.info["sweeps"], abs=1)
