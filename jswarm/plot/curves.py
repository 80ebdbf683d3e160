"""A fitted curve among its data, with its error band and its residuals."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jswarm.core import checks
from jswarm.core.result import Result
from jswarm.fitting import data, frames
from jswarm.fitting.derivatives import curve_and_error
from jswarm.fitting.readings import readings
from jswarm.formats import labels
from jswarm.plot import canvas, reading

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLACES = 1000  # at which the curve is drawn, besides the data's
_MOST_BARS = 300
_MOST_VECTOR_POINTS = 5000
_RESIDUALS = "residuals"


class _Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray


def fit(
    model: Callable,
    xdata: object,
    ydata: ArrayLike,
    result: Result,
    *,
    sigma: ArrayLike | None = None,
    index: int | tuple[int, ...] | None = None,
    predictor: int | str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one fit: its data, its curve within two standard errors, and its residuals below.

    Use it to judge a fit: a pattern in the residuals means that the model misses something.
    The alternative of an ambiguous fit is drawn as a dashed line.

    Args:
        model: As for `curve_fit`, like `xdata`, `ydata` and `sigma`.
        result: What `curve_fit` returned.
        sigma: Gives the data error bars, and is the unit of the residuals.
        index: Which of several fits to draw, as an index into the leading axes of `ydata`.
        predictor: Which of several predictors runs along the axis, by position or key. The
            default is the first.
        ax: The axes to draw on, which give up a quarter of their height to the residuals. The
            default is a new figure.

    Returns:
        The axes of the curve. Those of the residuals share their x axis.

    >>> import jax.numpy as jnp
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> t, y = [0, 1, 2, 3, 4], [5.1, 3.0, 1.9, 1.1, 0.7]
    >>> fitted = jswarm.curve_fit(decay, t, y, {"height": (0, 100), "rate": (0, 10)}, seed=0)
    >>> ax = jswarm.plot.fit(decay, t, y, fitted)
    """
    if "covariance" not in reading.checked(result).info:
        raise ValueError("result has no info['covariance']; pass what curve_fit returned")
    batch = np.shape(result.status)
    place = _place(index, batch)
    *estimate, success = jax.tree.map(
        lambda leaf: np.asarray(leaf[place] if place else leaf)[()],
        (result.x, result.info["stderr"], result.info["covariance"], result.success),
    )
    other = None
    if "ambiguous" in result.info and np.asarray(result.info["ambiguous"])[place]:
        other = jax.tree.map(lambda a: np.asarray(a[place])[()], result.info["alternative"]["x"])
    if labels.is_labelled(result.status):
        chosen = dict(zip(result.status.dims, place, strict=True))
        (xdata, ydata, sigma), batch, place = _selected(xdata, ydata, sigma, chosen), (), ()
    xname, yname = getattr(xdata, "name", None), getattr(ydata, "name", None)
    xdata, ydata, sigma, _ = frames.as_arrays(xdata, ydata, sigma)
    observed = data.observations(ydata)
    if observed.shape[:-1] != batch:
        raise ValueError(
            f"ydata has shape {observed.shape}, but result holds fits of shape {batch}; pass all "
            "the data that were fitted, and choose a fit with index"
        )
    one, fitted, error = _one_fit(model, xdata, observed, place, estimate)
    name, x, is_alone = _abscissa(one.x, len(one.y), predictor)
    errors = None if sigma is None else _errors(sigma, observed.shape)[place]
    used = np.asarray(one._replace(sigma=errors).used())
    curve = _Curve(x, fitted, error)
    scale = canvas.scale_for(x)
    if is_alone and success:
        curve = _refined(curve, scale, lambda x: curve_and_error(model, _like(one.x, x), *estimate))
    if other is not None:
        points = one.x if len(curve.x) == len(x) and (curve.x == x).all() else _like(one.x, curve.x)
        values = curve_and_error(model, points, other, *estimate[1:])[0]
        other = np.broadcast_to(np.ravel(values), curve.x.shape)

    ax = canvas.axes(ax)
    below = _residual_axes(ax)
    x, y, errors = x[used], np.asarray(one.y)[used], None if errors is None else errors[used]
    residuals = (y - fitted[used]) / (1 if errors is None else errors)
    is_complex = np.iscomplexobj(residuals)
    parts = {", real": np.real, ", imaginary": np.imag} if is_complex else {"": np.real}
    for suffix, part in parts.items():
        colour = _draw_points(ax, x, part(y), errors, "data" + suffix)
        if success:
            _draw_curve(ax, curve._replace(y=part(curve.y)), colour, is_alone)
            if other is not None:
                _draw_alternative(ax, curve.x, part(other), is_alone)
            _draw_points(below, x, part(residuals), None, None, colour)
    if not success:
        below.text(0.5, 0.7, "the fit failed", transform=below.transAxes, ha="center", va="center")
    ax.set_xscale(scale)
    below.set_xlabel(canvas.literal(xname or name))
    below.set_ylabel("residual" if errors is None else "residual / sigma", fontsize="small")
    ax.set_ylabel(canvas.literal(yname or "y"))
    # Finding the emptiest corner takes long among many points.
    canvas.legend(ax, place="upper right" if len(x) > _MOST_VECTOR_POINTS else "best")
    return ax


