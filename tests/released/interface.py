"""The public interface as data. Run with commit 6572641 on the path, it wrote the files beside it.
The signatures of a later release are in a file that is named for it.

Those files stand for users' programs and pickles, and must never be written again.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import pickle
import warnings
from pathlib import Path

import numpy as np

import jswarm
from jswarm import compat, problems
from jswarm.compat import nag
from jswarm.compat.galahad import bgo

RECORD = Path(__file__).with_name("interface.json")
PICKLES = Path(__file__).with_name("objects.pickle")
MODULES = (
    "",
    ".plot",
    ".problems",
    ".compat",
    ".compat.nag",
    ".compat.galahad.bgo",
    ".compat.scipy",
)
BOX = [(-5.0, 5.0), (-4.0, 6.0)]
LIMIT = jswarm.Constraint(np.sum, upper=1.0)
RUNS = {
    "auto": {},
    "swarm": {"method": jswarm.Swarm(spread_tolerance=0)},
    "swarm+sqp": {"method": jswarm.Swarm(local="sqp"), "constraints": LIMIT},
    "mcs": {"method": "mcs"},
    "multistart": {"method": "multistart"},
}


def public():
    modules = [importlib.import_module(f"jswarm{path}") for path in MODULES]
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[p.name, p.kind.name, shown(p.default)] for p in listed]


def shown(default):
    if default is inspect.Parameter.empty:
        return None
    return repr(default) if " at 0x" not in repr(default) else "an object"


def signatures():
    """For each public name and member, its parameters, its code, or None for a plain value."""
    found = {}
    for name, thing in public().items():
        if isinstance(thing, enum.EnumType):
            found |= {f"{name}.{member.name}": member.value for member in thing}
            continue
        found[name] = parameters(thing) if callable(thing) else None
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            for member, value in inspect.getmembers(thing):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = (
                        parameters(value) if inspect.isfunction(value) else None
                    )
    return found | {f"PROBLEMS[{name}]": None for name in problems.PROBLEMS}


def bowl(x, centre=0.3):
    return ((x - centre) ** 2).sum()


def result_of(name):
    return jswarm.minimize(bowl, BOX, host=True, seed=0, max_evals=1, **RUNS[name])


def info_entries(name):
    """Of a run and of a sweep, each with its kind of number and its count of axes."""

    def entries(prefix, node):
        if isinstance(node, dict):
            return [e for key, child in node.items() for e in entries(f"{prefix}.{key}", child)]
        return [f"{prefix} {np.asarray(node).dtype.kind}{np.ndim(node)}"]

    options = RUNS[name] | {"host": True, "max_evals": 1, "seed": jswarm.Each([0])}
    sweep = jswarm.sweep(bowl, BOX, **options)
    return entries("run", result_of(name).info) + entries("sweep", sweep.info)


def objects():
    comm = {}
    nag.optset("Initialize = e05saf", comm)
    nag.optset("Maximum Iterations Completed = 2", comm)
    with warnings.catch_warnings(action="ignore"):
        flown = nag.bnd_pso([-1.0], [1.0], lambda x: x[0] ** 2, comm)
    return public() | {
        "result": result_of("auto"),
        "status": jswarm.Status.MAX_EVALS,
        "box": jswarm.Box(*np.transpose(BOX)),
        "constraint": LIMIT,
        "each": jswarm.Each([1, 2]),
        "auto": jswarm.Auto(agreement=4),
        "swarm": jswarm.Swarm(spread_tolerance=0),
        "mcs": jswarm.MCS(max_static_sweeps=1000),
        "multistart": jswarm.Multistart(max_attempts=50),
        "problems": {name: dataclasses.replace(p) for name, p in problems.PROBLEMS.items()},
        "comm": comm,
        "settings": compat.translate(comm),
        "bgo options": bgo.initialize(),
        "nag result": flown,
    }


def write(path, *parts):
    with open(path, "x") as file:
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for part in parts for k, v in part.items()]
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__" and RECORD.exists():
    write(RECORD.with_name(f"interface-{jswarm.__version__}.json"), signatures())
elif __name__ == "__main__":
    record = {"signatures": signatures(), "info": {name: info_entries(name) for name in RUNS}}
    pickles = {}
    for name, thing in objects().items():
        if not inspect.ismodule(thing):
            pickles[name] = pickle.dumps(thing)
    write(RECORD, *record.values())
    with open(PICKLES, "xb") as file:
        pickle.dump(pickles, file)
