"""A run's state as named arrays, and the versions that say what the names mean."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jswarm.algorithm.steps import RunState
from jswarm.evaluation.record import Evaluation
from jswarm.formats.archive import Content
from jswarm.storage import upgrades
from jswarm.storage.upgrades import Arrays
from jswarm.workers.dispatch import PendingRows

Tree = TypeVar("Tree")

_STATE = "state."


def named(tree: object) -> Arrays:
    """The leaves of a tree, by paths such as stats.best.x."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def filled(template: Tree, arrays: Arrays, prefix: str = "") -> Tree | None:
    """`template` with the arrays whose names start with `prefix`, if they fit it exactly."""
    found, wanted = part(arrays, prefix), named(template)
    if _types(found) != _types(wanted):
        return None
    return jax.tree.unflatten(jax.tree.structure(template), [found[name] for name in wanted])


def part(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def stored_job(job: PendingRows | None) -> Content | None:
    return job and {"table": vars(job.table), "done": job.done}


def restored_job(saved: Content | None) -> PendingRows | None:
    """It wants nothing more, until the step that asked for it has asked again."""
    if saved is None:
        return None
    return PendingRows(Evaluation(**saved["table"]), saved["done"], saved["done"], True)


def _types(arrays: Arrays) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}


def versions(method: str) -> dict[str, int]:
    """The present version of each part of a checkpoint of this method."""
    states = {name: len(upgrades.UPGRADES.get(name, ())) + 1 for name in ("local", method)}
    return {"checkpoint": len(_LAYOUT_UPGRADES) + 1} | states


def upgraded(content: Content, path: Path) -> Content:
    """A checkpoint in the present layout. The method's state is left for `restored`."""
    present = versions(content["problem"]["method"])
    saved = dict.fromkeys(present, 1) | content.get("versions", {})
    for name, version in present.items():
        if saved[name] > version:
            raise ValueError(
                f"checkpoint {path} has version {saved[name]} of its part {name!r}, and this "
                f"jswarm reads up to {version}; upgrade jswarm"
            )
    for upgrade in _LAYOUT_UPGRADES[saved["checkpoint"] - 1 :]:
        content = upgrade(content)
    return content | {"versions": saved}


def restored(
    fresh: RunState[Tree], arrays: Arrays, method: str, saved_versions: dict[str, int]
) -> RunState[Tree] | None:
    """The saved run, or None if its state cannot be brought to the version of `fresh`."""
    state: Arrays | None = part(arrays, _STATE)
    at_start = named(jax.device_get(fresh.state))
    for name in (method, "local"):
        for upgrade in upgrades.UPGRADES.get(name, [])[saved_versions[name] - 1 :]:
            has_part = name == method or any(
                upgrades.is_within(n, upgrades.SEARCH) for n in at_start
            )
            if state is not None and has_part:
                state = upgrade(state, at_start)
    if state is None:
        return None
    others = {name: array for name, array in arrays.items() if not name.startswith(_STATE)}
    return filled(fresh, others | {_STATE + name: array for name, array in state.items()})


def _to_layout_2(content: Content) -> Content:
    def snapshot(saved: Content | None) -> Content | None:
        fields = {"tally": "stats", "witness": "fingerprint"}
        tolerance = content["problem"]["constraint limits"][:, 2]
        added = {"tolerance": tolerance} if len(tolerance) else {}
        return saved and saved | {"run": upgrades.rename(saved["run"], fields) | added}

    problem = content["problem"]
    # NAG's options used to give these two a restriction, and now give them none.
    if problem.get("option local") in ("nelder-mead", "lbfgs"):
        problem.pop("option local_restriction", None)
    content["derivatives"] = problem.pop("exact derivatives")
    if "done" in content:
        content["data hash"] = problem.pop("data")
        problem["memories"] = bool({"particles", "basket"} & set(problem.pop("entries of info")))
        return content
    return content | {"now": snapshot(content["now"]), "before_stop": snapshot(content["fork"])}


# These cover the file's entries and the arrays that the driver keeps. They must lose nothing.
_LAYOUT_UPGRADES: list[Callable[[Content], Content]] = [_to_layout_2]
