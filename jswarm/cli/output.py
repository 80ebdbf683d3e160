"""A result as text for people, as JSON, as a table, or as a picture."""

import codecs
import csv
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jswarm import Result, plot
from jswarm.cli.data.cells import is_number
from jswarm.formats import files, json_format
from jswarm.plot import canvas, reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEPARATORS = {".csv": ",", ".tsv": "\t"}

_COUNTS = ("nfev", "njev", "nit", "n_failed", "seed")
_PICTURES = (".png", ".svg", ".pdf")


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
    return json.dumps(json_format.plain(content | {"status": result.status.name}), allow_nan=False)


def write_table(columns: Mapping[str, np.ndarray], path: Path) -> None:
    """A row for each problem. Users' names follow a prefix, so no heading starts a formula."""
    cells = [map(_inert, c) if c.dtype.kind in "UO" else c for c in columns.values()]
    with files.replacing(path) as file:
        writer = csv.writer(
            codecs.getwriter("utf-8")(file, "backslashreplace"),
            delimiter=SEPARATORS[path.suffix.lower()],
        )
        writer.writerow(columns)
        writer.writerows(zip(*cells, strict=True))


def _inert(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that prevents it."""
    text = str(value)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return "'" + text if is_formula else text


def check_plot(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")
    canvas.matplotlib("figure")


def write_plot(result: Result, title: str, path: Path) -> None:
    """The best value against evaluations, and below it the violation, if it began infeasible."""
    fields = ["fun"] if reading.recorded(result, "feasible").all() else ["fun", "violation"]
    # A figure that pyplot does not know needs no display.
    figure = canvas.matplotlib("figure").Figure(layout="constrained")
    for ax, field in zip(
        figure.subplots(len(fields), sharex=True, squeeze=False).flat, fields, strict=True
    ):
        plot.convergence(result, field=field, ax=ax).label_outer()
    write_figure(figure, title, path)


def write_figure(figure: "Figure", title: str, path: Path) -> None:
    figure.suptitle(canvas.literal(title))
    with files.replacing(path) as file:
        figure.savefig(file, dpi=150, format=path.suffix.lower().removeprefix("."))


def _numbers(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_numbers(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return "[" + ", ".join(map(_numbers, value)) + "]"
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return str(value)
    return f"{array:.{min(np.finfo(array.dtype).precision + 1, 10)}g}"
