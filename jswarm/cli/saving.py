"""Where a result is saved, so that no input and no better result is lost."""

import csv
import dataclasses
import itertools
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import jswarm
from jswarm.cli import console
from jswarm.cli.output import SEPARATORS, write_table
from jswarm.core import checks
from jswarm.core.result import write_json
from jswarm.formats import table

_OTHER_FORMATS = frozenset(
    [
        *(".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".feather", ".arrow", ".db", ".sqlite"),
        *(".h5", ".hdf5", ".hdf", ".nc", ".zarr", ".mat", ".fits", ".npy", ".rds", ".rdata"),
        *(".pkl", ".pickle", ".joblib", ".pt", ".jsonl", ".ndjson", ".yaml", ".yml", ".toml"),
        *(".txt", ".dat", ".tab", ".log", ".md", ".tex", ".xml", ".html", ".htm", ".docx"),
        *(".png", ".jpg", ".jpeg", ".svg", ".pdf", ".gif", ".tif", ".tiff", ".py", ".ipynb"),
        *(".gz", ".bz2", ".xz", ".zst", ".tar"),
    ]
)
_CUT_SHORT = (jswarm.Status.RUNNING.name, jswarm.Status.INTERRUPTED.name)


def check_writable(flag: str, path: Path) -> None:
    is_stream = path.exists() and not path.is_file() and not path.is_dir()
    folder = path.resolve().parent
    if not is_stream and (path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK)):
        raise ValueError(f"{flag} {path} must be a file in a folder that can be written")
    # Python need not open a module's source to import it, so reading would not show this.
    if path.suffix.lower() == ".py" and path.exists():
        raise ValueError(f"{flag} {path} would overwrite a Python file; use another name")


def warn_of_format(path: Path) -> None:
    if path.suffix.lower() in _OTHER_FORMATS:
        checks.warn(
            f"--out {path} will be an archive for jswarm.load, not a {path.suffix} file; the "
            "formats are .npz, .csv, .tsv and .json"
        )


def is_same(first: Path, second: Path) -> bool:
    both_exist = first.exists() and second.exists()
    return first.samefile(second) if both_exist else first.resolve() == second.resolve()


def write(
    result: jswarm.Result, labels: Mapping[str, Mapping[str, np.ndarray]], path: Path
) -> None:
    """In the format that the suffix names."""
    result = dataclasses.replace(result, info={**result.info, **labels})
    if path.suffix.lower() in SEPARATORS:
        first = {f"{kind}.{name}": c for kind, held in labels.items() for name, c in held.items()}
        write_table(first | table.columns(result), path)
    elif path.suffix.lower() == ".json":
        write_json(path, result)
    else:
        result.save(path)


def keep_copy(path: Path) -> None:
    """Of a warm start that its own run is about to replace."""
    copy = beside(path, "previous")
    shutil.copy2(path, copy)
    console.say(f"the warm start that was in {path} is kept as {copy}")


def instead(path: Path, word: str, reason: str) -> Path:
    """Where to write if `path` must stay as it is."""
    other = beside(path, word)
    console.say(f"{path} {reason}, so it is kept and {other} is written")
    return other


def beside(path: Path, word: str) -> Path:
    """A name such as fits.partial.csv that no file has."""
    names = (f"{path.stem}.{word}{n if n > 1 else ''}{path.suffix}" for n in itertools.count(1))
    return next(other for name in names if not os.path.lexists(other := path.with_name(name)))


def would_lose(result: jswarm.Result, path: Path, sign: int) -> bool:
    """Whether the run failed, and the file holds anything that its result does not match.

    `sign` is -1 if larger values are better.
    """
    new = table.scalars(result)
    failed = np.isin(new["status"], _CUT_SHORT).any() or not new["success"].any()
    if not (failed and path.is_file() and path.stat().st_size):
        return False
    try:
        before, now = _merits(_saved_columns(path, new["fun"].dtype), sign), _merits(new, sign)
    except (csv.Error, KeyError, OSError, TypeError, ValueError):
        return True
    return before.shape != now.shape or bool((now < before).any())


def _merits(columns: Mapping[str, np.ndarray], sign: int) -> np.ndarray:
    """For each problem, measures that can only rise as a run goes on."""
    fun = np.where(columns["feasible"] & ~np.isnan(columns["fun"]), -sign * columns["fun"], -np.inf)
    is_solved = columns["success"] & ~np.isin(columns["status"], _CUT_SHORT)
    violation = np.where(columns["feasible"], 0, np.fmin(columns["violation"], np.inf))
    return np.array([is_solved, fun, -violation], float).reshape(3, -1)


def _saved_columns(path: Path, dtype: np.dtype) -> dict[str, np.ndarray]:
    if path.suffix.lower() not in SEPARATORS:
        return table.scalars(jswarm.load(path))
    with open(path, newline="", encoding="utf-8-sig") as file:
        names, *rows = csv.reader(file, delimiter=SEPARATORS[path.suffix.lower()])
    text = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    numbers = {name: text[name].astype(dtype) for name in ("fun", "violation")}
    flags = {name: np.char.lower(text[name]) == "true" for name in ("success", "feasible")}
    return numbers | flags | {"status": text["status"]}
