"""`jswarm fit` against SciPy's `curve_fit` from the true parameters."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import jswarm
from jswarm.cli import batches
from tests.support import ROOT

DECAY = """
import numpy as np

def decay(t, height, rate):
    return height * np.exp(-rate * t)

def plane(x, height, rate):
    return height * x[0] + rate * x[1]
"""
CONFIG = """
model = "decay.py:decay"
data = "d.csv"
host = true
seed = 0
max_evals = 150
bounds = { height = [0, 10], rate = [0, 5] }
"""
T = np.linspace(0, 3, 8)
TRUTHS = [(3, 0.7), (5, 2)]
A, B = (h * np.exp(-r * T) + 0.03 * np.sin(7 * h * T) for h, r in TRUTHS)
ERRORS = 0.02 + 0.01 * T


def expected(y, t=T, **options):
    """Height, rate, and their standard errors."""
    x, covariance = optimize.curve_fit(lambda t, h, r: h * np.exp(-r * t), t, y, (4, 1), **options)
    return pytest.approx([*x, *np.sqrt(np.diag(covariance))], rel=1e-4)


def found(row):
    return [float(row[f"{kind}.{name}"]) for kind in ("x", "stderr") for name in ("height", "rate")]


def write(**columns):
    lines = [columns, *zip(*columns.values(), strict=True)]
    Path("d.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))


@pytest.fixture
def fit(run):
    Path("decay.py").write_text(DECAY)

    def fit(keys="", *flags, config=CONFIG):
        Path("r.csv").unlink(missing_ok=True)
        code, printed, errors = run(config + keys, "--out", "r.csv", *flags, command="fit")
        if code == 2:
            return None, printed, errors
        with open("r.csv", newline="") as file:
            return list(csv.DictReader(file)), printed, errors

    return fit


def test_one_fit_with_weights(fit):
    write(Signal=A, note=["ok"] * 8, Time=T, err=ERRORS)
    keys = 'x = "time"\ny = "signal"\nsigma = "err"\nabsolute_sigma = true'
    (row,), printed, errors = fit(keys)
    assert found(row) == expected(A, sigma=ERRORS, absolute_sigma=True)
    assert printed.startswith("Signal against Time\n") and "±" in printed
    assert errors == (
        f"jswarm: read lines 2-9 of {Path('d.csv').absolute()}: x = Time (column 3); "
        "y = Signal (column 1); sigma = err (column 4); 8 points\n"
    )


def test_by_default_every_other_column_is_a_fit(fit):
    write(**{"": range(8), "=a": A, "t": T, "b": [*B[:-1], ""], "note": ["ok"] * 8})
    rows, printed, errors = fit()
    assert [row["data.y"] for row in rows] == ["'=a", "b"]
    assert [found(row) for row in rows] == [expected(A), expected(B[:-1], T[:-1])]
    assert "note is not used" in errors and "no value in 1 of 8 rows" in errors
    assert "\n  b   5.003 ± " in printed


def test_groups_may_differ_in_size_and_be_interleaved(fit):
    order = np.random.default_rng(0).permutation(14)
    run = np.array(["007"] * 8 + ["7"] * 6)[order]
    t, y, error = (np.append(*pair)[order] for pair in [(T, T[2:]), (A, B[2:]), (ERRORS, T[2:])])
    write(run=run, t=t, y=y, twice=2 * y, sigma=error)
    rows, _, errors = fit('group = "run"\ny = ["y", "twice"]')
    assert {(row["group.run"], row["data.y"]): found(row) for row in rows} == {
        ("007", "y"): expected(A, sigma=ERRORS),
        ("007", "twice"): expected(2 * A, sigma=ERRORS),
        ("7", "y"): expected(B[2:], T[2:], sigma=T[2:]),
        ("7", "twice"): expected(2 * B[2:], T[2:], sigma=T[2:], bounds=(0, 10)),
    }
    assert "fitted as two groups" in errors


def test_short_groups_are_not_padded_to_a_long_one(points):
    short = "".join(f"{group},1,2\n" * 5 for group in range(2000))
    batches = points("group,time,signal\n" + short + "long,1,2\n" * 4000).curves.batches
    assert [batch.y.shape for batch in batches] == [(1, 4000), (2000, 5)]


def test_a_checkpoint_of_all_groups_at_once_is_resumed_and_not_split(fit, monkeypatch):
    write(group=[*"aaa", *"b" * 8, *"ccc"], t=[*T[:3], *T, *T[:3]], y=[*A[:3], *B, *B[:3]])
    rows, _, _ = fit("", "--checkpoint", "c")
    monkeypatch.setattr(batches, "_FREE_PADDING", -10)
    assert fit("", "--checkpoint", "c")[0] == rows
    assert list(Path().glob("c.*")) == []


@pytest.mark.slow
def test_batches_give_one_result_in_the_order_of_the_file(fit, monkeypatch):
    monkeypatch.setattr(batches, "_FREE_PADDING", -10)
    write(group=[*"aaa", *"b" * 8, *"ccc"], t=[*T[:3], *T, *T[:3]], y=[*A[:3], *B, *B[:3]])
    rows, _, _ = fit("", "--checkpoint", "c", "--plot", "r.svg")
    assert list(map(found, rows)) == [expected(A[:3], T[:3]), expected(B), expected(B[:3], T[:3])]
    assert sorted(map(str, Path().glob("c.*"))) == ["c.batch-1-of-2", "c.batch-2-of-2"]
    assert fit("", "--checkpoint", "c")[0] == rows

    def interrupted(model, x, y, *args, solve=jswarm.curve_fit, **options):
        if len(y) > 1:
            raise KeyboardInterrupt
        return solve(model, x, y, *args, **options)

    monkeypatch.setattr(jswarm, "curve_fit", interrupted)
    first, second, _ = fit()[0]
    assert (first["status"], first["x.rate"], second) == ("INTERRUPTED", "nan", rows[1])


def test_labels_that_look_alike(fit):
    labels = ["\u00e9\tx"] * 7 + ["e\u0301\tx"] + ["\u00e9 x."] * 8
    write(group=labels, t=[*T, *T], y=[*A, *B])
    rows, printed, errors = fit()
    assert list(map(found, rows)) == [expected(A), expected(B)]
    assert "\u00e9\\tx" in printed and "fitted as two groups" in errors


def test_numpys_files(fit):
    np.save("table.npy", np.transpose([T, A, B]))
    np.savez("named.npz", t=T, image=[[A], [B]])
    for name in ("table.npy", "named.npz"):
        assert list(map(found, fit("", "--data", name)[0])) == [expected(A), expected(B)]
    np.save("rows.npy", [T, A])
    assert "more columns than rows" in fit("", "--data", "rows.npy")[2]


def test_a_guess_at_x_is_told(fit):
    write(seconds=T, volts=A)
    (row,), _, errors = fit()
    assert found(row) == expected(A) and "x is taken to be the column 'seconds'" in errors


def test_several_predictors(fit):
    write(u=T, v=T**2, w=2 * T + 3 * T**2)
    (row,), _, _ = fit('x = ["u", 2]', config=CONFIG.replace(":decay", ":plane"))
    assert found(row)[:2] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ('y = "sginal"', "no such column; did you mean 'signal'?"),
        ("x = 9", "its number from 1 to 3"),
        ('x = "t"\ny = "t"', "both x and y"),
        ('y = "note"', "line 2, column 'note' is 'ok', not a number"),
        ('y = "signal"\nsigma = ["signal", 2]', "sigma names 2 columns"),
        ('problem = "camel"', "problem is no key of jswarm fit; leave it out"),
        ('y = "signal"\nloss = "hubert"', "did you mean 'huber'?"),
    ],
)
def test_a_mistake_gets_one_line(fit, keys, complaint):
    write(t=T, signal=A, note=["ok"] * 8)
    rows, printed, errors = fit(keys)
    assert (rows, printed, errors.count("\n")) == (None, "", 1 + ("loss" in keys))
    assert complaint in errors


def test_the_data_are_not_replaced_and_run_points_to_fit(fit, run):
    write(t=T, signal=A)
    assert "would overwrite" in run(CONFIG, "--out", "d.csv", command="fit")[2]
    assert "use jswarm fit" in run(CONFIG)[2]


@pytest.mark.slow
def test_the_shipped_example(run, tmp_path):
    for path in ROOT.glob("configs/ringdown.*"):
        shutil.copy(path, tmp_path)
    config = Path("ringdown.toml").read_text()
    code, _, errors = run(config, "--out", "r.json", "--plot", "r.svg", command="fit")
    assert code == 0 and "warning" not in errors
    fits = jswarm.load("r.json")
    assert fits.info["group"]["sample"].tolist() == ["brass", "steel", "nylon"]
    truths = {"amplitude": [1.2, 2, 0.9], "rate": [0.8, 0.25, 2.5], "frequency": [14, 31, 7]}
    for name, truth in truths.items():
        assert (abs(fits.x[name] - truth) < 3 * fits.info["stderr"][name]).all()
    assert "nylon" in Path("r.svg").read_text()
