"""A sweep's results against what was swept."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jswarm.core import checks
from jswarm.core.each import Each
from jswarm.core.result import Result
from jswarm.formats import table
from jswarm.plot import canvas, reading

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection


def sweep(
    result: Result,
    parameters: Mapping[str, ArrayLike | Each] | None = None,
    *,
    field: str | Mapping[str, ArrayLike | Each] = "fun",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a sweep's results over one parameter as a curve, or over two in colour.

    Problems with the same parameters, such as several seeds, give their median, or their mean
    if the field is true or false. A cross marks parameters at which none has a value; `fun` and
    x count only where they are feasible and finite. A `Choice` of strings gives its commonest.

    Args:
        result: A sweep.
        parameters: One or two arrays by name, each with a value for each problem. The default
            is the grid that `jswarm sweep` saves.
        field: A column of `result.to_pandas()`, such as "fun", "nfev", "success", "x[0]"
            or "x.gain"; or your own `{name: values}`.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    >>> import numpy as np
    >>> centres = np.array([-20.0, 10.0, 30.0])
    >>> runs = jswarm.sweep(lambda x, a: (x[0] - a) ** 2, [(-50, 50)], args=(centres,), seed=0)
    >>> ax = jswarm.plot.sweep(runs, {"centre": centres}, field="x[0]")
    """
    if not np.ndim(reading.checked(result).status) or not np.size(result.status):
        raise ValueError("result must be a sweep of at least one problem; see jswarm.sweep")
    given = result.info.get("grid") if parameters is None else parameters
    named = _arrays("parameters", given, result, most=2)
    for key, array in named.items():
        if not np.isfinite(array).all():
            raise ValueError(f"parameters[{key!r}] holds NaN or infinity; it must be finite")
    name, values, choices = _field(result, field)
    places, group = np.unique(np.stack(list(named.values()), 1), axis=0, return_inverse=True)
    typical = (_commonest if choices else _typical)(values, group.ravel())
    repeats = len(places) < len(values)
    if repeats:
        name += ", commonest" if choices else ", share" if values.dtype == bool else ", median"
    is_variable = isinstance(field, str) and field not in table.scalars(result) and not choices
    scale = canvas.scale_for(values[np.isfinite(values)]) if is_variable else "linear"

    ax = canvas.axes(ax)
    labels = [canvas.literal(text) for text in (*named, name)]
    ax.set(xlabel=labels[0], ylabel=labels[1], xscale=canvas.scale_for(places[:, 0]))
    if len(named) == 1:
        (line,) = ax.plot(places[:, 0], typical, marker="o" if len(places) <= 50 else ".", ms=4)
        if repeats and values.dtype != bool:
            ax.plot(places[group.ravel(), 0], values, ".", color=line.get_color(), alpha=0.25, ms=4)
        ax.set_yscale(scale)
        ax.grid(alpha=0.25)
        value_axis = ax.yaxis
    else:
        ax.set_yscale(canvas.scale_for(places[:, 1]))
        colours = _draw_colours(ax, places, typical, scale)
        if choices:
            colours.set(cmap=colours.get_cmap().resampled(len(choices)))
            colours.set_clim(-0.5, len(choices) - 0.5)
        value_axis = ax.figure.colorbar(colours, ax=ax, label=labels[2]).ax.yaxis
    if choices:
        canvas.name_ticks(value_axis, choices)
    failed = places[np.isnan(typical)].T
    if failed.size:
        # With one parameter, the crosses lie along the foot of the axes.
        frame = ax.get_xaxis_transform() if len(named) == 1 else ax.transData
        heights = np.full(failed.shape[1], 0.02) if len(named) == 1 else failed[1]
        ax.plot(failed[0], heights, "rx", label="no solution", zorder=3, transform=frame)
        canvas.legend(ax, below=len(named) == 2)
    return ax


def _arrays(name: str, given: object, result: Result, most: int) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping) or not 1 <= len(given) <= most:
        found = f"has {len(given)} entries" if isinstance(given, Mapping) else "is not a dict"
        raise ValueError(
            f"{name} {found}; give {'one or two arrays' if most > 1 else 'one array'} by name, "
            "as in {'rate': rates}"
        )
    arrays = {}
    for key, values in given.items():
        array = np.asarray(values.values if isinstance(values, Each) else values)
        if array.dtype.kind not in "biuf" or array.size != np.size(result.status):
            raise ValueError(
                f"{name}[{key!r}] is {array.dtype} of shape {array.shape}; it must hold a number "
                f"for each of the {np.size(result.status):,} problems"
            )
        arrays[key] = array.ravel()
    return arrays


def _field(result: Result, field: object) -> tuple[str, np.ndarray, list[str]]:
    """Its name and values. If they are no numbers, they are positions in the list that follows."""
    if not isinstance(field, str):
        ((name, values),) = _arrays("field", field, result, most=1).items()
        return str(name), values, []
    columns = table.columns(result)
    del columns["status"], columns["seed"]
    name = field if field in columns else f"x.{field}"
    if name not in columns:
        raise ValueError(f"field={field!r} is not a column; {checks.suggestion(field, columns)}")
    values, choices = columns[name], []
    if values.dtype.kind in "UO":
        distinct, values = np.unique(
            [getattr(v, "__name__", None) or str(v) for v in values], return_inverse=True
        )
        choices = distinct.tolist()
    if name != "fun" and not name.startswith("x"):
        return field, values, choices
    solved = columns["feasible"] & np.isfinite(columns["fun"])
    return name.removeprefix("x."), np.where(solved, values, np.nan), choices


def _commonest(positions: np.ndarray, group: np.ndarray) -> np.ndarray:
    known = np.isfinite(positions)
    counts = np.zeros((group.max() + 1, int(positions[known].max(initial=0)) + 1), int)
    np.add.at(counts, (group[known], positions[known].astype(int)), 1)
    return np.where(counts.any(axis=1), counts.argmax(axis=1), np.nan)


def _typical(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The median of each group's finite values, or NaN; for booleans, the mean."""
    if values.dtype == bool:
        return np.bincount(group, values) / np.bincount(group)
    finite = np.isfinite(values)
    ordered = np.append(values[finite][np.lexsort((values[finite], group[finite]))], np.nan)
    sizes = np.bincount(group[finite], minlength=group.max() + 1)
    starts = np.cumsum(sizes) - sizes
    middle = ordered[starts + (sizes - 1) // 2] / 2 + ordered[starts + sizes // 2] / 2
    return np.where(sizes > 0, middle, np.nan)


def _draw_colours(ax: "Axes", places: np.ndarray, values: np.ndarray, scale: str) -> "Collection":
    """Cells if the places fill at least half of a grid, and otherwise dots."""
    (across, columns), (up, rows) = (np.unique(axis, return_inverse=True) for axis in places.T)
    if len(across) * len(up) > 2 * len(places):
        return ax.scatter(
            across[columns], up[rows], c=values, norm=scale, s=np.clip(2e4 / len(places), 4, 36)
        )
    cells = np.full((len(up), len(across)), np.nan)
    cells[rows, columns] = values
    return ax.pcolormesh(_edges(across), _edges(up), cells, norm=scale)


def _edges(centres: np.ndarray) -> np.ndarray:
    log = canvas.scale_for(centres) == "log"
    places = np.log(centres) if log else centres.astype(float)
    halves = np.diff(places) / 2 if len(places) > 1 else np.array([0.5])
    edges = np.append(places - np.append(halves[0], halves), places[-1] + halves[-1])
    return np.exp(edges) if log else edges