def _selected(xdata: object, ydata: Any, sigma: object, chosen: dict) -> tuple:
    """One fit's data out of xarray's arrays, with the points along one axis."""
    y = ydata.isel(chosen)
    if xdata is None:
        xdata = y.dims[0] if y.ndim == 1 else y.dims
    elif hasattr(xdata, "data_vars"):
        xdata = dict(xdata.data_vars)

    def own(leaf: Any) -> object:
        leaf = y[leaf] if isinstance(leaf, str) else leaf
        if not labels.is_labelled(leaf):
            return leaf
        leaf = leaf.isel(chosen, missing_dims="ignore")
        if not set(leaf.dims) & set(y.dims):
            return leaf
        leaf = leaf.broadcast_like(y).transpose(..., *y.dims)
        return leaf.stack(_points=y.dims) if y.ndim > 1 else leaf

    return jax.tree.map(own, (xdata, y, sigma))


def _place(index: object, batch: tuple[int, ...]) -> tuple[int, ...]:
    place = () if index is None else index if isinstance(index, tuple) else (index,)
    if len(place) != len(batch) or not all(
        isinstance(i, int | np.integer) and -n <= i < n for i, n in zip(place, batch, strict=True)
    ):
        remedy = f"choose one of the fits, of shape {batch}" if batch else "be None for one fit"
        raise ValueError(f"index={index!r} must {remedy}")
    return tuple(int(i) % n for i, n in zip(place, batch, strict=True))


def _one_fit(
    model: Callable,
    xdata: object,
    observed: data.Array,
    place: tuple[int, ...],
    estimate: list[object],
) -> tuple[data.Observations, np.ndarray, np.ndarray]:
    """A fit's own data, read as `curve_fit` reads them, and the curve and its error there."""
    row = np.ravel_multi_index(place, observed.shape[:-1]) if place else ...
    failures = []
    for x in readings(data.predictors(xdata), observed.shape):
        one = data.assemble(data.rows_of(x, row), observed[place], None)
        try:
            curve, error = curve_and_error(model, one.x, *estimate)
            curve, error = (np.broadcast_to(np.ravel(v), one.y.shape) for v in (curve, error))
            return one, curve, error
        except (IndexError, TypeError, ValueError) as failure:
            failures.append(failure)
    raise failures[0]


def _abscissa(x: object, n: int, predictor: object) -> tuple[str, np.ndarray, bool]:
    """The name and values of the predictor to draw against, and whether no other varies."""
    if isinstance(x, np.ndarray) and x.ndim == 2 and n in x.shape:
        x = tuple(x if x.shape[1] == n else x.T)
    items: dict = dict(
        x if isinstance(x, Mapping) else enumerate(x if isinstance(x, tuple) else [x])
    )
    held = {k: np.ravel(v) for k, v in items.items() if np.size(v) == n and not np.iscomplexobj(v)}
    if predictor is None and not held:
        return "point", np.arange(n), False
    key = next(iter(held)) if predictor is None else predictor
    if key not in held:
        hint = checks.suggestion(predictor, map(str, held))
        raise ValueError(f"predictor={predictor!r} is not one of xdata's; {hint}")
    name = key if isinstance(x, Mapping) else f"x[{key}]" if isinstance(x, tuple) else "x"
    return str(name), held[key].astype(float), len(held) == 1


