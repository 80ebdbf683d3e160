"""What the population searches find and when they stop, on one objective of four variables."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm
from jswarm import Auto, Status
from jswarm.methods.auto.schedule import Shares
from tests.support import ripples

OPTIMUM = np.array([1.7, -2.3, 0.6, 3.1])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
BOX = np.array([(-5.0, 5.0)] * 4)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def rotated(x):
    return ROTATION @ (x - OPTIMUM)


FUNCTIONS = {
    "parabola": lambda x: ((x - OPTIMUM) ** 2).sum(),
    "ripples": lambda x: ripples(x, OPTIMUM),
    "kinks": lambda x: 100.0 ** np.linspace(0, 1, 4) @ jnp.abs(rotated(x)),
    "steps": lambda x: (jnp.round(10 * rotated(x)) ** 2).sum(),
    "himmelblau": himmelblau,
    "tilted wells": lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0],
    "unused": lambda x: ((x - OPTIMUM)[:3] ** 2).sum(),
    "constant": lambda x: 0 * x[0],
    "far": lambda x: jnp.log1p(((x - 1e3 * OPTIMUM) ** 2).sum()),
}


@pytest.fixture(autouse=True)
def fused_from_the_start(monkeypatch):
    """With no swarm of descents before them. The runs are many, and repay the compiled loop."""
    monkeypatch.setattr("jswarm.drivers.loop.settings_of", lambda *_: None)
    monkeypatch.setattr("jswarm.drivers.compiled.STEPPED_EVALS", 0)


def objective(x, index, scale, offset, units):
    return scale * jax.lax.switch(index, list(FUNCTIONS.values()), x / units) + offset


def solve(name, bounds=BOX, scale=1.0, offset=0.0, units=(1.0,) * 4, seed=0, **options):
    args = (list(FUNCTIONS).index(name), scale, offset, np.array(units))
    bounds = np.array(bounds) * np.array(units)[:, None]
    options = {"method": Auto(), "seed": seed} | options
    return jswarm.minimize(objective, bounds, args=args, **options)


@dataclasses.dataclass(frozen=True)
class Only(Auto):
    """The method with one kind of global search."""

    kind: str = ""

    def _fit(self, spec, problem):
        algorithm, settings = super()._fit(spec, problem)
        shares = np.array([name == self.kind for name in Shares._fields], spec.dtype)
        return algorithm, settings._replace(shares=shares)


def test_a_parabola_takes_a_few_hundred_evaluations():
    for seed in range(10):
        result = solve("parabola", seed=seed)
        assert result.x == pytest.approx(OPTIMUM, abs=1e-9)
        assert result.status == Status.CONVERGED
        assert result.nfev < 500
        assert result.info["n_minima"] == 1


@pytest.mark.parametrize("name", ["ripples", "kinks", "steps"])
def test_hard_functions_are_solved_with_no_options(name):
    for seed in range(3):
        assert solve(name, seed=seed).fun < 1e-5


@pytest.mark.parametrize(
    ("kind", "name", "budget"),
    [("scan", "ripples", 1500), ("evolve", "ripples", 8000), ("refine", "kinks", 8000)],
)
def test_each_search_solves_what_descents_alone_do_not(kind, name, budget):
    def successes(method):
        options = {"method": method, "max_evals": budget, "target": 1e-11}
        return sum(solve(name, seed=seed, **options).success for seed in range(4))

    assert successes(Only(kind=kind)) == 4
    assert successes(Only(kind="sample")) <= 1


def test_the_units_of_f_and_x_change_nothing():
    # Powers of two scale without rounding, so the whole run must be the same.
    units = 2.0 ** np.array([-20, 0, 7, 30])
    plain = solve("ripples", max_evals=6000)
    scaled = solve("ripples", scale=2.0**-60, units=units, max_evals=6000)
    assert (scaled.nit, scaled.njev) == (plain.nit, plain.njev)
    np.testing.assert_array_equal(scaled.x / units, plain.x)


@pytest.mark.parametrize("offset", [-1e6, 1e6])
def test_an_offset_costs_only_its_rounding(offset):
    assert solve("parabola", offset=offset).nfev < 500
    assert solve("ripples", offset=offset).x == pytest.approx(OPTIMUM, abs=1e-4)


@pytest.mark.parametrize("budget", [30, 500, 7001])
def test_a_budget_is_used_up(budget):
    result = solve("parabola", max_evals=budget)
    assert (result.nfev, result.status) == (budget, Status.MAX_EVALS)
    assert result.fun < 1e-15


def test_agreement_ends_a_run_early_and_more_of_it_takes_longer():
    short, long = (solve("parabola", max_evals=10**6, method=Auto(agreement=n)) for n in (1, 8))
    assert short.status == long.status == Status.CONVERGED
    assert (short.info["searches"], long.info["searches"]) == (2, 16)


def test_a_target_out_of_reach_is_sought_up_to_the_cap():
    result = solve("parabola", target=-1.0)
    assert (result.success, result.status) == (False, Status.MAX_EVALS)
    assert 59_900 < result.nfev <= 60_000


def test_samples_of_a_plateau_are_not_taken_for_agreement():
    result = solve("constant")
    assert result.status == Status.CONVERGED
    assert result.nfev > 4 * solve("parabola").nfev


def test_a_variable_without_effect_is_a_reason_to_look_further():
    result = solve("unused")
    assert (result.status, result.fun < 1e-20) == (Status.CONVERGED, True)
    assert result.nfev > 4 * solve("parabola").nfev


@pytest.mark.slow
def test_a_sweep_s_rows_are_the_results_of_minimize():
    names, box = ["parabola", "tilted wells", "ripples"], BOX.tolist()
    index = np.array([list(FUNCTIONS).index(name) for name in names])
    options = {"in_axes": (0, None, None, None), "seed": 3, "max_evals": 2500}
    rows = jswarm.sweep(objective, box, args=(index, 1.0, 0.0, np.ones(4)), **options)
    for row, name in enumerate(names):
        alone = solve(name, seed=rows.seed[row], max_evals=2500)
        assert (rows.nfev[row], rows.status[row]) == (alone.nfev, alone.status)
        assert rows.info["searches"][row] == alone.info["searches"]
        assert rows.x[row] == pytest.approx(alone.x, abs=1e-9)


def test_all_four_of_himmelblau_s_minima_are_listed():
    result = solve("himmelblau", [(-5, 5), (-5, 5), (0, 0), (0, 0)], max_evals=20_000)
    assert result.info["n_minima"] == 4
    found = sorted(result.info["minima"]["x"][:4, :2].tolist())
    known = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    np.testing.assert_allclose(found, known, atol=2e-6)
    assert np.isnan(result.info["minima"]["fun"][4:]).all()


def test_minima_are_listed_best_first_in_the_user_s_sign():
    # The box is wide, so that the best of a sample often lies in the shallower well.
    wells = np.sort(np.roots([4, 0, -4, 0.3]))[[0, 2]]
    args = (list(FUNCTIONS).index("tilted wells"), -1.0, 0.0, np.ones(4))
    bounds = [(-30, 30), (0, 0), (0, 0), (0, 0)]
    result = jswarm.maximize(objective, bounds, args=args, method="auto", seed=0, max_evals=3000)
    minima = result.info["minima"]
    assert minima["x"][:2, 0] == pytest.approx(wells, abs=1e-6)
    assert minima["fun"][:2] == pytest.approx(-((wells**2 - 1) ** 2) - 0.3 * wells)
    assert minima["hits"][0] > minima["hits"][1] > 0


def test_an_optimum_far_out_in_an_unbounded_space():
    bounds = [(0, np.inf), (-np.inf, 0), (-np.inf, np.inf), (-np.inf, np.inf)]
    assert solve("far", bounds).x == pytest.approx(1e3 * OPTIMUM, abs=1e-5)


def test_a_placed_particle_is_evaluated_and_polished():
    def hint(result):
        if result.nit == 1:
            return np.vstack([OPTIMUM + 0.01, result.info["particles"][1:]])

    assert solve("ripples", max_evals=300).fun > 0.5
    assert solve("ripples", max_evals=300, callback=hint).fun < 1e-12


def test_a_finished_run_goes_on_when_its_budget_is_raised(tmp_path):
    path = tmp_path / "run.npz"
    assert solve("kinks", max_evals=100, checkpoint=path).fun > 1e-3
    result = solve("kinks", max_evals=12_000, checkpoint=path)
    assert result.nfev == 12_000
    assert result.fun < 1e-8
