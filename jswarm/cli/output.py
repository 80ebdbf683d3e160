"""A result as text for people, as JSON, as CSV, or as a picture."""

import csv
import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jswarm import Result, plot
from jswarm.core.table import columns
from jswarm.plot import canvas

_COUNTS = ("nfev", "njev", "nit", "n_failed", "seed")
_PICTURES = (".png", ".svg", ".pdf")


def show(text: str) -> None:
    """Print, whatever the output's encoding, and even if its reader has gone."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # Python flushes again as it exits, which would fail too.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def as_text(result: Result) -> str:
    rows = {"fun": _numbers(result.fun)}
    named = result.x if isinstance(result.x, dict) else {"": result.x}
    rows |= {f"x {name}": _numbers(value) for name, value in named.items()}
    if result.violation or not result.feasible:
        verdict = "within tolerance" if result.feasible else "infeasible"
        rows["violation"] = f"{result.violation:.3g} ({verdict})"
    rows["evaluations"] = f"{result.nfev}" + (
        f" ({result.n_failed} failed)" * bool(result.n_failed)
    )
    rows |= {"iterations": str(result.nit), "seed": str(result.seed)}
    rows["status"] = f"{result.status.name}: {result.message}"
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())


def as_json(result: Result) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    names = ("x", "fun", "success", "feasible", "violation", "message", *_COUNTS, "history")
    content = {name: getattr(result, name) for name in names}
    return json.dumps(_plain(content | {"status": result.status.name}), allow_nan=False)


def write_csv(result: Result, grid: dict[str, Any], path: Path) -> None:
    """A row for each problem: its place in the grid, and its result."""
    table = {f"grid.{name}": values for name, values in grid.items()} | columns(result)
    # Users' names follow "x." or "grid.", so no cell can start a spreadsheet's formula.
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        writer.writerows(zip(*table.values(), strict=True))


def check_plot(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")
    canvas.matplotlib("figure")


def write_plot(result: Result, title: str, path: Path) -> None:
    """The best value against evaluations, and below it the violation, if it began infeasible."""
    history: Any = result.history
    fields = ["fun"] if history["feasible"].all() else ["fun", "violation"]
    # A figure that pyplot does not know needs no display.
    figure = canvas.matplotlib("figure").Figure(layout="constrained")
    for ax, field in zip(
        figure.subplots(len(fields), sharex=True, squeeze=False).flat, fields, strict=True
    ):
        plot.convergence(result, field=field, ax=ax).label_outer()
    figure.suptitle(canvas.literal(title))
    figure.savefig(path, dpi=150)


def _numbers(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_numbers(item)}" for name, item in value.items()) + "}"
    if np.ndim(value):
        return "[" + ", ".join(map(_numbers, value)) + "]"
    return f"{value:.{min(np.finfo(value.dtype).precision + 1, 10)}g}"


def _plain(node: Any) -> Any:
    if isinstance(node, np.ndarray | np.generic):
        node = node.tolist()
    if isinstance(node, dict):
        return {name: _plain(item) for name, item in node.items()}
    if isinstance(node, list):
        return [_plain(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
