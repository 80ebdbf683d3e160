"""Checkpoints outlive the release that wrote them."""

import json
import warnings

import numpy as np
import pytest

import jswarm
from jswarm import Status
from jswarm.formats import archive
from jswarm.storage import upgrades
from tests.storage import released_fits as fits
from tests.storage import schemas
from tests.storage.released_runs import BOX, CENTRES, RUNS, call, options_of, unpacked, valley
from tests.support import Logged, assert_identical

# The methods whose released state no upgrade can restore.
RESTARTED = {name for name, steps in upgrades.UPGRADES.items() if upgrades.restart in steps}
USUAL = ("auto-compiled", "swarm-bfgs", "sweep-host")


def test_what_is_saved_changes_only_with_its_version():
    recorded = json.loads(schemas.RECORD.read_text())
    for version, entries in schemas.present().items():
        advice = f"{version}: see 'Changing what is saved' in docs/file-formats.md"
        assert version in recorded, advice
        # A new code gives no old file another meaning.
        assert set(recorded[version].pop("codes")) <= set(entries.pop("codes")), advice
        assert entries == recorded[version], advice


def resume(name, path, **changes):
    """The result, the warnings, and the calls of an objective in host mode."""
    fun = Logged(valley) if RUNS[name].get("host") else valley
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = call(name, path, fun, **changes)
    messages = [str(each.message) for each in warned if "checkpoint" in str(each.message)]
    return result, messages, getattr(fun, "calls", None)


def assert_goes_on(name, saved, result, calls):
    options = options_of(name)
    assert np.all(result.status != Status.INTERRUPTED)
    assert np.all(result.success)
    assert np.all((saved.nfev <= result.nfev) & (result.nfev <= (options["max_evals"] or np.inf)))
    assert np.all(saved.nit <= result.nit)
    assert not np.any(result.fun > saved.fun) or options.get("noisy")
    assert result.fun == pytest.approx(valley(result.x.T, options["args"][0]), rel=1e-5)
    if calls is not None:
        assert 0 <= calls - np.sum(result.nfev - saved.nfev) <= 2


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in USUAL)) for name in RUNS]
)
def test_a_released_checkpoint_opens_and_resumes(tmp_path, name):
    path = unpacked(name, tmp_path)
    saved, method = jswarm.load(path), archive.read(path)["problem"]["method"]
    result, messages, calls = resume(name, path)
    assert_goes_on(name, saved, result, calls)
    if name.startswith("sweep"):
        done = saved.status != Status.INTERRUPTED
        assert np.array_equal(result.x[done], saved.x[done])
        assert len(messages) <= 1
    else:
        assert len(messages) == (method in RESTARTED and name != "auto-finished")
    assert_identical(resume(name, path)[0], result)


@pytest.fixture
def redesigned(monkeypatch):
    """Every method's state is of a version that earlier ones cannot be brought to."""
    for name, steps in upgrades.UPGRADES.items():
        if name != "local":
            monkeypatch.setitem(upgrades.UPGRADES, name, [*steps, upgrades.restart])


@pytest.mark.parametrize(
    "name",
    ["auto-history", "swarm-bfgs"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("auto-noisy", "auto-constrained", "mcs-bfgs", "multistart-compiled")
    ],
)
def test_a_state_that_cannot_be_restored_loses_nothing_else(tmp_path, redesigned, name):
    path = unpacked(name, tmp_path)
    saved = jswarm.load(path)
    result, messages, calls = resume(name, path)
    assert len(messages) == 1
    assert f"its {saved.nfev} evaluations still count" in messages[0]
    assert_goes_on(name, saved, result, calls)
    if saved.history:
        for column in ("nfev", "fun"):
            assert set(saved.history[column]) <= set(result.history[column])
    again, messages, _ = resume(name, path)
    assert not messages
    assert_identical(again, result)


def test_a_restart_with_no_budget_left_keeps_the_best_point_and_minima(tmp_path, redesigned):
    path = unpacked("auto-history", tmp_path)
    saved = jswarm.load(path)
    result, _, calls = resume("auto-history", path, max_evals=int(saved.nfev))
    assert (result.nfev, result.nit, result.fun, calls) == (saved.nfev, saved.nit, saved.fun, 2)
    assert result.info["n_minima"] == saved.info["n_minima"] > 0
    assert result.info["minima"]["x"][0].tolist() == saved.info["minima"]["x"][0].tolist()


