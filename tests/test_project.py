"""The shape of the package, and the truth of its docs."""

import ast
import dataclasses
import doctest
import graphlib
import importlib
import re
import runpy

import jax
import pytest
from scipy import optimize

import jswarm
from jswarm.assembly.arguments import METHODS
from jswarm.problems import PROBLEMS
from tests.support import ROOT

LAYERS = [
    *("runtime", "formats", "core", "tracing", "evaluation", "workers", "algorithm"),
    *("problems", "local", "methods", "structure", "drivers", "storage"),
    *("assembly", "sweeps", "api", "fitting", "plot", "compat", "cli"),
]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def imports_of(path):
    imported = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {prefix + alias.name for alias in node.names}
    return imported


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    imported = set().union(*map(imports_of, (ROOT / "jswarm" / layer).rglob("*.py")))
    # The package's own top level stands for the api.
    used = {(name + ".").split(".")[1] for name in imported if name.split(".")[0] == "jswarm"}
    assert used
    assert {name if name in LAYERS else "api" for name in used} <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )


def test_no_modules_import_each_other():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jswarm").rglob("*.py")
    }

    def module_of(name):
        return name if name in paths or not name else module_of(name.rpartition(".")[0])

    graph = {name: set(map(module_of, imports_of(path))) for name, path in paths.items()}
    graphlib.TopologicalSorter(graph).prepare()


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Each block of Python, with the output that is shown straight after it, if any."""
    pattern = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example, shown in examples(page):
        exec(example, names)
        printed = capsys.readouterr().out
        if shown:
            assert printed == shown


@pytest.mark.slow
def test_the_readmes_picture_can_be_drawn(tmp_path):
    runpy.run_path(ROOT / "docs" / "readme_picture.py")["draw"](tmp_path / "readme.png")
    assert (tmp_path / "readme.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", METHODS)
def test_every_option_is_documented(name):
    text = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    assert [f.name for f in dataclasses.fields(METHODS[name]) if f"`{f.name}`" not in text] == []


def test_every_status_is_listed_with_its_code_and_advice():
    text = (ROOT / "docs" / "statuses.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (\d+) \| [^|]+ \| [^|]+ \|$", text, re.MULTILINE)
    assert sorted(rows) == sorted((status.name, str(status.value)) for status in jswarm.Status)


def test_the_api_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (?:jswarm\.)?(\w+)", text, re.MULTILINE)
    assert set(jswarm.__all__) <= set(listed)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/benchmarks/*.md")), ids=name_of)
def test_each_benchmark_table_is_that_of_its_command(page):
    text = page.read_text(encoding="utf-8")
    blocks = re.findall(r"^<!-- run(?: newest)?: ([^\n]*) -->$(.*?)<!-- end -->", text, re.M | re.S)
    assert len(blocks) == text.count("<!-- run") > 0
    assert [command for command, table in blocks if f"`python {command}`" not in table] == []


def test_the_readme_leads_to_every_page():
    """The pages of a folder in docs/ are listed on the page of its name."""

    def is_listed(page):
        index = PAGES[0] if page.parent in (ROOT, ROOT / "docs") else page.parent.with_suffix(".md")
        link = page.relative_to(index.parent).as_posix()
        return f"({link})" in index.read_text(encoding="utf-8")

    assert [name_of(page) for page in PAGES[1:] if not is_listed(page)] == []


def test_the_changelog_begins_with_this_version():
    text = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.search(r"^## (?!Unreleased)(.*)", text, re.MULTILINE)[1] == jswarm.__version__


def test_nothing_advises_installing_the_name_on_pypi():
    files = [*PAGES, *ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("jswarm/**/*.py")]
    advice = re.compile(r"install\W+jswarm")
    assert [path for path in files if advice.search(path.read_text(encoding="utf-8"))] == []


def public_objects():
    compat = (".compat", ".compat.nag", ".compat.nag.utils", ".compat.scipy")
    compat += tuple(f".compat.galahad.{name}" for name in ("bgo", "lhs", "trb", "ugo"))
    modules = ("", ".plot", ".problems", *compat)
    return [
        getattr(module, name)
        for module in (importlib.import_module(f"jswarm{path}") for path in modules)
        for name in module.__all__
    ]


def test_every_public_name_has_a_docstring():
    def written(each):
        # A dataclass or a named tuple that has none is given its signature.
        return each.__doc__ and not each.__doc__.startswith(f"{each.__name__}(")

    assert not written(dataclasses.make_dataclass("Bare", ["field"]))
    assert [each for each in public_objects() if callable(each) and not written(each)] == []


def test_every_name_at_the_top_level_has_an_example():
    objects = [getattr(module, name) for module in (jswarm, jswarm.plot) for name in module.__all__]
    assert [each for each in filter(callable, objects) if ">>>" not in each.__doc__] == []


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for each in filter(callable, public_objects()):
        for example in doctest.DocTestFinder().find(
            each, each.__name__, extraglobs={"jswarm": jswarm}
        ):
            runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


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
