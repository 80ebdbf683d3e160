"""A swarm of descents in a checkpoint: a generation's start, and its journal."""

from typing import Any

import jax
import numpy as np

from jswarm.drivers.descents.host_structure import Built
from jswarm.drivers.descents.runner import DescentRunner
from jswarm.evaluation.objective import Slopes
from jswarm.formats.archive import Content
from jswarm.local.lock_step.interface import Linear
from jswarm.storage import schema
from jswarm.storage.description import Description


def stored(runner: DescentRunner) -> Content:
    entries = runner.journal.entries if runner.journal else []
    built = runner.structure and runner.structure.built
    return {
        "run": schema.named(runner.latest()),
        "batch": schema.stored_job(runner.open()),
        "descents": schema.named(runner.state),
        "journal": _listed(entries),
        "structure": built and {"curves": built.curves, "journal": _listed(built.entries)},
    }


def _listed(entries: list) -> list:
    return [[points, *found] for points, found in entries]


def _entries(listed: list) -> list:
    return [(points, Slopes(*found)) for points, *found in listed]


def restore(runner: DescentRunner, saved: Content, description: Description) -> bool:
    """Whether the saved run was in its descents, and they fit this runner, which then has them."""
    now, versions = saved["now"], schema.versions(description.problem["method"])
    if "descents" not in now or saved["derivatives"] != description.derivatives:
        return False
    if saved["versions"].get("Auto") != versions.get("Auto"):
        return False
    with runner.precision():
        template: Any = runner.fresh_state()
    if "posed.linear.mask" in now["descents"]:
        period = template.posed.box.period
        linear = Linear(period > 0, period, period.astype(np.int32))
        template = template._replace(posed=template.posed._replace(linear=linear))
    state = schema.filled(template, now["descents"])
    # Evaluations that only a journal holds would be lost to a run that keeps none.
    if state is None or (runner.journal is None and (now["journal"] or now["batch"])):
        return False
    built = runner.journal and now.get("structure")
    if built and not runner.restore_structure(Built(built["curves"], _entries(built["journal"]))):
        return False
    runner.restore(jax.tree.map(np.array, state))
    if runner.journal:
        runner.journal.entries = _entries(now["journal"])
        runner.journal.job = schema.restored_job(now["batch"])
    return True
