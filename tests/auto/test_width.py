"""Searches that share each batch. The tests of one mode share a compilation."""

import jax
import numpy as np
import pytest

import jswarm
from jswarm import Auto, Constraint, Status
from tests.support import Logged, assert_identical, ripples

BOX = [(-5, 5)] * 3
WIDE = Auto(width=32)
FACTOR = np.diag([1, 30, 1000]) @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def valley(x):
    return 100 + (((x - 1.7) @ FACTOR.T) ** 2).sum(axis=-1)


def batches(fun, **options):
    solver, asked = jswarm.Solver(BOX, **{"method": WIDE, "seed": 0} | options), []
    while not solver.done:
        asked.append(solver.ask())
        solver.tell(fun(asked[-1]))
    return solver.result(), asked


@pytest.mark.slow
def test_every_batch_is_full_through_all_kinds_of_search():
    result, asked = batches(ripples, max_evals=32 * 500)
    assert {len(points) for points in asked} == {32}
    assert np.abs(asked).max() <= 5
    assert result.fun == ripples(np.concatenate(asked)).min() < 1e-12


@pytest.mark.slow
def test_a_narrow_valley_takes_fewer_rounds_than_at_width_one_and_ends_at_rounding():
    def rounds(method):
        result, asked = batches(valley, method=method, target=100 + 1e-11)
        assert result.status == Status.TARGET_REACHED
        assert result.nfev < 1200
        return sum(-(-len(points) // 32) for points in asked)

    assert rounds(WIDE) < rounds(Auto())


def test_results_depend_neither_on_workers_nor_on_an_interruption(tmp_path):
    options = {"method": WIDE, "seed": 0, "max_evals": 1500, "host": True}
    whole = jswarm.minimize(ripples, BOX, **options)
    assert_identical(whole, batches(ripples, max_evals=1500)[0])
    assert_identical(whole, jswarm.minimize(ripples, BOX, workers=map, **options))
    options["checkpoint"] = tmp_path / "run.npz"
    assert jswarm.minimize(ripples, BOX, callback=lambda r: r.nfev > 500, **options).nfev < 600
    assert_identical(whole, jswarm.minimize(ripples, BOX, **options))


def test_failures_are_passed_over_and_agreement_ends_the_run():
    result, _ = batches(lambda x: np.where(x[:, 0] < 0, np.nan, valley(x)))
    assert (result.status, result.n_failed > 0) == (Status.CONVERGED, True)
    assert result.x == pytest.approx(1.7, abs=1e-5)
    assert batches(lambda x: np.nan * x[:, 0])[0].status == Status.NO_FINITE_VALUE


@pytest.mark.slow
def test_exact_gradients_settle_a_valley_in_a_few_dozen_steps_under_jit():
    result = jax.jit(lambda: jswarm.minimize(valley, BOX, method=Auto(width=600), seed=0))()
    assert (result.status, result.nit < 80) == (Status.CONVERGED, True)
    assert result.x == pytest.approx(1.7, abs=1e-6)


@pytest.mark.slow
def test_constraints_an_integer_and_x0_with_more_differences_than_the_width():
    fun = Logged(lambda x: ((x - 1.7) ** 2).sum())
    options = {"integrality": [1, 0, 0], "x0": [4, 4, 4], "host": True, "max_evals": 600, "seed": 0}
    limit = Constraint(lambda x: x[1] + x[2], upper=1)
    result = jswarm.minimize(fun, BOX, constraints=limit, method=Auto(width=3), **options)
    assert fun.points[0].tolist() == [4, 4, 4]
    assert result.x == pytest.approx([2, 0.5, 0.5], abs=1e-4)


@pytest.mark.slow
def test_noise_is_averaged():
    rng = np.random.default_rng(0)

    def noisy(x):
        return ((x - 1.7) ** 2).sum(axis=1) + 0.1 * rng.normal(size=len(x))

    assert batches(noisy, noisy=True, max_evals=4000)[0].x == pytest.approx(1.7, abs=0.2)
