import codecs
import json
import os
import pty
import signal
import subprocess
import sys
import termios

import pytest

import jswarm
from jswarm.cli.config import read_config, solver_for
from jswarm.cli.main import main
from tests.cli.examples import CONFIG
from tests.support import ROOT, child_environment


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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(ROOT.glob("configs/*.toml")) if "\nproblem" in p.read_text()],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_the_shipped_configs_describe_valid_problems(path, monkeypatch):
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
        ("seed = 0", 'catch = "Oops"', "catch = 'Oops' must name an exception"),
        ("[-4, 6]", '["log", 0, 6]', "needs finite limits above 0"),
        ("[-4, 6]", '["lg", 1, 6]', "bounds[1] = ['lg', 1, 6] must be [low, high], "),
        ("[-4, 6]", '["choice", 1, "two"]', "with numbers, strings, or lists"),
        ("seed = 0", "max_eval_time = 0", "max_eval_time=0 is out of range"),
        ("seed = 0", 'seed = "zero"', "seed='zero'"),
        ("seed = 0", "constraints = 3", "constraints[0] = 3 must be a table"),
        ("tolerance = 0", "tolerance = 0,5", "line 11"),
        ("# Größe", "#" * 2**20, "limit of 1 MB"),
        ("seed = 0", "x0 = " + "[" * 5000, "nested too deeply"),
        ("seed = 0", "a" + '.a . "b"' * 10_000 + " = 1", "line 7: its arrays or tables are nested"),
        ("seed = 0", "".join(f"k{n}{'.a' * 20}=1\n" for n in range(3000)), "50,000 dots"),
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


@pytest.mark.parametrize("catch", ['"exception"', '["ValueError", "model.py:Diverged"]'])
def test_catch_names_exceptions(run, catch):
    code, output, _ = run(f"catch = {catch}\n" + CONFIG.replace("bowl", "fragile"), "--json")
    assert code == 0 and json.loads(output)["n_failed"] > 0


PART = """
import math

def cost(x, load=1.0):
    price = {"=steel": 2, "oak": 1 + load / 4}[x["material"]]
    return price + math.log(x["rate"] / 1e-4) ** 2 + abs(x["size"] - [3, 4]).sum() + x["n"]
"""
RANGES = """
problem = "part.py:cost"
host = true
method = "swarm"
seed = 0
max_evals = 800
[bounds]
rate = ["Log", 1e-9, 1e3]
material = ["choice", "=steel", "oak"]
size = ["choice", [1, 2], [3, 4]]
n = ["choice", 8, 2.5]
"""


@pytest.mark.slow
def test_log_and_choice(run, tmp_path):
    (tmp_path / "part.py").write_text(PART)
    for name in ("r.npz", "r.json"):
        code, output, _ = run(RANGES, "--out", name)
        x = jswarm.load(name).x
        assert (code, x["material"], list(x["size"]), x["n"]) == (0, "oak", [3, 4], 2.5)
        assert x["rate"] == pytest.approx(1e-4, rel=0.2) and "x material   oak" in output
    assert json.loads(run(RANGES, "--json")[1])["x"]["material"] == "oak"
    for name in ("r.csv", "r.json"):
        assert run(RANGES + "[grid]\nload = [0, 8]", "--out", name, command="sweep")[0] == 0
    assert jswarm.load("r.json").x["material"].tolist() == ["oak", "=steel"]
    assert ",'=steel," in (tmp_path / "r.csv").read_text()


def test_width_is_an_option_of_the_default_method(run, tmp_path):
    config = {"problem": "camel", "options": {"width": 16}}
    assert solver_for(config, tmp_path).keywords["method"] == jswarm.Auto(width=16)
    assert "move it under [options]" in run('problem = "camel"\nwidth = 16')[2]
