"""The pages in docs/migration/ against the tables that drive the translation."""

import dataclasses
import inspect
import re

import pytest

import jswarm
from jswarm.compat import Settings, nag, scipy
from jswarm.compat.galahad import bgo, lhs, package, trb, ugo
from jswarm.compat.galahad.controls import BLOCKS
from jswarm.compat.nag import flight, mcs
from jswarm.compat.nag.options import COMMANDS, ROUTINES
from tests.support import ROOT

PAGE = "\n".join(
    (ROOT / "docs" / "migration" / f"{name}.md").read_text(encoding="utf-8")
    for name in ("nag", "galahad", "scipy")
)
HOUSEKEEPING = "Housekeeping in TRB, UGO and LHS"


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def rows(start):
    """The cells of the first table after `start`, below its header."""
    table = re.search(re.escape(start) + r".*?-\|\n(.*?)\n\n", PAGE, re.DOTALL)[1]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in table.splitlines()]


def ours(keyword, kind):
    """Its cell. One that acts through other options has only a note."""
    names = [field.name for owner in (kind, Settings) for field in dataclasses.fields(owner)]
    if keyword.ours is None:
        return "No effect"
    return f"`{keyword.ours}`" if keyword.ours in names else ""


@pytest.mark.parametrize(
    ("title", "routine", "kind"),
    [("the swarm", "e05sbf", jswarm.Swarm), ("MCS", "e05jbf", jswarm.MCS)],
)
def test_nags_options(title, routine, kind):
    listed = {tuple(quoted(row[0])): row[1] for row in rows(f"## Options of {title}\n")}
    assert listed == {(k.name, *k.aliases): ours(k, kind) for k in ROUTINES[routine].keywords}


def test_the_last_nine_are_not_e05safs():
    names = {name for row in rows("## Options of the swarm")[:-9] for name in quoted(row[0])}
    assert names == set(ROUTINES["e05saf"].spellings)


@pytest.mark.parametrize("block", BLOCKS)
def test_galahads_controls(block):
    shared = rows(HOUSEKEEPING)[: {"BGO": 0, "LHS": 1}.get(block)]
    listed = {
        (name, key, row[2])
        for row in rows(f"### {block}\n") + shared
        for name, key in zip(quoted(row[0]), quoted(row[1]), strict=True)
    }
    assert listed == {(k.name, *k.aliases, ours(k, jswarm.Multistart)) for k in BLOCKS[block]}


@pytest.mark.parametrize(
    ("header", "codes"),
    [("The swarm's", flight.CODES), ("MCS's", mcs.CODES), ("Multistart's", package.CODES)],
)
def test_the_codes(header, codes):
    listed = {
        jswarm.Status[name]: [
            cell.partition(",")[0].replace("\N{MINUS SIGN}", "-") for cell in rest
        ]
        for first, *rest in rows(f"| {header} `Status`")
        for name in quoted(first)
    }
    for status, code in codes.items():
        assert listed[status] == [str(n) for n in (code if isinstance(code, tuple) else [code])]


def test_every_public_name_is_there_with_its_arguments():
    for module in (nag, nag.utils, bgo, trb, ugo, lhs, scipy):
        prefix = module.__name__.rpartition(".")[2] + "." if module in (trb, ugo, lhs) else ""
        for name in module.__all__:
            found = re.search(rf"`{prefix}{name}(?:`|\((.*?)\)`)", PAGE)
            assert found, prefix + name
            if found[1] and name.islower():
                parameters = ", ".join(inspect.signature(getattr(module, name)).parameters)
                assert parameters.startswith(found[1])
    assert all(f"`{command}`" in PAGE for command in COMMANDS)
