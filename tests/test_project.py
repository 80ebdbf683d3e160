"""The shape of the package, and the truth of its docs."""

import ast
import dataclasses
import re

import jax
import pytest
from scipy import optimize

import jswarm
from jswarm.problems import PROBLEMS
from tests.support import ROOT

LAYERS = ["core", "problems", "local", "methods", "drivers", "api", "cli"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    imported = set()
    for path in (ROOT / "jswarm" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    # The package's own top level stands for the api.
    used = {(name + ".").split(".")[1] for name in imported if name.split(".")[0] == "jswarm"}
    assert used
    assert {name if name in LAYERS else "api" for name in used} <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_run_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, {})
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link


def test_every_swarm_option_is_documented():
    text = (ROOT / "docs" / "swarm.md").read_text(encoding="utf-8")
    assert [f.name for f in dataclasses.fields(jswarm.Swarm) if f"`{f.name}`" not in text] == []


@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("schwefel", [-420, -420]),
        ("constrained-schwefel", [-394, -433]),
        ("rosenbrock", [0.9, 0.9]),
        ("branin", [3, 2]),
        ("camel", [0.1, -0.7]),
    ],
)
def test_scipy_confirms_the_built_in_minima(name, near):
    problem = PROBLEMS[name]
    limits = [
        optimize.NonlinearConstraint(jax.jit(c.fun), c.lower, c.upper) for c in problem.constraints
    ]
    found = optimize.minimize(
        jax.jit(problem.fun),
        near,
        method="SLSQP",
        bounds=problem.bounds,
        constraints=limits,
        tol=1e-12,
    )
    assert found.fun == pytest.approx(problem.minimum, abs=1e-6)
