"""What a run finds and when it stops, over many seeds, on functions of four variables.

In host mode the population searches make the whole run. A traced one begins with the descents.
"""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import jswarm
from jswarm import Auto, Status
from jswarm.methods.auto.schedule import Allowances
from tests.support import ripples

OPTIMUM = np.array([1.7, -2.3, 0.6, 3.1])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
BOX = np.array([(-5.0, 5.0)] * 4)
SEEDS = range(4)
BOTH_MODES = pytest.mark.parametrize("host", [True, False])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def rotated(x):
    return ROTATION @ (x - OPTIMUM)


FUNCTIONS = {
    "parabola": lambda x: ((x - OPTIMUM) ** 2).sum(),
    "ripples": lambda x: ripples(x, OPTIMUM),
    "kinks": lambda x: 100.0 ** np.linspace(0, 1, 4) @ abs(rotated(x)),
    "steps": lambda x: ((10 * rotated(x)).round() ** 2).sum(),
    "himmelblau": himmelblau,
    "tilted wells": lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0],
    "unused": lambda x: ((x - OPTIMUM)[:3] ** 2).sum(),
    "constant": lambda x: 0 * x[0],
    "far": lambda x: x.__array_namespace__().log1p(((x - 1e3 * OPTIMUM) ** 2).sum()),
}


def objective(x, index, scale, offset, units):
    functions = list(FUNCTIONS.values())
    if isinstance(x, np.ndarray):
        return scale * functions[index](x / units) + offset
    return scale * jax.lax.switch(index, functions, x / units) + offset


def solve(name, seed, bounds=BOX, scale=1.0, offset=0.0, units=(1.0,) * 4, **options):
    args = (list(FUNCTIONS).index(name), scale, offset, np.array(units))
    bounds = np.array(bounds) * np.array(units)[:, None]
    return jswarm.minimize(objective, bounds, args=args, seed=seed, **{"host": True} | options)


def runs(name, **options):
    return [solve(name, seed, **options) for seed in SEEDS]


@dataclasses.dataclass(frozen=True)
class Only(Auto):
    """The method with one kind of global search."""

    kind: str = ""

    def _fit(self, spec, problem):
        algorithm, settings = super()._fit(spec, problem)
        shares = np.array([name == self.kind for name in Allowances._fields], spec.dtype)
        return algorithm, settings._replace(allowances=shares)


def test_a_parabola_takes_a_few_hundred_evaluations():
    for result in runs("parabola"):
        assert result.x == pytest.approx(OPTIMUM, abs=1e-7)
        assert (result.status, result.info["n_minima"]) == (Status.CONVERGED, 1)
        assert result.nfev < 700


def test_a_function_that_works_in_float32_is_solved_by_a_descent():
    def valley(x):
        return optimize.rosen(x.astype(np.float32))

    for seed in SEEDS:
        result = jswarm.minimize(valley, BOX, host=True, seed=seed, max_evals=2000)
        assert result.x == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["ripples", "kinks", "steps"])
def test_hard_functions_are_solved_before_searches_agree(name, host):
    for result in runs(name, host=host, method=Auto(agreement=3), target=1e-5):
        assert result.status == Status.TARGET_REACHED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "budget"),
    [("scan", "ripples", 2000), ("evolve", "ripples", 8000), ("refine", "kinks", 8000)],
)
def test_each_search_solves_what_descents_alone_do_not(kind, name, budget):
    found = runs(name, method=Only(kind=kind), max_evals=budget, target=1e-11)
    assert sum(run.success for run in found) >= len(SEEDS) - 1
    alone = runs(name, method=Only(kind="sample"), max_evals=budget, target=1e-11)
    assert sum(run.success for run in alone) <= 1


@BOTH_MODES
def test_the_units_of_f_and_x_change_nothing(host):
    # Powers of two scale without rounding, so the whole run must be the same.
    units, options = 2.0 ** np.array([-20, 0, 7, 30]), {"max_evals": 1500, "host": host}
    for seed in SEEDS[:2]:
        plain = solve("ripples", seed, **options)
        scaled = solve("ripples", seed, scale=2.0**-60, units=units, **options)
        assert (scaled.nit, scaled.njev) == (plain.nit, plain.njev)
        np.testing.assert_array_equal(scaled.x / units, plain.x)


@BOTH_MODES
@pytest.mark.parametrize("offset", [-1e6, 1e6])
def test_an_offset_costs_only_its_rounding(offset, host):
    for plain, moved in zip(
        *(runs("parabola", offset=c, host=host) for c in (0.0, offset)), strict=True
    ):
        assert moved.x == pytest.approx(OPTIMUM, abs=1e-4)
        assert moved.nfev < 1.5 * plain.nfev
    for result in runs("ripples", offset=offset, host=host, target=offset + 1e-7):
        assert result.x == pytest.approx(OPTIMUM, abs=1e-4)


@pytest.mark.parametrize(("budget", "host"), [(30, False), (500, False), (60, True), (1501, True)])
def test_a_budget_is_used_up(budget, host):
    for result in runs("parabola", max_evals=budget, host=host):
        assert (result.nfev, result.status) == (budget, Status.MAX_EVALS)
        assert result.fun < 1e-10


