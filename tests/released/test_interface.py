"""A program written against the release keeps working."""

import json
import pickle

import numpy as np
import pytest

import jswarm
from jswarm import compat
from tests.released import interface

RELEASED = json.loads(interface.RECORD.read_text())
PICKLES = pickle.loads(interface.PICKLES.read_bytes())
PRESENT = interface.signatures()
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, present):
    """The ways in which a call that suits the `released` parameters could now go wrong."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    kinds = {kind for _, kind, _ in present}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR") and kind in kinds:
            continue
        if name not in now:
            yield f"{name} is gone"
        elif kind in BY_POSITION and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"the default of {name} was {default}"
    known = {name for name, _, _ in released}
    for name, kind, default in present:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


@pytest.mark.parametrize(
    "record", sorted(interface.RECORD.parent.glob("*.json")), ids=lambda path: path.name
)
def test_every_name_keeps_its_signature_or_code(record):
    faults = []
    for name, released in json.loads(record.read_text()).items():
        if name in interface.RUNS:
            continue
        if name not in PRESENT or (isinstance(released, int) and PRESENT[name] != released):
            faults.append(f"{name} is gone or has another code")
        elif isinstance(released, list):
            faults += [f"{name}: {fault}" for fault in breaks(released, PRESENT[name])]
    assert faults == []


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * ("+" in name)) for name in interface.RUNS],
)
def test_every_entry_of_info_remains(name):
    assert set(RELEASED[name]) - set(interface.info_entries(name)) == set()


def test_pickled_functions_and_classes_are_todays():
    for name, thing in interface.public().items():
        if name in PICKLES and callable(thing):
            assert pickle.loads(PICKLES[name]) is thing, name


def test_pickled_objects_can_be_used(tmp_path):
    old = {name: pickle.loads(data) for name, data in PICKLES.items()}
    assert old["status"] is old["result"].status is jswarm.Status.MAX_EVALS
    old["result"].save(tmp_path / "result")
    assert repr(jswarm.load(tmp_path / "result")) == repr(old["result"])
    assert old["auto"] == jswarm.Auto(agreement=4)
    assert old["settings"] == compat.translate(old["comm"])
    assert old["settings"].method.max_iterations == 2
    assert old["nag result"].fb == pytest.approx(old["nag result"].xb[0] ** 2)
    assert isinstance(compat.translate(old["bgo options"]).method, jswarm.Multistart)
    for name, problem in old["problems"].items():
        x = np.mean(problem.bounds, axis=1)
        assert problem.fun(x) == jswarm.problems.PROBLEMS[name].fun(x)

    options = {"host": True, "max_evals": 1, "seed": old["each"]}
    for name in ("auto", "swarm", "mcs", "multistart"):
        limit = old["constraint"] if name == "swarm" else ()
        found = jswarm.sweep(
            interface.bowl, old["box"], method=old[name], constraints=limit, **options
        )
        assert found.nfev.tolist() == [1, 1]
