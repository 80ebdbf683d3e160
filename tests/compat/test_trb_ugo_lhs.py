"""Scripts for `galahad.trb`, `ugo` and `lhs`, run on ours and on the real ones."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jswarm.compat.galahad import lhs, trb, ugo
from tests.multistart.example import TRB, example, gradient, hessian
from tests.support import slow


@pytest.fixture
def real(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda ours: pytest.importorskip("galahad." + ours.__name__.rpartition(".")[2])


def finished(package, solve):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = solve()
    inform = package.information()
    package.terminate()
    assert [warning.category for warning in caught] == [RuntimeWarning] * (inform["status"] < 0)
    return found, inform


def descend(package, lower=(-np.inf, -np.inf, 0.0), **changes):
    """The example of TRB's manual."""
    options = package.initialize() | changes
    rows, columns = np.array([0, 1, 2, 2, 2]), np.array([0, 1, 0, 1, 2])
    package.load(3, "coordinate", 5, rows, columns, None, options=options)
    functions = (
        lambda x: example(x, *TRB),
        lambda x: gradient(x, *TRB),
        lambda x: hessian(x, *TRB)[rows, columns],
    )
    bounds = np.array(lower), np.full(3, 1.1)
    return finished(package, lambda: package.solve(3, 5, *bounds, np.ones(3), *functions))


def wave(x):
    assert type(x) is float
    c, s = np.cos(10 * x), np.sin(10 * x)
    return x * x * c, 2 * x * c - 10 * x * x * s, (2 - 100 * x * x) * c - 40 * x * s


def search(package, ends=(-1, 2), **changes):
    package.load(*ends, options=package.initialize() | changes)
    return finished(package, lambda: package.solve(wave))


def test_the_example_of_trb():
    (x, g), inform = descend(trb)
    assert (inform["obj"], *x) == pytest.approx((-0.758966, -3.724693, 0, 0), abs=1e-6)
    assert g == pytest.approx(gradient(x, *TRB))
    assert [inform[key] for key in ("status", "iter", "f_eval", "n_free")] == [0, 5, 6, 2]


@pytest.mark.parametrize(
    "changes",
    [
        *({}, {"lower": (-2.0, 0.5, 0.0)}, {"initial_radius": 0.1}, slow({"model": 1})),
        *({"maxit": 2}, {"maxit": -1}, {"obj_unbounded": 5.0}),
    ],
    ids=str,
)
def test_trb_beside_the_real_one(real, changes):
    ((x, _), ours), ((y, _), theirs) = (descend(p, **changes) for p in (trb, real(trb)))
    assert ours["status"] == theirs["status"]
    assert (ours["h_eval"] > 0) == (theirs["h_eval"] > 0) or ours["status"] < 0
    if ours["status"] == 0:
        assert x == pytest.approx(y, abs=1e-4)
        assert ours["f_eval"] <= theirs["f_eval"] + 2
    assert {key for key in theirs if not key.endswith("_inform")} <= set(ours)
    assert set(theirs["time"]) == set(ours["time"])


@pytest.mark.slow
def test_trb_stays_in_its_valley_with_one_variable():
    trb.initialize()
    trb.load(1, "dense", 1, None, None, None, {"initial_radius": 0.5})
    parts = (lambda x, i=i: wave(float(x.item()))[i] for i in range(3))
    x, g = trb.solve(1, 1, [-1], [2], [0.9], *parts)
    assert (*x, *g) == pytest.approx([0.963, 0], abs=1e-3)


def test_the_example_of_ugo():
    found, inform = search(ugo)
    assert found[:2] == pytest.approx((1.583361, -2.487269), abs=1e-6)
    assert (found[1:], inform["status"], inform["f_eval"]) == (wave(found[0]), 0, 20)


@pytest.mark.parametrize(
    "changes",
    [
        *({}, {"ends": (-3, 0.5)}, {"ends": (1, 1)}, {"ends": (3, 2)}, {"maxit": 4}),
        *({"obj_sufficient": -0.5}, {"reliability_parameter": 0.9, "initial_points": 1}),
    ],
    ids=str,
)
def test_ugo_beside_the_real_one(real, changes):
    (x, ours), (y, theirs) = (search(p, **changes) for p in (ugo, real(ugo)))
    assert (ours["status"], set(ours)) == (theirs["status"], set(theirs))
    assert abs(ours["f_eval"] - theirs["f_eval"]) <= 3
    if ours["status"] != -4:
        assert x[:2] == pytest.approx(y[:2], abs=1e-6)


@pytest.mark.parametrize("ours", [trb, ugo, lhs])
def test_the_real_functions_and_defaults(real, ours):
    def defaults(package):
        options = package.initialize()
        options = options[0] if ours is lhs else options
        return {
            key: value.strip() if isinstance(value, str) else isinstance(value, dict) or value
            for key, value in options.items()
        }

    assert defaults(ours) == defaults(real(ours))
    assert {name for name in dir(real(ours)) if name[0] != "_"} <= set(ours.__all__)


def test_housekeeping_acts_without_bgo(tmp_path, capsys):
    inform = search(ugo, print_level=1, prefix='"> "', alive_file=str(tmp_path / "alive"))[1]
    assert capsys.readouterr().out.startswith("> ")
    assert (inform["status"], (tmp_path / "alive").exists()) == (0, True)
    assert descend(trb, clock_time_limit=0.0)[1]["status"] == -19
    with pytest.warns(UserWarning, match="trs_options'] has no effect"):
        descend(trb, trs_options={"print_level": 1})


def test_lhs_spreads_its_points_better_than_chance():
    options, inform = lhs.initialize()
    seed, generator, ours, chance = 1, np.random.default_rng(0), [], []
    for _ in range(20):
        design, seed = lhs.ihs(2, 12, seed, options)
        assert np.sort(design, axis=0).T.tolist() == [list(range(1, 13))] * 2
        ours.append(pdist(design).min())
        chance.append(pdist(np.stack([generator.permutation(12) for _ in "xy"], 1)).min())
    assert np.mean(ours) > 1.2 * np.mean(chance)
    assert inform["status"] == lhs.information()["status"] == 0
    np.testing.assert_array_equal(lhs.ihs(2, 12, 5)[0], lhs.ihs(2, 12, 5)[0])
    with pytest.raises(ValueError, match="too large a design"):
        lhs.ihs(10, 10**6, 1)
