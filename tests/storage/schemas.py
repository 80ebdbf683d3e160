"""The names, types and codes that checkpoints hold. Run it to record those of a new version:

python -m tests.storage.schemas
"""

import enum
import importlib
import json
import pkgutil
import re
from pathlib import Path

import jax
import optax

import jswarm
from jswarm import MCS, Auto, Constraint, LeastSquares, Multistart, Swarm
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.problem import assemble_hosted
from jswarm.drivers.descents import handing_on
from jswarm.evaluation.cost import Cost
from jswarm.methods.auto.descents import search
from jswarm.storage import schema

RECORD = Path(__file__).parent / "schemas.json"
LIMITED = {"constraints": Constraint(sum, [0, 0], 1)}
EXACT = {"jac": sum, "hess": sum}

# Between them, these use every array that a run can save. Each lists the parts that it records.
CASES = {
    "plain": ({"method": Swarm(local="nelder-mead")}, "checkpoint Swarm local"),
    "everything": (
        {"method": Swarm(local="sqp", islands=2, max_resets=1), "jac": sum, **LIMITED}
        | {"history": "particles"},
        "checkpoint Swarm local",
    ),
    "noisy": ({"method": Auto(), "noisy": True}, "checkpoint Auto"),
    "auto": ({"method": Auto()}, "Auto"),
    "constrained": ({"method": Auto(), **LIMITED}, "Auto"),
    "large": ({"method": Auto(), "bounds": [(0, 1)] * 1001, **LIMITED}, "Auto"),
    "wide": ({"method": Auto(width=16)}, "Auto"),
    "bfgs": ({"method": MCS(local="bfgs")}, "local"),
    "lbfgs": ({"method": MCS(local="lbfgs")}, "MCS local"),
    "newton": ({"method": MCS(local="newton"), **EXACT}, "local"),
    "adam": ({"method": MCS(local=optax.sgd(1.0))}, "local"),
    "lm": ({"method": Swarm(local="lm"), "fun": LeastSquares(abs), "probes": True}, "local"),
    "squares": ({"method": Auto(), "fun": LeastSquares(abs), "probes": True}, "Auto"),
    "multistart": ({"method": Multistart()}, "Multistart local"),
    "hessian": ({"method": Multistart(), **EXACT}, "Multistart local"),
    "interval": ({"method": Multistart(), "bounds": [(0, 1)]}, "Multistart"),
}
DESCENTS = {"descents": {"jac": sum}, "descents of squares": CASES["squares"][0]}
# Where the enums whose values each part may save are defined.
PACKAGES = {"checkpoint": "core", "local": "local"} | {
    name: f"methods.{name.lower()}" for name in ("Auto", "MCS", "Multistart", "Swarm")
}


def assembled(options):
    options = {"fun": sum, "bounds": [(0, 1)] * 3, "host": True} | options
    probes = options.pop("probes", False)
    return assemble_hosted(Arguments(sign=1, **options), probes=probes)[:2]


def arrays_of(options):
    driver, problem = assembled(options)
    with jax.enable_x64(True):
        run = jax.eval_shape(lambda problem: driver.begin(*driver.prepare(problem)), problem)
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in schema.named(run).items()}


def descents_of(options):
    """The state of the swarm of descents that would go before a traced run."""
    driver, problem = assembled(options)
    settings = handing_on.settings_of(driver, Cost(100, 100))
    state = search.init(settings, handing_on.as_batch(problem), particles=True)
    return [f"{name} {leaf.dtype}{list(leaf.shape)}" for name, leaf in schema.named(state).items()]


def codes_in(package):
    root = importlib.import_module(f"jswarm.{package}")
    found = pkgutil.walk_packages(root.__path__, f"{root.__name__}.")
    return sorted(
        f"{kind.__name__}.{member.name} = {member.value}"
        for module in (importlib.import_module(entry.name) for entry in found)
        for kind in vars(module).values()
        if isinstance(kind, enum.EnumType) and kind.__module__ == module.__name__
        for member in kind
    )


def present():
    """By part and version, such as "Auto 2": for each case its arrays, and the enums' values."""
    parts = {part: {"codes": codes_in(package)} for part, package in PACKAGES.items()}
    for case, (options, recorded) in CASES.items():
        for name, kind in arrays_of(options).items():
            part = type(options["method"]).__name__ if name.startswith("state.") else "checkpoint"
            part = "local" if re.match(r"state\.search\.", name) else part
            if part in recorded.split():
                parts[part].setdefault(case, []).append(f"{name} {kind}")
    for case, options in DESCENTS.items():
        parts["Auto"][case] = descents_of(options)
    return {
        f"{part} {schema.versions(part if hasattr(jswarm, part) else 'Auto')[part]}": {
            case: sorted(lines) for case, lines in entries.items()
        }
        for part, entries in parts.items()
    }


if __name__ == "__main__":
    recorded = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for version, entries in present().items():
        known = recorded.setdefault(version, {})
        known |= entries | known
        if set(known["codes"]) <= set(entries["codes"]):
            known["codes"] = entries["codes"]
    RECORD.write_text(json.dumps(recorded, indent=1, sort_keys=True) + "\n")
