"""A config's grid and data as a sweep. Their names are those of the objective's parameters."""

import dataclasses
import functools
import inspect
import itertools
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jswarm
from jswarm.cli.config import listed
from jswarm.cli.data.cells import is_number
from jswarm.cli.data.reader import KEYS, read_data
from jswarm.cli.data.source import Source, Wanted, stacked
from jswarm.cli.integers import guarded, largest_integers
from jswarm.cli.job import Command
from jswarm.core import checks

LARGEST_GRID = 10**7
_MOST_NAMED = 20
_SETTINGS = ("seed", "target", "max_evals")


def sweep_job(solve: functools.partial, config: Mapping[str, object], folder: Path) -> Command:
    """The sweep of the config's problem, labelled by the grid's value in each of its rows."""
    if solve.func is jswarm.find_feasible:
        raise ValueError('goal = "feasible" cannot be swept; a sweep minimizes or maximizes')
    options = dict(solve.keywords)
    options["maximize"] = solve.func is jswarm.maximize
    method = options["method"]
    parameters = _parameters(solve.args[0])
    method_options = [field.name for field in dataclasses.fields(method)]
    axes = _axes(config.get("grid", {}), [*parameters, *_SETTINGS, *method_options])
    unset = {name: default for name, default in parameters.items() if name not in axes}
    arrays = _arrays(config, folder, parameters, unset if not options["args"] else {})
    shared, rows = _shared_and_rows(arrays, listed(config.get("shared", [])))
    for name in axes.keys() & (shared | rows).keys():
        raise ValueError(f"{name} is both in the grid and in the data; keep one")
    if not axes and not rows:
        raise ValueError('there is nothing to sweep over; add a [grid] or data = "file.csv"')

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
    given = {**shared, **{name: jswarm.Each(values) for name, values in swept.items()}}

    options["args"] = _args(parameters, given, options["args"])
    rest = {name: value for name, value in given.items() if name not in parameters}
    options["method"] = dataclasses.replace(
        method, **{n: rest.pop(n) for n in method_options if n in rest}
    )
    options |= rest | {"in_axes": None, "chunk_size": config.get("chunk_size")}
    fun = _guard_integers(solve.args[0], options, list(parameters), axes | shared | rows)
    call = functools.partial(jswarm.sweep, fun, *solve.args[1:], **options)
    return Command(call, -1 if options["maximize"] else 1, {"grid": grid}, describe=str)


def _guard_integers(
    fun: Callable, options: dict, parameters: list[str], arrays: Mapping[str, np.ndarray]
) -> Callable:
    """The objective, and in `options` the other functions that get its arguments, guarded."""
    sizes = largest_integers({name: arrays[name] for name in parameters if name in arrays})
    if not sizes:
        return fun
    # Places count from the end, as hessp takes a vector before these arguments.
    largest = {parameters.index(n) - len(options["args"]): (n, size) for n, size in sizes.items()}

    def functions(held: Mapping[str, Any]) -> dict[str, Any]:
        names = ("fun", "jac", "hess", "hessp")
        return {name: guarded(held[name], largest) for name in names if held.get(name)}

    options |= functions(options)
    options["constraints"] = [
        dataclasses.replace(entry, **functions(vars(entry))) for entry in options["constraints"]
    ]
    return guarded(fun, largest)


def _parameters(fun: Callable) -> dict[str, object]:
    """The objective's positional parameters after x, with their defaults."""
    after_x = list(inspect.signature(fun).parameters.values())[1:]
    return {p.name: p.default for p in after_x if p.kind <= p.POSITIONAL_OR_KEYWORD}


def _axes(grid: object, known: list[str]) -> dict[str, np.ndarray]:
    if not isinstance(grid, dict):
        raise ValueError(f"grid = {grid!r} must be a table")
    for name in grid:
        if name not in known:
            raise ValueError(f"unknown key {name!r} in grid; {checks.suggestion(name, known)}")
    return {name: _axis(f"grid.{name}", values) for name, values in grid.items()}


def _axis(name: str, values: object) -> np.ndarray:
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


