"""Shared parameters and intervals from a config."""

import csv

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from jswarm.cli import batches

CONFIG = """
model = "lines.py:line"
data = "data.csv"
host = true
intervals = 0.9
[bounds]
slope = ["shared", "log", 0.1, 10]
base = [-9, 9]
"""


def test_groups_of_any_length_share_a_slope(tmp_path, monkeypatch, run):
    monkeypatch.setattr(batches, "_FREE_PADDING", 0)
    group, x = np.repeat([0, 1, 2], [3, 3, 30]), np.arange(36.0) % 7
    y = 2 * x + group + np.random.default_rng(0).normal(0, 0.1, 36)
    rows = [f"g{g},{a},{b}" for g, a, b in zip(group, x, y, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["group,x,y", *rows]))
    (tmp_path / "lines.py").write_text("def line(x, slope, base):\n    return slope * x + base\n")
    code, printed, _ = run(CONFIG, "--out", "fits.csv", command="fit")
    assert code == 0
    assert printed.index("slope") < printed.index("base")

    design = np.column_stack([x, np.eye(3)[group]])
    best, (misfit,), *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * misfit / 32)
    with open(tmp_path / "fits.csv", newline="") as file:
        table = list(csv.DictReader(file))
    found = [table[0]["upper.slope"], *(row["upper.base"] for row in table)]
    assert_allclose(np.array(found, float), best + stats.t.ppf(0.95, 32) * errors, atol=1e-4)
    assert [row["ambiguous"] for row in table] == ["False"] * 3
