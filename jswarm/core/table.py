"""A result as named columns, with a row for each problem."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jswarm.core.status import Status

if TYPE_CHECKING:
    from jswarm.core.result import Result

_FIELDS = ("fun", "success", "status", "violation", "feasible", "nfev", "njev", "nit", "n_failed")


def columns(result: "Result") -> dict[str, np.ndarray]:
    """Each entry of x, under a name such as x[0] or x.gain, and then the scalar fields."""
    batch = np.shape(result.status)
    rows = batch[0] if batch else 1
    table: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(result.x):
        name = ".".join(["x", *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        for index in np.ndindex(np.shape(leaf)[len(batch) :]):
            position = f"[{', '.join(map(str, index))}]" if index else ""
            table[name + position] = np.asarray(leaf)[(..., *index)]
    table |= {name: getattr(result, name) for name in (*_FIELDS, "seed")}
    table["status"] = np.array([status.name for status in Status])[np.asarray(result.status)]
    return {name: np.reshape(column, rows) for name, column in table.items()}


def summary(result: "Result") -> str:
    """A sweep in a few lines."""
    status, success = np.ravel(result.status), np.ravel(result.success)
    lines = [f"Sweep of {len(status):,} problems, {success.sum():,} successful"]
    if success.any():
        low, middle, high = np.quantile(np.ravel(result.fun)[success], [0, 0.5, 1])
        lines.append(f"  fun     {low:.6g} to {high:.6g}, median {middle:.6g}")
    if len(status):
        nfev = np.asarray(result.nfev)
        lines.append(f"  nfev    {nfev.sum(dtype=np.int64):,}, median {np.median(nfev):,.0f}")
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        lines.append("  status  " + ", ".join(f"{n:,} {Status(code).name}" for code, n in counts))
    return "\n".join(lines)