def _like(xdata: object, places: np.ndarray) -> object:
    """`xdata` with other values for its one predictor."""
    n = max(map(np.size, jax.tree.leaves(xdata)))

    def replaced(leaf: np.ndarray) -> np.ndarray:
        shape = [-1 if length == n else 1 for length in np.shape(leaf)]
        return places.reshape(shape) if np.size(leaf) == n else leaf

    return jax.tree.map(replaced, xdata)


def _errors(sigma: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    errors = np.asarray(data.numbers("sigma", sigma))
    with contextlib.suppress(ValueError):
        return np.broadcast_to(errors, shape)
    if errors.shape != shape[-1:] * 2:
        raise ValueError(f"sigma has shape {errors.shape}, which does not suit ydata's {shape}")
    return np.broadcast_to(np.sqrt(np.diag(errors)), shape)


def _refined(
    curve: _Curve, scale: str, evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> _Curve:
    """The curve between the data too, if the model is a function of each point alone.

    A convolution, or a model that holds arrays of the data's length, has no values there.
    """
    if len(curve.x) > _MOST_VECTOR_POINTS or not np.isfinite(curve.x).all():
        return curve
    spaced = np.geomspace if scale == "log" else np.linspace
    x = np.union1d(curve.x, spaced(curve.x.min(), curve.x.max(), _PLACES))
    with contextlib.suppress(Exception):
        fine = _Curve(x, *(np.broadcast_to(np.ravel(part), x.shape) for part in evaluate(x)))
        again = fine.y[np.searchsorted(x, curve.x)]
        if np.allclose(again, curve.y, 0, 1e-5 * np.nanmax(abs(curve.y)), equal_nan=True):
            return fine
    return curve


def _residual_axes(ax: "Axes") -> "Axes":
    """The axes below `ax`, which the first fit drawn there makes."""
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if other.get_label() == f"{_RESIDUALS} of {id(ax)}":
            return other
    if cell := ax.get_subplotspec():
        cells = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        ax.set_subplotspec(cells[0])
        below = ax.figure.add_subplot(cells[1], sharex=ax)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.27 * height, width, 0.73 * height))
        below = ax.figure.add_axes((left, bottom, width, 0.24 * height), sharex=ax)
    # Adding axes makes them pyplot's current ones, where a title would then go.
    ax.figure.sca(ax)
    below.set_label(f"{_RESIDUALS} of {id(ax)}")
    below.axhline(0, color="0.4", linewidth=0.8)
    ax.tick_params(axis="x", which="both", labelbottom=False)
    return below


def _draw_points(
    ax: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    errors: np.ndarray | None,
    label: str | None,
    colour: object = None,
) -> object:
    """Returns their colour."""
    is_dense = len(x) > _MOST_VECTOR_POINTS
    (dots,) = ax.plot(x, y, ".", color=colour, label=label, ms=1 if is_dense else 5, alpha=0.7)
    dots.set_rasterized(is_dense)
    if errors is not None and len(x) <= _MOST_BARS:
        ax.vlines(x, y - errors, y + errors, color=dots.get_color(), alpha=0.4, linewidth=1)
    return dots.get_color()


def _draw_alternative(ax: "Axes", x: np.ndarray, y: np.ndarray, is_alone: bool) -> None:
    order, style = np.argsort(x, kind="stable"), "--" if is_alone else "+"
    ax.plot(x[order], y[order], style, color="tab:red", label="alternative", linewidth=1, zorder=4)


def _draw_curve(ax: "Axes", curve: _Curve, colour: object, is_alone: bool) -> None:
    """Among several predictors the model is no curve in one, so its values are marked."""
    x, y, error = (part[np.argsort(curve.x, kind="stable")] for part in curve)
    dark = 0.6 * np.array(canvas.matplotlib("colors").to_rgb(colour))
    ax.plot(x, y, "-" if is_alone else "_", color=dark, label="fit", linewidth=1.3, zorder=3)
    known = np.isfinite(error)
    low, high = (np.where(known, y + side * np.where(known, error, 0), np.nan) for side in (-2, 2))
    if not known.any():
        ax.plot([], [], " ", label="errors undetermined")
    elif is_alone:
        band = ax.fill_between(x, low, high, color=dark, alpha=0.25, linewidth=0)
        band.set(label="±2 standard errors", rasterized=len(x) > 2 * _MOST_VECTOR_POINTS)
    else:
        ax.vlines(x, low, high, color=dark, alpha=0.25, linewidth=4, label="±2 standard errors")
