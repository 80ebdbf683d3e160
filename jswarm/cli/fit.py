"""A config's model and table of data as calls of `curve_fit`."""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jswarm
from jswarm import plot
from jswarm.cli import output
from jswarm.cli.batches import FitGroup, as_one, locate, solve_all
from jswarm.cli.config import keywords, method_settings, read_bounds
from jswarm.cli.curves import Curves, read_curves
from jswarm.cli.data.reader import read_data
from jswarm.cli.data.source import Source
from jswarm.cli.job import Command
from jswarm.cli.roles import ROLES, Roles, find_roles, some, wanted_columns
from jswarm.cli.user_code import UserCode
from jswarm.core import checks
from jswarm.fitting.shared import unwrapped
from jswarm.formats import display
from jswarm.plot import canvas

_PASSED_ON = ("absolute_sigma", "loss", "scale", "chunk_size", "intervals")
_MOST_PRINTED, _MOST_DRAWN = 100, 6
_POINTS_AT_ONCE = 2**20


def fit_job(config: Mapping[str, object], folder: Path) -> Command:
    for key, example in (("model", "model.py:decay"), ("data", "signals.csv")):
        if key not in config:
            raise ValueError(f'{key} is missing; write {key} = "{example}"')
    code = UserCode(folder)
    model, bounds = code.function("model", config["model"]), read_bounds(config.get("bounds"))
    options = keywords(config, code)
    options.update((key, config[key]) for key in _PASSED_ON if key in config)
    if config.keys() & {"method", "options"}:
        options["method"] = method_settings(config, code).method

    source, roles, curves = read_fits(config, folder, list(inspect.signature(model).parameters)[:1])

    if unwrapped(bounds)[1]:
        curves = curves._replace(batches=[as_one(curves.batches)])

    def fit(batch: FitGroup, **flags: Any) -> jswarm.Result:
        given = options | flags
        return jswarm.curve_fit(model, batch.xdata, batch.y, bounds, sigma=batch.sigma, **given)

    x, y, _, group = (some(part, source.title) for part in roles)
    heading = _one_line(f"{y} against {x}" + f", for each {group}" * bool(group))
    labels = [column for held in curves.labels.values() for column in held.values()]
    names = [_one_line(", ".join(parts)) for parts in zip(*labels, strict=True)]
    if curves.origins:
        x = some([_with_origin(source.title(index), index, curves) for index in roles.x])
    axis_names = (x, y if len(roles.y) == 1 else "")
    return Command(
        functools.partial(solve_all, fit, curves.batches),
        labels=curves.labels,
        describe=functools.partial(_as_text, heading, names),
        draw=functools.partial(_draw, model, curves.batches, names, axis_names),
        preface=_one_line(what_was_read(source, roles, curves)),
    )


def read_fits(
    config: Mapping[str, object], folder: Path, x_names: Sequence[str] = ()
) -> tuple[Source, Roles, Curves]:
    """`x_names` are what x may be called, if the config does not say."""
    usual = {role: [role] for role in ROLES}
    usual["x"] += x_names
    source = read_data(config, folder, wanted_columns(config, usual), keeps_empty=False)
    roles = find_roles(source, config, usual)
    curves = read_curves(source, roles)
    if "date_order" in config and not curves.origins:
        checks.warn(f"date_order has no effect, as x in {source.name} holds no dates")
    if isinstance(level := config.get("sigma"), int | float):
        batches = [batch._replace(sigma=np.asarray(level, float)) for batch in curves.batches]
        curves = curves._replace(batches=batches)
    return source, roles, curves


def what_was_read(source: Source, roles: Roles, curves: Curves) -> str:
    def named(index: int) -> str:
        title = source.title(index)
        if source.noun == "column" and source.names[index]:
            title += f" (column {index + 1})"
        return _with_origin(title, index, curves)

    parts = [
        f"{role} = {some(part, named)}" for role, part in zip(ROLES, roles, strict=True) if part
    ]
    fits = sum(math.prod(batch.y.shape[:-1]) for batch in curves.batches)
    count = sum(map(_points, curves.batches))
    points = f"{count:,} point{'s' * (count != 1)}" + f" in {fits:,} fits" * (fits > 1)
    return f"read {source.part}: {'; '.join([*parts, points])}"


def _with_origin(title: str, index: int, curves: Curves) -> str:
    return f"{title} in seconds since {curves.origins[index]}" if index in curves.origins else title


def _points(batch: FitGroup) -> int:
    """Those that lack no value. An image may be larger than memory, so it is counted in parts."""
    y = np.atleast_2d(batch.y)
    alike = (batch.y.shape, batch.y.shape[-1:])
    others = [
        np.broadcast_to(a, y.shape)
        for a in (*batch.x, batch.sigma)
        if a is not None and a.shape in alike
    ]
    step = max(_POINTS_AT_ONCE * len(y) // max(y.size, 1), 1)
    gaps = (
        functools.reduce(np.logical_or, (np.isnan(a[i : i + step]) for a in (y, *others))).sum()
        for i in range(0, len(y), step)
    )
    return y.size - int(sum(gaps))


def _one_line(text: str) -> str:
    """A cell's control characters would break the table, or steer the terminal."""
    return re.sub("[\0-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _as_text(heading: str, names: Sequence[str], result: jswarm.Result) -> str:
    if names:
        result = dataclasses.replace(result, info=result.info | {"label": np.array(names)})
    more = "\n--out FILE.csv saves every fit" * (np.size(result.status) > _MOST_PRINTED)
    return f"{heading}\n{display.as_text(result, _MOST_PRINTED)}{more}"


def _draw(
    model: Callable,
    batches: Sequence[FitGroup],
    names: Sequence[str],
    axis_names: tuple[str, str],
    result: jswarm.Result,
    title: str,
    path: Path,
) -> None:
    """The first few fits, side by side."""
    shape = np.shape(result.status)
    places = list(zip(range(_MOST_DRAWN), np.ndindex(shape), strict=False))
    columns = min(len(places), 3)
    rows = -(-len(places) // columns)
    size = (6.4, 4.8) if len(places) == 1 else (4.2 * columns, 3.8 * rows)
    figure = canvas.matplotlib("figure").Figure(figsize=size, layout="constrained")
    for place, index in places:
        ax = figure.add_subplot(rows, columns, place + 1)
        batch, own, chosen = batches[0], result, index if shape else None
        if len(batches) > 1:
            batch, own, row = locate(place, batches, result)
            chosen = (row,)
        plot.fit(model, batch.xdata, batch.y, own, sigma=batch.sigma, index=chosen, ax=ax)
        name = names[place] if names else ", ".join(map(str, index))
        ax.set(title=canvas.literal(name), ylabel=canvas.literal(axis_names[1]))
        if place and (legend := ax.get_legend()):
            legend.remove()
        figure.axes[-1].set_xlabel(canvas.literal(axis_names[0]))
    count = int(np.prod(shape))
    output.write_figure(
        figure, title + f": the first {len(places)} of {count:,}" * (count > len(places)), path
    )
