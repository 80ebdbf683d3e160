"""An objective over two variables, with what a search found there."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jswarm.core.constraints import Limits
from jswarm.core.layout import Layout
from jswarm.core.result import Result
from jswarm.plot import canvas, reading
from jswarm.plot.plane import PARTICLES, plane_of, window_around
from jswarm.plot.sampling import Grid, Landscape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = 16
_NO_VALUE = "0.75"
_VEIL = (1, 1, 1, 0.6)


def landscape(
    fun: Callable,
    bounds: object,
    result: Result | None = None,
    *,
    variables: Sequence[int | str] | None = None,
    at: object = None,
    resolution: int | None = None,
    ax: "Axes | None" = None,
    **options: object,
) -> "Axes":
    """Draw contours of `fun` over two variables, and hatch the infeasible region.

    Use it to see where an answer lies among the other minima and the constraints.

    Args:
        fun: The objective, as for `minimize`.
        bounds: As for `minimize`; narrow them to zoom in. An infinite side is drawn a little
            beyond the optima of `result`, or beyond `at`.
        result: A run, whose best point, local optima and last particles are marked.
        variables: The two to show, as names or as indices into the flat x. The default is the
            first two that are not fixed.
        at: A point shaped as x, which holds the other variables. The default is `result.x`, or
            else the centre of the box.
        resolution: The points along each axis: 200, or 50 in host mode.
        ax: The axes to draw on. The default is a new figure.
        **options: `args`, `constraints`, `integrality`, `dtype`, `host`, `vectorized`,
            `batch_size`, `workers`, `skip_infeasible`, `catch` and `max_eval_time`, as for
            `minimize`.

    Returns:
        The axes.

    >>> from jswarm.problems import PROBLEMS
    >>> peaks = PROBLEMS["peaks"]
    >>> ax = jswarm.plot.landscape(peaks.fun, peaks.bounds)
    """
    canvas.matplotlib("axes")  # before any costly evaluation
    best = None if result is None else reading.one_run(result).x
    sampler = Landscape(fun, bounds, best if at is None else at, options)
    layout, lower, upper = sampler.layout, sampler.lower, sampler.upper
    plane = plane_of(layout, variables, lower < upper)
    for index, name in zip(plane.indices, plane.names, strict=True):
        if lower[index] == upper[index]:
            raise ValueError(f"variables holds {name}, which the bounds fix; choose another")

    known = np.zeros((0, layout.size)) if result is None else reading.optima(result, layout)
    known = known[np.isfinite(known).all(axis=1)]
    if at is not None:
        known = np.vstack([layout.flatten("at", at), known])
        if not np.isfinite(known[0]).all():
            raise ValueError(f"at={at!r} must be finite")
    window = window_around(known, lower, upper)
    centre = window.mean(axis=1)
    centre[layout.log_mask] = np.sqrt(window[layout.log_mask]).prod(axis=1)
    through = known[0] if len(known) else centre
    through = sampler.admitted(through[None])[0]
    grid = sampler.grid(through, plane.indices, window[plane.indices], resolution)

    ax = canvas.axes(ax)
    _draw_values(ax, grid)
    _draw_constraints(ax, grid, sampler.limits)
    plane.frame(ax, window[plane.indices])
    if plane.hides:
        ax.set_title(_slice_title(layout, through, plane.indices), fontsize="medium")
    if result is not None:
        particles = np.asarray(result.info.get("particles", ()))
        plane.scatter(ax, particles, plane.projected("particles"), PARTICLES)
        plane.mark_optima(ax, result)
    canvas.legend(ax, below=True)
    return ax


def _slice_title(layout: Layout, point: np.ndarray, shown: list[int]) -> str:
    chosen = {index: choice.values[int(point[index])] for index, choice in layout.choices}
    held = [
        f"{name.removeprefix('x.')} = {canvas.brief(chosen.get(index, point[index]))}"
        for index, name in enumerate(reading.names(layout))
        if index not in shown
    ]
    return canvas.literal("Slice at " + ", ".join(held[:3] + ["..."] * (len(held) > 3)))


def _draw_values(ax: "Axes", grid: Grid) -> None:
    finite = np.isfinite(grid.fun)
    if not finite.all():
        ax.set_facecolor(_NO_VALUE)
        ax.fill([], [], color=_NO_VALUE, label="no finite value")
    if finite.any():
        levels = _levels(grid.fun[finite])
        norm = canvas.matplotlib("colors").BoundaryNorm(levels, 256)
        bands = ax.contourf(*grid.places, np.ma.masked_invalid(grid.fun), levels, norm=norm)
        ax.figure.colorbar(bands, ax=ax, label="fun", format="%.10g")


def _levels(values: np.ndarray) -> np.ndarray:
    """Even steps, unless a few extreme values would leave most of the picture in one colour."""
    low, median, high = np.quantile(values, [0, 0.5, 1])
    if not 0 < min(median - low, high - median) < (high - low) / 8:
        return canvas.matplotlib("ticker").MaxNLocator(_BANDS).tick_values(low, high)
    # Bands of equal area, but finer at both ends, where the optima are.
    levels = np.unique(np.quantile(values, np.sin(np.linspace(0, np.pi / 2, _BANDS + 1)) ** 2))
    gaps = np.diff(levels)
    unit = 10 ** np.floor(np.log10(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))))
    rounded = np.round(levels / unit)
    rounded[0], rounded[-1] = np.floor(low / unit[0]), np.ceil(high / unit[-1])
    return np.unique(rounded * unit + 0.0)


def _draw_constraints(ax: "Axes", grid: Grid, limits: Limits) -> None:
    """Hatch where an inequality fails. An equality holds on a curve, which is drawn instead."""
    excess = np.full(grid.fun.shape, -1.0)
    for values, lower, upper, tol in zip(grid.constraints, *limits[:3], strict=True):
        if lower == upper:
            finite = np.ma.masked_invalid(values)
            if finite.count() and finite.min() < lower < finite.max():
                ax.contour(*grid.places, finite, [lower], colors="red", linestyles="solid")
                ax.plot([], [], color="red", label="equality")
                continue
        excess = np.maximum(excess, _scaled_excess(values, float(lower - tol), float(upper + tol)))
    if (excess > 0).any():
        # matplotlib gives hatches the colour of the edge.
        veil = ax.contourf(*grid.places, excess, [0, 2], colors=[_VEIL], hatches=["//"])
        (sample,) = ax.fill([], [], facecolor=_VEIL, hatch="///", label="infeasible")
        for hatched in (veil, sample):
            hatched.set(edgecolor=(0, 0, 0, 0.45), linewidth=0.7)


def _scaled_excess(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """From -1 to 1, and positive where infeasible. It is smooth there, so edges are not jagged."""
    with np.errstate(invalid="ignore", over="ignore"):
        excess = np.fmax(lower - values, values - upper)
        finite = np.abs(excess[np.isfinite(excess)])
        scale = (np.median(finite) if len(finite) else 0) or 1
        return np.where(np.isnan(values), 1, np.clip(excess / scale, -1, 1))
