import csv

import numpy as np
import pytest

import jswarm
from tests.cli.examples import CONFIG

SWEEP = """
problem = "model.py:fit"
data = "signals.npz"
shared = ["times"]
host = true
method = "swarm"
max_evals = 300
seed = 0
bounds = { "=slope" = [-9, 9] }
grid = { scale = { from = 1, to = 2, count = 2 } }
"""


@pytest.fixture
def sweep(run, tmp_path):
    times = np.arange(4, dtype=">f4")
    np.savez(tmp_path / "signals.npz", signal=np.outer([1, -2, 3], times), times=times)
    return lambda config, *flags: run(config, *flags, command="sweep")


def test_a_sweep_over_data_and_a_grid_writes_csv_and_npz(sweep, tmp_path):
    for name in ("fits.CSV", "fits.npz"):
        code, output, _ = sweep(SWEEP, "--out", tmp_path / name)
    assert (code, "6 problems, 6 successful" in output) == (0, True)
    with open(tmp_path / "fits.CSV", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["grid.scale"] for row in rows] == ["1", "2"] * 3
    slopes = [float(row["x.=slope"]) for row in rows]
    assert slopes == pytest.approx([1, 2, -2, -4, 3, 6], abs=0.1)
    saved = jswarm.load(tmp_path / "fits.npz")
    assert (saved.x["=slope"].tolist(), saved.info["grid"]["scale"][1]) == (slopes, 2)


def test_a_sweep_may_maximize(sweep, tmp_path):
    sweep(SWEEP.replace("seed = 0", 'seed = 0\ngoal = "maximize"'), "--out", tmp_path / "out")
    furthest = [-9, -9, 9, 9, -9, -9]
    assert jswarm.load(tmp_path / "out").x["=slope"] == pytest.approx(furthest, abs=0.5)


def test_a_grid_may_vary_seeds_and_options(sweep, tmp_path):
    grid = "[grid]\nseed = [5, 6]\nmax_iterations = [1, 3]"
    sweep(CONFIG + grid, "--out", tmp_path / "out")
    saved = jswarm.load(tmp_path / "out")
    assert (saved.seed.tolist(), saved.nit.tolist()) == ([5, 5, 6, 6], [1, 3, 1, 3])


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("scale =", "scail =", "did you mean 'scale'?"),
        ("count = 2", "count = 0", "grid.scale.count=0"),
        ("count = 2", "count = 1e7", "the limit is 10,000,000"),
        ("count = 2", "step = 2", "must be a list of numbers"),
        ("scale =", "signal =", "both in the grid and in the data"),
        ('shared = ["times"]', "", "signal has 3, times has 4"),
        ('"times"', '"time"', "shared names 'time'"),
        ("signals.npz", "model.py", "model.py"),
        ("signals.npz", "missing.npz", "No such file"),
        ('data = "signals.npz"\nshared = ["times"]', "", "parameter signal is in neither"),
        ("seed = 0", 'goal = "feasible"', "a sweep minimizes or maximizes"),
    ],
)
def test_a_mistake_in_a_sweep_gets_one_line(sweep, old, new, complaint):
    code, _, errors = sweep(SWEEP.replace(old, new))
    assert (code, errors.count("\n")) == (2, 1)
    assert complaint in errors


@pytest.mark.parametrize("rows", ['data = "r.csv"', "grid = { r = [30, 40, 50] }"])
def test_whole_numbers_do_not_wrap(run, tmp_path, rows):
    (tmp_path / "r.csv").write_text("r\n30\n40\n50\n")
    (tmp_path / "wall.py").write_text("def wall(x, r):\n    return 0 * x[0] + 1e20 / r**12")
    config = 'problem = "wall.py:wall"\nbounds = [[0, 1]]\nhost = true\nmethod = "swarm"\n'
    run(f"{config}max_evals = 20\n{rows}", "--out", "out.json", command="sweep")
    assert jswarm.load("out.json").fun == pytest.approx([1e20 / r**12 for r in (30, 40, 50)])


def test_each_command_refuses_the_others_config(run):
    assert "use jswarm sweep" in run(SWEEP)[2]
    assert "nothing to sweep over" in run(CONFIG, command="sweep")[2]


SLOPES = np.outer([1, -2, 3], np.arange(4.0))
PLAIN = SWEEP[: SWEEP.index("grid")].replace('shared = ["times"]', "")
LINE = """
import numpy as np

def line(x, signal, sigma=1.0):
    return ((x["=slope"] * np.arange(4) - sigma * signal) ** 2).sum()
"""


@pytest.fixture
def slopes(run, tmp_path):
    (tmp_path / "line.py").write_text(LINE)

    def slopes(data, *flags):
        config = PLAIN.replace("model.py:fit", "line.py:line").replace('"signals.npz"', data)
        code, _, errors = run(config, "--out", "out.json", *flags, command="sweep")
        return code == 0 and jswarm.load("out.json").x["=slope"].round().tolist(), errors

    return slopes


@pytest.mark.parametrize(
    ("name", "header", "separator"),
    [
        ("signals.csv", "", ","),
        ("signals.tsv", "signal[0]\tsignal[1]\tsignal[2]\tsignal[3]", "\t"),
        ("signals.txt", "Signal_1 Signal_2 Signal_3 Signal_4", " "),
    ],
)
def test_a_table_has_a_row_for_each_problem(slopes, name, header, separator):
    np.savetxt(name, SLOPES, delimiter=separator, header=header)
    assert slopes(f'"{name}"') == ([1, -2, 3], "")


def test_arrays_may_have_a_file_each(slopes):
    np.save("signals.npy", SLOPES)
    np.savetxt("gains.csv", [2, 2, 1])
    assert slopes('"missing.npz"', "--data", "signals.npy") == ([1, -2, 3], "")
    assert slopes('{ signal = "signals.npy", sigma = "gains.csv" }') == ([2, -4, 3], "")


def test_data_that_match_no_parameter_are_named(slopes, tmp_path):
    np.savez("a.npz", signal=SLOPES, Sigma=[2, 2, 2])
    found, errors = slopes('"a.npz"')
    assert found == [1, -2, 3]
    assert "array 'Sigma' matches no parameter (did you mean 'sigma'?)" in errors

    (tmp_path / "a.csv").write_text(
        ",signal[0],signal[1],signal[2],signal[3],SIGMA,sgma\n0,0,1,2,3,2,9"
    )
    found, errors = slopes('"a.csv"')
    assert (found, errors.count("matches no")) == ([2], 1)
    assert "'SIGMA' is taken for 'sigma'" in errors
    assert "column 'sgma' matches no parameter (did you mean 'sigma'?)" in errors


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a,b\n1,2", 'the whole table, write data = { signal = "a.csv" }'),
        ("signal[0],signal[2]\n1,2", "number the entries of signal one by one"),
    ],
)
def test_a_table_that_does_not_fit_the_objective(slopes, tmp_path, text, complaint):
    (tmp_path / "a.csv").write_text(text)
    found, errors = slopes('"a.csv"')
    assert not found and complaint in errors