def test_agreement_ends_a_run_early_and_more_of_it_takes_longer():
    for agreement, searches in ((1, 2), (8, 16)):
        for result in runs("parabola", max_evals=10**6, method=Auto(agreement=agreement)):
            assert (result.status, result.info["searches"]) == (Status.CONVERGED, searches)


@pytest.mark.slow
def test_a_target_out_of_reach_is_sought_up_to_the_cap():
    result = solve("parabola", 0, target=-1.0)
    assert (result.success, result.status) == (False, Status.MAX_EVALS)
    assert 59_900 < result.nfev <= 60_000


@pytest.mark.parametrize("name", ["constant", pytest.param("unused", marks=pytest.mark.slow)])
def test_a_variable_without_effect_is_a_reason_to_look_further(name):
    usual = solve("parabola", 0).nfev
    for result in (solve(name, seed) for seed in SEEDS[:2]):
        assert (result.status, result.fun < 1e-20) == (Status.CONVERGED, True)
        assert result.nfev > 4 * usual


def test_a_rate_whose_range_is_nearly_all_plateau_is_found_on_the_host():
    times = np.linspace(0, 5, 30)

    def misfit(x):
        return ((x[0] * np.exp(-x[1] * times) + x[2] - 3 * np.exp(-0.7 * times) - 0.5) ** 2).sum()

    # The target only saves time: a run that agrees on the plateau still ends there.
    options = {"method": Auto(agreement=3), "target": 1e-8, "host": True}
    for seed in range(12):
        result = jswarm.minimize(misfit, [(0, 10), (0, 1e7), (0, 10)], seed=seed, **options)
        assert result.x == pytest.approx([3, 0.7, 0.5], abs=1e-3)


@pytest.mark.slow
def test_a_sweep_s_rows_are_the_results_of_minimize():
    names, box = ["parabola", "tilted wells", "steps"], BOX.tolist()
    index = np.array([list(FUNCTIONS).index(name) for name in names])
    options = {"in_axes": (0, None, None, None), "seed": 3, "max_evals": 8000}
    rows = jswarm.sweep(objective, box, args=(index, 1.0, 0.0, np.ones(4)), **options)
    for row, name in enumerate(names):
        alone = solve(name, rows.seed[row], max_evals=8000, host=False)
        assert (rows.nfev[row], rows.status[row]) == (alone.nfev, alone.status)
        assert rows.info["searches"][row] == alone.info["searches"]
        assert rows.x[row] == pytest.approx(alone.x, abs=1e-9)


@BOTH_MODES
def test_all_four_of_himmelblau_s_minima_are_listed(host):
    known = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    bounds = [(-5, 5), (-5, 5), (0, 0), (0, 0)]
    for result in runs("himmelblau", bounds=bounds, method=Auto(agreement=10), host=host):
        assert result.info["n_minima"] == 4
        found = sorted(result.info["minima"]["x"][:4, :2].tolist())
        np.testing.assert_allclose(found, known, atol=1e-5)
        assert np.isnan(result.info["minima"]["fun"][4:]).all()


@BOTH_MODES
def test_minima_are_listed_best_first_in_the_user_s_sign(host):
    # The box is wide, so that the best of a sample often lies in the shallower well.
    wells = np.sort(np.roots([4, 0, -4, 0.3]))[[0, 2]]
    args = (list(FUNCTIONS).index("tilted wells"), -1.0, 0.0, np.ones(4))
    bounds, options = (
        [(-30, 30), (0, 0), (0, 0), (0, 0)],
        {"method": Auto(agreement=10 if host else 40), "host": host},
    )
    for seed in SEEDS:
        minima = jswarm.maximize(objective, bounds, args=args, seed=seed, **options).info["minima"]
        assert minima["x"][:2, 0] == pytest.approx(wells, abs=1e-5)
        assert minima["fun"][:2] == pytest.approx(-((wells**2 - 1) ** 2) - 0.3 * wells)
        assert (minima["hits"][:2] > 0).all()


@BOTH_MODES
def test_an_optimum_far_out_in_an_unbounded_space(host):
    bounds = [(0, np.inf), (-np.inf, 0), (-np.inf, np.inf), (-np.inf, np.inf)]
    for result in runs("far", bounds=bounds, host=host):
        assert result.x == pytest.approx(1e3 * OPTIMUM, abs=1e-4)


@BOTH_MODES
def test_a_placed_particle_is_evaluated_and_polished(host):
    def hint(result):
        if result.nit == 1:
            return np.vstack([OPTIMUM + 0.01, result.info["particles"][1:]])

    options = {"max_evals": 300, "host": host}
    assert np.median([run.fun for run in runs("ripples", **options)]) > 0.5
    assert max(run.fun for run in runs("ripples", callback=hint, **options)) < 1e-10


def test_a_finished_run_goes_on_when_its_budget_is_raised(tmp_path):
    for seed in SEEDS[:2]:
        path = tmp_path / f"{seed}.npz"
        assert solve("kinks", seed, max_evals=100, checkpoint=path).fun > 1e-3
        result = solve("kinks", seed, max_evals=8000, target=1e-8, checkpoint=path)
        assert result.status == Status.TARGET_REACHED
