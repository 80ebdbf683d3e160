"""MCS through the public interface. All runs share a few compiled shapes."""

import dataclasses

import jax
import numpy as np
import pytest

import jswarm
from jswarm import MCS, Each, Status
from jswarm.problems import PROBLEMS, peaks
from tests.support import ROOT, assert_identical, sphere

BOX, MINIMUM = PROBLEMS["peaks"].bounds, PROBLEMS["peaks"].minimum
ROW = [-3, 0, 3]


def solve(method=None, bounds=BOX, **options):
    return jswarm.minimize(peaks, bounds, method=method or MCS(), **{"host": True} | options)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"initialization": "boundry"}, "did you mean 'boundary'"),
        ({"initialization": 3}, "initialization=3 must be one of"),
        ({"initialization": ROW}, r"initialization\[0\]=-3 must be a list"),
        ({"initialization": [ROW]}, "1 rows for 2 variables"),
        ({"initialization": [ROW, [0, 1]]}, r"x\[1\], is too short"),
        ({"initialization": [ROW, [0, np.nan, 1, 2]]}, "holds NaN"),
        ({"initialization": [ROW, [0, 2, 1]]}, "not in ascending order"),
        ({"initialization": [ROW, [0, 1, 1]]}, "repeats a value"),
        ({"initialization": [ROW, [-4, 1, 2]]}, "below the lower bound"),
        ({"initialization": [ROW, [0, 1, 4]]}, "above the upper bound"),
        ({"initialization": "random", "max_list_size": 2}, "max_list_size=2 .* at least 3"),
        ({"max_list_size": 5}, "no effect without initialization='random'"),
        ({"max_level": 4}, "max_level=4 .* at least 5"),
        ({"max_static_sweeps": 0}, "max_static_sweeps=0"),
        ({"local": "quadratik"}, "did you mean 'quadratic'"),
        ({"local_iterations": 0}, "local_iterations=0"),
        ({"local": None, "local_tolerance": 1e-3}, "no effect with local=None"),
        ({"target_tolerance": -1}, "target_tolerance=-1"),
        ({"infinite_bound": 10}, "infinite_bound=10 .* above 1000"),
        ({"infinite_bound": 1e200}, "too large for float64"),
    ],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        solve(MCS(**options))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"constraints": jswarm.Constraint(sphere, upper=1)}, "no other constraints; use method="),
        ({"integrality": [True, False]}, "no integer variables.*use method="),
        ({"noisy": True, "max_evals": 99}, r"MCS\(local=None\)"),
        ({"jac": np.negative}, "jac would never be called"),
    ],
)
def test_other_problems_are_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve(**options)


def test_find_feasible_is_refused():
    with pytest.raises(ValueError, match="cannot serve find_feasible"):
        jswarm.find_feasible(jswarm.Constraint(sphere, upper=1), BOX, method="mcs")


def test_the_default_budget_counts_free_variables():
    result = solve(bounds=[(-3, 3), (1, 1)], target=-99, method=MCS(max_level=99))
    assert (result.nfev, result.status) == (100, Status.MAX_EVALS)


@pytest.mark.parametrize("option", [{"target_tolerance": 0.1}, {"target_safeguard": 0.7}])
def test_a_target_is_reached_within_its_tolerance(option):
    assert solve(target=-7).status == Status.MAX_EVALS
    result = solve(MCS(**option), target=-7)
    assert (result.status, result.success) == (Status.TARGET_REACHED, True)
    assert -7 < result.fun <= -6.3


def test_maximize_reports_in_the_users_sign():
    result = jswarm.maximize(peaks, BOX, method="mcs", host=True)
    assert result.fun == pytest.approx(8.10621, abs=1e-5)
    for part in ("basket", "leaves"):
        assert result.info[part]["fun"] == pytest.approx(peaks(result.info[part]["x"].T))


def test_a_callback_sees_each_box():
    seen = []
    result = solve(callback=lambda so_far: seen.append(so_far.info))
    assert len(seen) == result.nit
    assert set(seen[0]) == set(result.info) - {"leaves"}
    assert [len(seen[i]["basket"]["fun"]) for i in (0, -1)] == [0, 2]
    # Level 2 begins with the larger golden section of [0, 3] alone, as peaks is lower at (3, 0).
    assert seen[0]["box"]["lower"] == pytest.approx([3 - 1.5 * (5**0.5 - 1), -3])
    assert seen[0]["box"]["upper"] == pytest.approx([3, 3])


def test_a_reported_list_can_be_given_back():
    first = solve(MCS(initialization="line-search"), max_evals=80).info["initial_list"]
    again = solve(MCS(initialization=first), max_evals=80).info["initial_list"]
    np.testing.assert_array_equal(again, first)


def test_a_resumed_run_may_raise_its_static_limit(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "seed": 0}
    assert solve(MCS(max_static_sweeps=1), **options).status == Status.NO_IMPROVEMENT
    assert_identical(solve(**options), solve(seed=0))


@pytest.mark.slow
def test_a_gradient_minimizer_needs_fewer_evaluations():
    result = solve(MCS(local="bfgs"), host=False)
    assert result.fun == pytest.approx(MINIMUM, abs=1e-9)
    assert result.info["basket"]["fun"][:2] == pytest.approx([-3.04985, MINIMUM], abs=1e-5)
    assert 0 < result.njev <= result.info["local_evals"] < result.nfev < solve().nfev


@pytest.mark.slow
def test_options_and_bounds_can_be_swept():
    levels, uppers = [20, 9, 4, 20], [3.0, 4.0, 3.0, 2.0]
    method = MCS(initialization=[ROW, ROW], max_level=20)
    swept = dataclasses.replace(method, max_level=Each(levels))
    results = jswarm.sweep(peaks, [(-3, Each(uppers)), (-3, 3)], method=swept)
    assert list(results.status[2:]) == [Status.INVALID_INPUT] * 2
    for row in (0, 1):
        alone = solve(
            dataclasses.replace(method, max_level=levels[row]), [(-3, uppers[row]), (-3, 3)]
        )
        assert results.info["boxes"][row] == alone.info["boxes"]
        assert results.fun[row] == pytest.approx(alone.fun)


@pytest.mark.parametrize("name", ["peaks", "shekel7", "hartman6", "shubert", "branin"])
def test_the_problems_can_be_traced(name):
    x = jax.ShapeDtypeStruct((len(PROBLEMS[name].bounds),), float)
    assert jax.eval_shape(jax.grad(PROBLEMS[name].fun), x).shape == x.shape


def test_every_option_and_entry_of_info_is_documented():
    text = (ROOT / "docs" / "mcs.md").read_text(encoding="utf-8")
    names = [field.name for field in dataclasses.fields(MCS)] + [*solve(max_evals=9).info]
    assert [name for name in names if f"`{name}`" not in text] == []