def _arrays(
    config: Mapping[str, object],
    folder: Path,
    parameters: Mapping[str, object],
    unset: Mapping[str, object],
) -> dict[str, np.ndarray]:
    """The data that the problem takes, by name. Data with no name are for an `unset` parameter."""
    if "data" not in config:
        for key in config.keys() & KEYS:
            raise ValueError(f"{key} has no effect without data; leave it out")
        return {}
    known = {**parameters, "x0": None}
    source = read_data(config, folder, Wanted(known))
    remedy = f'data = {{ {next(iter(known))} = "{Path(source.name).name}" }}'
    if source.noun == "column" and all(not name or is_number(name) for name in source.names):
        stem = Path(str(config["data"])).stem
        needed = [name for name, default in unset.items() if default is inspect.Parameter.empty]
        takers = [stem] if stem in known else needed or list(unset)
        if len(takers) != 1:
            raise ValueError(f"{source.name} names no parameter; say which it is, as in {remedy}")
        return {takers[0]: source.whole()}

    single = {name: i for name in known if (i := _place(source, name, known)) is not None}
    vectors = {name: _numbered(source, name, known) for name in known if name not in single}
    used = [*single.values(), *itertools.chain.from_iterable(vectors.values())]
    columns, arrays = source.several(used), {}
    for name in single:
        arrays[name] = next(columns)
    for name, indices in vectors.items():
        if indices:
            arrays[name] = stacked(itertools.islice(columns, len(indices)), len(indices), axis=1)
    next(columns, None)  # for its warnings
    arrays = {name: arrays[name] for name in known if name in arrays}
    unused = set(range(len(source.names))).difference(used)
    # The index that pandas writes is a first column with no name.
    strays = [i for i in sorted(unused) if source.names[i] or (i and source.is_numeric(i))]
    complaints = [
        f"the {source.noun} {source.title(i)!r} matches no parameter"
        f" ({checks.suggestion(source.title(i), known)})"
        for i in strays[:_MOST_NAMED]
    ] + [f"nor do {len(strays) - _MOST_NAMED:,} more"] * (len(strays) > _MOST_NAMED)
    if not arrays:
        whole = f". To give one the whole table, write {remedy}" * (source.noun == "column")
        raise ValueError(f"{source.name}: {'; '.join(complaints) or 'it is empty'}{whole}")
    if complaints:
        checks.warn(f"{source.name} holds data that are not used: {'; '.join(complaints)}")
    return arrays


def _place(source: Source, name: str, known: Mapping[str, object]) -> int | None:
    """A column may differ from its parameter in letter case. An array is named in code."""
    index = source.find(name) if source.noun == "column" or name in source.names else None
    if index is None or source.names[index] == name:
        return index
    if source.names[index] in known:
        return None
    checks.warn(f"{source.name}: the column {source.names[index]!r} is taken for {name!r}")
    return index


def _numbered(source: Source, name: str, known: Mapping[str, object]) -> list[int]:
    """The columns name[0], name[1] and so on, which are one vector.

    For a parameter with no default they may also be name_0 or name0, and count from 1.
    """
    forms = r"\[(\d+)\]" + r"|[ _.]?(\d+)" * (known[name] is inspect.Parameter.empty)
    pattern = re.compile(f"{re.escape(name)}(?:{forms})", re.IGNORECASE)
    found = sorted(
        (int("".join(match.groups(""))), index)
        for index, held in enumerate(source.names)
        if source.noun == "column" and held not in known and (match := pattern.fullmatch(held))
    )
    for (before, first), (after, second) in itertools.pairwise(found):
        if after != before + 1:
            raise ValueError(
                f"{source.name} has the column {source.names[second]!r} next after "
                f"{source.names[first]!r}; number the entries of {name} one by one"
            )
    return [index for _, index in found]


def _shared_and_rows(arrays: dict[str, np.ndarray], names: list) -> tuple[dict, dict]:
    """The arrays that all problems share, and those with a row for each."""
    for name in names:
        if not isinstance(name, str) or name not in arrays:
            raise ValueError(
                f"shared names {name!r}, which is no array that the data gives the problem"
            )
    shared = {name: array for name, array in arrays.items() if name in names or not array.ndim}
    rows = {name: array for name, array in arrays.items() if name not in shared}
    if len({len(array) for array in rows.values()}) > 1:
        shown = ", ".join(f"{name} has {len(array)}" for name, array in rows.items())
        raise ValueError(f"the data's arrays differ in rows: {shown}; list in shared those without")
    return shared, rows


def _args(parameters: Mapping[str, object], given: Mapping[str, object], rest: tuple) -> tuple:
    """Each parameter from the grid or the data, or else the next of `args`, or else its default."""
    remaining, args = list(rest), []
    for name, default in parameters.items():
        if name not in given and not remaining and default is inspect.Parameter.empty:
            raise ValueError(f"the objective's parameter {name} is in neither grid, data nor args")
        args.append(given[name] if name in given else remaining.pop(0) if remaining else default)
    return (*args, *remaining)
