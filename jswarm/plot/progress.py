"""The best value against evaluations."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jswarm.core import checks
from jswarm.core.result import Result
from jswarm.plot import canvas, reading

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_PLACES = 300  # at which a sweep's quantiles are taken
_BANDS = ((0.05, 0.95), (0.25, 0.75))


class _Runs(NamedTuple):
    """Histories, a row for each run."""

    nfev: np.ndarray
    values: np.ndarray
    valid: np.ndarray  # where the value is one that the run could return as a solution
    worst: float  # the infinity that ranks last
    is_sweep: bool


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    field: str = "fun",
    optimum: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the best value so far against evaluations.

    Use it to see whether a larger budget would help, or to compare methods.

    A run is a line, dotted until it has a feasible point. A sweep is its median, with bands for
    the middle 50% and 90% of its problems; those with no feasible, finite value yet rank last.

    Args:
        results: A run or a sweep with `history=True`, a list of them, or a dict of them by label.
        field: "fun", or "violation" for the best point's largest constraint violation.
        optimum: The true optimum, or one for each problem of a sweep. The plot then shows the
            distance from it, on a log scale that ends at rounding level.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    >>> from jswarm.problems import PROBLEMS
    >>> peaks = PROBLEMS["peaks"]
    >>> run = jswarm.minimize(peaks.fun, peaks.bounds, method="swarm", seed=0, history=True)
    >>> ax = jswarm.plot.convergence(run, optimum=peaks.minimum)
    """
    field = checks.choice("field", field, ("fun", "violation"))
    if optimum is not None and field != "fun":
        raise ValueError("optimum has no effect with field='violation'; leave it out")
    named: list[tuple[str, str | None, object]]
    if isinstance(results, Mapping):
        named = [(f"results[{key!r}]", canvas.literal(key), run) for key, run in results.items()]
    elif isinstance(results, list | tuple):
        named = [(f"results[{index}]", None, run) for index, run in enumerate(results)]
    else:
        named = [("results", None, results)]
    if not named:
        raise ValueError("results is empty; pass at least one")
    curves = [(label, _read(name, run, field, optimum)) for name, label, run in named]

    ax = canvas.axes(ax)
    for label, runs in curves:
        (_draw_quantiles if runs.is_sweep else _draw_run)(ax, runs, label)
    ax.set(xlabel="evaluations", ylabel=field if optimum is None else "|fun - optimum|")
    if np.isfinite(ax.dataLim.get_points()).all():
        # Within a decade, a log axis has long labels that run into each other.
        xscale = "log" if ax.dataLim.xmax >= 10 * ax.dataLim.xmin else "linear"
        ax.set(xscale=xscale, **({} if optimum is None else {"yscale": "log"}))
    else:
        ax.text(0.5, 0.5, "no finite value to show", transform=ax.transAxes, ha="center")
    ax.grid(alpha=0.25)
    if any(runs.is_sweep for _, runs in curves):
        ax.set_title("Median, middle 50% and 90%", fontsize="medium")
    canvas.legend(ax)
    return ax


def _read(name: str, given: object, field: str, optimum: ArrayLike | None) -> _Runs:
    result = reading.checked(given, name)
    values, nfev, feasible = (
        reading.recorded(result, key, name) for key in (field, "nfev", "feasible")
    )
    if not values.size:
        raise ValueError(f"{name} is a sweep of no problems, so there is nothing to plot")
    is_sweep, precision = values.ndim > 1, np.finfo(values.dtype).eps
    values, nfev, feasible = (a.reshape(-1, a.shape[-1]) for a in (values, nfev, feasible))
    values = np.where(np.isfinite(values) & (nfev > 0), values, np.nan)
    valid = ~np.isnan(values) & (feasible | (field == "violation"))
    if optimum is not None:
        return _Runs(nfev, _distance(values, optimum, precision), valid, np.inf, is_sweep)
    # A result does not say whether it maximizes, but its feasible best values then rise.
    changes = np.diff(np.where(valid, values, np.nan))
    maximizes = field == "fun" and np.sum(changes > 0) > np.sum(changes < 0)
    return _Runs(nfev, values, valid, -np.inf if maximizes else np.inf, is_sweep)


def _distance(values: np.ndarray, optimum: ArrayLike, precision: float) -> np.ndarray:
    optima = np.asarray(checks.real_array("optimum", optimum), float).reshape(-1, 1)
    if len(optima) not in (1, len(values)) or not np.isfinite(optima).all():
        raise ValueError(
            f"optimum={optimum!r} must be a finite number, or one for each problem of a sweep"
        )
    distance = np.abs(values - optima)
    # A log scale has no place for an exact hit.
    least = np.min(distance, where=distance > 0, initial=precision)
    return np.maximum(distance, np.where(optima == 0, least, precision * np.abs(optima)))


def _draw_run(ax: "Axes", runs: _Runs, label: str | None) -> None:
    known = ~np.isnan(runs.values[0])
    nfev, values, valid = (rows[0, known] for rows in (runs.nfev, runs.values, runs.valid))
    line = _draw_line(ax, nfev[valid], values[valid], label)
    if not valid.all():
        until = slice(np.count_nonzero(~valid) + 1)
        ax.plot(nfev[until], values[until], ":", color=line.get_color(), drawstyle="steps-post")
        ax.plot([], [], ":", color="0.3", label="not yet feasible")


def _draw_line(ax: "Axes", nfev: np.ndarray, values: np.ndarray, label: str | None) -> "Line2D":
    """Its end is marked, so that a history of one row shows too."""
    end = [len(nfev) - 1] if len(nfev) else []
    return ax.plot(nfev, values, "o-", drawstyle="steps-post", label=label, ms=4, markevery=end)[0]


def _draw_quantiles(ax: "Axes", runs: _Runs, label: str | None) -> None:
    first = np.min(runs.nfev, where=runs.nfev > 0, initial=max(runs.nfev.max(), 1))
    places = np.unique(np.geomspace(first, max(runs.nfev.max(), 1), _PLACES).round())
    # An ended run keeps its last value.
    ranked = np.where(runs.valid, runs.values, runs.worst)
    values = np.stack(
        [
            np.append(runs.worst, row)[np.searchsorted(nfev, places, "right")]
            for nfev, row in zip(runs.nfev, ranked, strict=True)
        ]
    )
    # No interpolation, which would turn an infinite neighbour into NaN.
    median, *edges = np.quantile(values, [0.5, *np.ravel(_BANDS)], axis=0, method="nearest")
    known = np.isfinite(median)
    colour = _draw_line(ax, places[known], median[known], label).get_color()
    for low, high in zip(edges[::2], edges[1::2], strict=True):
        # Where its worse edge has no value yet, a band reaches the worst value on show.
        shown = np.array([median, *edges])
        shown = shown[np.isfinite(shown)]
        if len(shown):
            exists = np.isfinite(low) | np.isfinite(high)
            low, high = np.clip([low[exists], high[exists]], shown.min(), shown.max())
            ax.fill_between(places[exists], low, high, step="post", color=colour, alpha=0.18, lw=0)
