"""A config's grid and data as a sweep. Their names are those of the objective's parameters."""

import dataclasses
import functools
import inspect
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import jswarm
from jswarm.core import checks

LARGEST_GRID = 10**7
_SETTINGS = ("seed", "target", "max_evals")


def as_sweep(
    solve: functools.partial, table: dict[str, Any], folder: Path
) -> tuple[functools.partial, dict[str, np.ndarray]]:
    """The sweep of the config's problem, and the grid's value in each of its rows."""
    if solve.func is jswarm.find_feasible:
        raise ValueError('goal = "feasible" cannot be swept; a sweep minimizes or maximizes')
    options: dict[str, Any] = solve.keywords | {"maximize": solve.func is jswarm.maximize}
    method = options["method"]
    parameters = _parameters(solve.args[0])
    method_options = [field.name for field in dataclasses.fields(method)]
    axes = _axes(table.get("grid", {}), [*parameters, *_SETTINGS, *method_options])
    shared, rows = _data(table, folder, [*parameters, "x0"])
    for name in axes.keys() & (shared | rows).keys():
        raise ValueError(f"{name} is both in the grid and in the data; keep one")
    if not axes and not rows:
        raise ValueError('there is nothing to sweep over; add a [grid] or data = "file.npz"')

    lengths = [len(values) for values in (*list(rows.values())[:1], *axes.values())]
    if math.prod(lengths) > LARGEST_GRID:
        raise ValueError(
            f"the sweep has {math.prod(lengths):,} problems; the limit is {LARGEST_GRID:,}"
        )
    # Every row of the data meets every point of the grid, whose last axis varies fastest.
    places = list(np.indices(lengths, np.int32).reshape(len(lengths), -1))
    row = places.pop(0) if rows else None
    grid = {name: values[place] for (name, values), place in zip(axes.items(), places, strict=True)}
    swept = grid | {name: values[row] if axes else values for name, values in rows.items()}
    given: dict[str, Any] = shared | {name: jswarm.Each(values) for name, values in swept.items()}

    options["args"] = _args(parameters, given, options["args"])
    rest = {name: value for name, value in given.items() if name not in parameters}
    options["method"] = dataclasses.replace(
        method, **{n: rest.pop(n) for n in method_options if n in rest}
    )
    options |= rest | {"in_axes": None, "chunk_size": table.get("chunk_size")}
    return functools.partial(jswarm.sweep, *solve.args, **options), grid


def _parameters(fun: Any) -> dict[str, Any]:
    """The objective's positional parameters after x, with their defaults."""
    listed = list(inspect.signature(fun).parameters.values())[1:]
    return {p.name: p.default for p in listed if p.kind <= p.POSITIONAL_OR_KEYWORD}


def _axes(grid: Any, known: list[str]) -> dict[str, np.ndarray]:
    if not isinstance(grid, dict):
        raise ValueError(f"grid = {grid!r} must be a table")
    for name in grid:
        if name not in known:
            raise ValueError(f"unknown key {name!r} in grid; {checks.suggestion(name, known)}")
    return {name: _axis(f"grid.{name}", values) for name, values in grid.items()}


def _axis(name: str, values: Any) -> np.ndarray:
    if isinstance(values, dict) and set(values) == {"from", "to", "count"}:
        for end in ("from", "to"):
            checks.number(f"{name}.{end}", values[end])
        checks.number(f"{name}.count", values["count"], 1, LARGEST_GRID)
        count = checks.size(f"{name}.count", values["count"], 1)
        spaced = np.linspace(values["from"], values["to"], count)
        whole = all(type(value) is int for value in values.values()) and np.all(spaced % 1 == 0)
        return spaced.astype(int) if whole else spaced
    if not (isinstance(values, list) and values and all(type(v) in (int, float) for v in values)):
        raise ValueError(
            f"{name} = {values!r} must be a list of numbers, or {{from = 0, to = 1, count = 11}}"
        )
    return np.array(values)


def _data(table: dict[str, Any], folder: Path, known: list[str]) -> tuple[dict, dict]:
    """The arrays of the data file that the problem takes: those shared, and those with rows."""
    arrays, names = {}, table.get("shared", [])
    if "data" in table:
        path = folder / Path(str(table["data"])).expanduser()
        with open(path, "rb") as file:
            try:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    held = archive.files
                    arrays = {name: archive[name] for name in held if name in known}
            except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
                raise ValueError(
                    f"{path} is not a readable .npz file of numbers ({error})"
                ) from None
        if not arrays:
            raise ValueError(
                f"{path} holds {', '.join(held)}; name its arrays after {', '.join(known)}"
            )
    for name in names if isinstance(names, list) else [names]:
        if not isinstance(name, str) or name not in arrays:
            raise ValueError(
                f"shared names {name!r}, which is no array that the data gives the problem"
            )
    names = names if isinstance(names, list) else [names]
    # Machines differ in byte order, and JAX takes only their own.
    arrays = {name: a.astype(a.dtype.newbyteorder("="), copy=False) for name, a in arrays.items()}
    shared = {name: array for name, array in arrays.items() if name in names or not array.ndim}
    rows = {name: array for name, array in arrays.items() if name not in shared}
    if len({len(array) for array in rows.values()}) > 1:
        shown = ", ".join(f"{name} has {len(array)}" for name, array in rows.items())
        raise ValueError(f"the data's arrays differ in rows: {shown}; list in shared those without")
    return shared, rows


def _args(parameters: dict[str, Any], given: dict[str, Any], listed: tuple) -> tuple:
    """Each parameter from the grid or the data, or else the next of `args`, or else its default."""
    remaining, args = list(listed), []
    for name, default in parameters.items():
        if name not in given and not remaining and default is inspect.Parameter.empty:
            raise ValueError(f"the objective's parameter {name} is in neither grid, data nor args")
        args.append(given[name] if name in given else remaining.pop(0) if remaining else default)
    return (*args, *remaining)
