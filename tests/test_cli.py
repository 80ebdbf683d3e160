import codecs
import csv
import json
import os
import pty
import signal
import subprocess
import sys
import termios

import numpy as np
import pytest

import jswarm
from jswarm.cli.config import read_config
from jswarm.cli.main import main
from tests.support import ROOT, child_environment

MODEL = """
print("loading")

def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()

def total(x, *args):
    return x.sum()

def broken(x):
    return undefined_name

def fit(x, signal, times, scale=1.0):
    return ((x["=slope"] * times - scale * signal) ** 2).sum()

def impatient(x, calls=[]):
    calls.append(x)
    if len(calls) == 30:
        raise KeyboardInterrupt
    return bowl(x)
"""
CONFIG = """# Größe
problem = "model.py:bowl"
bounds = [[-5, 5], [-4, 6]]
args = [[1, 2]]
host = true
method = "SWARM"
seed = 0

[options]
boundary = "Floating"
spread_tolerance = 0
"""


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)

    def run(config, *flags, command="run"):
        path = tmp_path / "config.toml"
        path.write_bytes(config if isinstance(config, bytes) else config.encode())
        code = main([command, str(path), *map(str, flags)])
        printed = capsys.readouterr()
        return code, printed.out, printed.err.removeprefix("loading\n")

    return run


@pytest.mark.slow
def test_the_readme_example_on_a_terminal_with_a_compilation_cache(tmp_path):
    environment = child_environment(XDG_CACHE_HOME=str(tmp_path))
    del environment["JAX_COMPILATION_CACHE_DIR"], environment["XLA_FLAGS"]
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    command = [sys.executable, "-m", "jswarm", "run", "configs/schwefel.toml"]
    with subprocess.Popen(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=terminal
    ) as child:
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(screen, 4096):
                shown += chunk
        except OSError:
            os.close(screen)
        output = child.stdout.read().decode()
    assert child.returncode == 0, shown
    assert float(output.split()[1]) == pytest.approx(-731.706393, abs=1e-3)
    assert b"best=-731.7" in shown
    assert list((tmp_path / "jswarm").iterdir())


def test_json_seed_out_and_checkpoint(run, tmp_path):
    files = ["--out", tmp_path / "result", "--checkpoint", tmp_path / "run"]
    code, output, _ = run(CONFIG, "--json", "--seed", 4, *files)
    result = json.loads(output)
    assert (code, result["seed"], result["status"]) == (0, 4, "NO_IMPROVEMENT")
    assert result["x"] == pytest.approx([1, 2], abs=1e-2)
    for name in ("result", "run"):
        assert jswarm.load(tmp_path / name).x.tolist() == result["x"]


def test_goals_constraints_and_the_exit_code_of_failure(run):
    constraint = '[[constraints]]\nfun = "model.py:total"\nlower = {}\n'
    code, output, _ = run('goal = "Maximize"\n' + CONFIG + constraint.format(2), "--json")
    assert (code, json.loads(output)["fun"]) == (0, pytest.approx(41, abs=0.5))
    code, output, _ = run('goal = "feasible"\n' + CONFIG + constraint.format(20))
    assert code == 1
    assert "(infeasible)" in output


