"""A config's `data`, read by what its files hold, whatever their names."""

import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jswarm.cli.data.arrays import Files, read_npy, read_npz
from jswarm.cli.data.cells import MARKS
from jswarm.cli.data.dates import ORDERS
from jswarm.cli.data.delimited import read_delimited
from jswarm.cli.data.lines import read_ranges
from jswarm.cli.data.source import Dialect, Source, Wanted
from jswarm.cli.data.syntax import read_separator
from jswarm.core import checks

KEYS = ("data", "header", "decimal", "sheet", "separator", "lines")


def read_data(
    config: Mapping[str, object], folder: Path, wanted: Wanted, keeps_empty: bool = True
) -> Source:
    """One file, or a table of `name = "file"` in which each file is one array."""
    data, dialect = config.get("data"), _dialect(config)

    def read(file: object, dialect: Dialect) -> Source:
        if not isinstance(file, str):
            raise ValueError(f"data holds {file!r}; it must name a file, as in 'signals.csv'")
        return read_file(folder / Path(file).expanduser(), dialect)

    if isinstance(data, dict):
        return Files({name: read(file, dialect) for name, file in data.items()})
    return read(data, dialect._replace(wanted=wanted, keeps_empty=keeps_empty))


def _dialect(config: Mapping[str, object]) -> Dialect:
    readers: dict[str, Callable[[object], Any]] = {
        "header": _read_header,
        "decimal": lambda value: checks.choice("decimal", value, MARKS),
        "sheet": str,
        "separator": read_separator,
        "lines": read_ranges,
        "date_order": lambda value: checks.choice("date_order", value, ORDERS),
    }
    return Dialect(**{key: read(config[key]) for key, read in readers.items() if key in config})


def _read_header(value: object) -> object:
    is_names = isinstance(value, list) and value and all(isinstance(name, str) for name in value)
    if not (is_names or isinstance(value, bool)):
        raise ValueError(f"header = {value!r} must be true, false, or a list of the columns' names")
    return value


def read_file(path: Path, dialect: Dialect) -> Source:
    with open(path, "rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if not start:
        raise ValueError(f"{path} is empty")
    if start.startswith(b"PK\x03\x04") and _is_workbook(path, suffix):
        # Importing openpyxl takes as long as a small search.
        from jswarm.cli.data.workbook import read_workbook

        if dialect.separator:
            checks.warn(f"separator has no effect on {path}, which is a workbook")
        return read_workbook(path, dialect)
    if dialect.sheet is not None:
        checks.warn(f"sheet has no effect on {path}, which is no workbook")
    is_npy, is_zip = start.startswith(np.lib.format.MAGIC_PREFIX), start.startswith(b"PK\x03\x04")
    if not (is_npy or is_zip or suffix in (".npy", ".npz")):
        return read_delimited(path, dialect)
    for key in ("separator", "lines"):
        if getattr(dialect, key):
            checks.warn(f"{key} has no effect on {path}, which is no table of text")
    return read_npz(path) if not is_npy and (is_zip or suffix == ".npz") else read_npy(path)


def _is_workbook(path: Path, suffix: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is damaged, or not a readable {suffix} file ({error})") from None
    is_workbook = "[Content_Types].xml" in names
    if not is_workbook and not any(name.endswith(".npy") for name in names):
        raise ValueError(f"{path} is not a CSV, TSV, .xlsx, .npy or .npz file; save it as one")
    return is_workbook