@pytest.mark.slow
def test_a_finished_run_returns_its_saved_result_until_its_stops_change(tmp_path, redesigned):
    path = unpacked("auto-finished", tmp_path)
    saved, before = jswarm.load(path), path.read_bytes()
    result, messages, _ = resume("auto-finished", path)
    assert_identical(
        jswarm.Result(**vars(result) | {"info": {n: result.info[n] for n in saved.info}}), saved
    )
    assert (messages, path.read_bytes()) == ([], before)
    solver = jswarm.Solver(BOX, args=(1.5,), max_evals=150, checkpoint=path)
    assert solver.done
    assert solver.result().fun == saved.fun
    result, messages, _ = resume("auto-finished", path, max_evals=200, host=True)
    assert (result.nfev, len(messages)) == (200, 1)


def test_a_changed_minimizer_costs_only_the_descent_in_progress(tmp_path, monkeypatch):
    monkeypatch.setitem(upgrades.UPGRADES, "local", [upgrades.end_descents])
    path = unpacked("swarm-bfgs", tmp_path)
    saved = jswarm.load(path)
    assert archive.read(path)["now"]["run"]["state.search.active"].any()
    result, messages, calls = resume("swarm-bfgs", path)
    assert not messages
    assert_goes_on("swarm-bfgs", saved, result, calls)


def test_a_sweep_keeps_its_rows_when_entries_of_info_have_changed(tmp_path):
    path = unpacked("sweep-host", tmp_path)
    saved, content = jswarm.load(path), archive.read(path)
    info = content["result"]["info"]
    info["retired"] = info.pop("searches")
    info["particles"] = info["particles"][:, :3]
    archive.write(path, content)
    result, messages, calls = resume("sweep-host", path)
    assert len(messages) == 1
    assert "info['searches']" in messages[0]
    assert result.fun[:2].tolist() == saved.fun[:2].tolist()
    assert np.array_equal(result.info["particles"][:2, :3], info["particles"][:2])
    assert calls <= 90 + 2


def test_a_released_sweep_still_knows_its_data(tmp_path):
    with pytest.raises(ValueError, match="its data has changed"):
        call("sweep-host", unpacked("sweep-host", tmp_path), args=(CENTRES + np.array([0, 0, 1]),))


@pytest.mark.slow
def test_a_float32_run_goes_on_in_float32_and_says_so(tmp_path):
    path = unpacked("auto-float32", tmp_path)
    limit = int(jswarm.load(path).nfev)
    result, messages, _ = resume("auto-float32", path, x64=True, max_evals=limit)
    assert result.x.dtype == np.float32
    assert "written in float32" in messages[0]


@pytest.mark.slow
def test_another_default_tolerance_is_no_other_problem_but_a_given_one_is(tmp_path):
    path = unpacked("auto-constrained", tmp_path)
    content = archive.read(path)
    content["problem"]["constraint limits"][:, 2] *= 10
    archive.write(path, content)
    given = jswarm.Constraint(RUNS["auto-constrained"]["constraints"].fun, upper=2.0, tol=1e-3)
    with pytest.raises(ValueError, match="constraint limits"):
        call("auto-constrained", path, constraints=given)
    nfev = int(jswarm.load(path).nfev)
    assert resume("auto-constrained", path, max_evals=nfev)[0].nfev == nfev


def test_a_state_from_a_later_release_is_refused_and_kept(tmp_path):
    path = unpacked("swarm-bfgs", tmp_path)
    archive.write(path, archive.read(path) | {"versions": {"Swarm": 99}})
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"version 99 of its part 'Swarm'.*upgrade jswarm"):
        call("swarm-bfgs", path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("version", "name"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * ("fit" not in pair[1])) for pair in fits.SAVED],
)
@pytest.mark.filterwarnings("ignore:the state in checkpoint")
def test_a_checkpoint_of_a_later_release_resumes_to_the_optimum(tmp_path, version, name):
    path = fits.unpacked(version, name, tmp_path)
    saved = jswarm.load(path)
    result = fits.call(name, path)
    assert np.all(result.status == Status.CONVERGED)
    assert np.all(saved.nfev <= result.nfev)
    if name in ("cut", "wide", "populations"):
        assert result.x == pytest.approx(1.7, abs=1e-6)
    else:
        truth = fits.FREQUENCIES if name == "fits" else fits.FREQUENCIES[5]
        assert result.x["frequency"] == pytest.approx(truth, abs=0.03)
    ended = np.asarray(saved.status == Status.CONVERGED)
    assert np.array_equal(np.asarray(result.fun)[ended], np.asarray(saved.fun)[ended])
    assert_identical(fits.call(name, path), result)