def test_ctrl_c_prints_the_best_so_far(run):
    code, output, errors = run(CONFIG.replace("bowl", "impatient").replace("args", "#"), "--json")
    assert (code, errors) == (128 + signal.SIGINT, "jswarm: interrupted\n")
    assert json.loads(output)["nfev"] == 29


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CONFIG.encode(),
        CONFIG.encode("utf-16"),
        codecs.BOM_UTF16_BE + CONFIG.encode("utf-16-be"),
        CONFIG.encode("utf-16-le"),
        CONFIG.encode("utf-32"),
        CONFIG.encode("cp1252"),
        CONFIG.replace("\n", "\r\n").encode(),
        CONFIG.replace("\n", "\r").rstrip().encode(),
    ],
    ids=range(8),
)
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "plain").write_bytes(CONFIG.encode())
    (tmp_path / "variant").write_bytes(data)
    assert read_config(tmp_path / "variant") == read_config(tmp_path / "plain")


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_the_shipped_configs_describe_valid_problems(path, monkeypatch):
    from jswarm.cli.config import solver_for

    monkeypatch.setattr(sys, "path", list(sys.path))
    result = solver_for(read_config(path, "sweep"), path.parent)(
        method="swarm", host=True, max_evals=30
    )
    assert (result.nfev, result.n_failed) == (30, 0)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("seed", "sead", "unknown key 'sead'; did you mean 'seed'?"),
        ("boundary", "boundry", "did you mean 'boundary'?"),
        ("seed = 0", "particles = 9", "move it under [options]"),
        ("spread_tolerance", "max_evals", "move it above the first [table]"),
        ("Floating", "floting", "did you mean 'floating'?"),
        ("SWARM", "swam", "did you mean 'swarm'?"),
        ("model.py:bowl", "shwefel", "did you mean 'schwefel'?"),
        ("model.py:bowl", "model.py", "must name a function"),
        ("model.py:bowl", "model.py:bowl(x) + 1", "must name a function"),
        ("model.py:bowl", "missing.py:bowl", "there is no file"),
        ("model.py:bowl", "model.py:boll", "did you mean 'bowl'?"),
        (
            'bowl"\nbounds = [[-5, 5], [-4, 6]]\nargs',
            'broken"\nbounds = [[0, 1], [0, 1]]\n#',
            "model.py, line 11: NameError",
        ),
        ("problem", "#", "problem is missing"),
        ("bounds", "#", "bounds is missing"),
        ("[-4, 6]", "[6, -4]", "x[1] are (6.0, -4.0)"),
        ("[-4, 6]", '["-4", "2*3"]', "bounds[1]='-4'"),
        ("seed = 0", 'seed = "zero"', "seed='zero'"),
        ("seed = 0", "constraints = 3", "constraints[0] = 3 must be a table"),
        ("tolerance = 0", "tolerance = 0,5", "line 11"),
        ("# Größe", "#" * 2**20, "limit of 1 MB"),
        ("seed = 0", "x0 = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_gets_one_line(run, old, new, complaint):
    code, output, errors = run(CONFIG.replace(old, new), "--json")
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert complaint in errors


def test_text_in_an_unknown_code_page_is_refused(run):
    assert "save the file as UTF-8" in run(CONFIG.replace("model", "modèle").encode("cp1252"))[2]


def test_an_unusable_out_file_is_refused_before_the_search(run, tmp_path):
    assert run(CONFIG, "--out", tmp_path / "missing" / "result")[:2] == (2, "")
    assert "would overwrite" in run(CONFIG, "--out", tmp_path / "config.toml")[2]


def test_traceback_shows_the_error_whole(run):
    with pytest.raises(ValueError, match="sead"):
        run(CONFIG.replace("seed", "sead"), "--traceback")


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["--version"], 0, f"jswarm {jswarm.__version__}\n"),
        (["run", "--help"], 0, "--checkpoint"),
        (["run"], 2, "CONFIG.toml; see jswarm run --help\n"),
        (["run", "missing.toml"], 2, "missing.toml: No such file or directory\n"),
    ],
)
def test_flags(capsys, arguments, code, text):
    with pytest.raises(SystemExit) as caught:
        sys.exit(main(arguments))
    assert caught.value.code == code
    assert text in "".join(capsys.readouterr())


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
    np.savez(
        tmp_path / "signals.npz", signal=np.outer([1, -2, 3], times), times=times, note="slopes"
    )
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
        ("signals.npz", "model.py", "not a readable .npz"),
        ("signals.npz", "missing.npz", "No such file"),
        ('data = "signals.npz"\nshared = ["times"]', "", "parameter signal is in neither"),
        ("seed = 0", 'goal = "feasible"', "a sweep minimizes or maximizes"),
    ],
)
def test_a_mistake_in_a_sweep_gets_one_line(sweep, old, new, complaint):
    code, _, errors = sweep(SWEEP.replace(old, new))
    assert (code, errors.count("\n")) == (2, 1)
    assert complaint in errors


def test_each_command_refuses_the_others_config(run):
    assert "use jswarm sweep" in run(SWEEP)[2]
    assert "nothing to sweep over" in run(CONFIG, command="sweep")[2]
