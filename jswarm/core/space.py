"""The space that methods search: the box in the run's dtype, its integers and starting points."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.box import parse_bounds
from jswarm.core.layout import Layout, named_leaves
from jswarm.runtime.arrays import A, EitherArray, clip
from jswarm.runtime.tracers import is_traced, namespace


class Space(NamedTuple):
    layout: Layout
    integers: tuple[int, ...]
    lower: Any  # (d,)
    upper: Any  # (d,)
    starts: Any  # (d, k)


def parse_space(bounds: object, x0: object, integrality: object, dtype: np.dtype) -> Space:
    pairs = bounds if type(bounds) is list and x0 is None and integrality is None else ()
    if pairs and all(type(pair) is tuple and {*map(type, pair)} <= {int, float} for pair in pairs):
        space = _of_plain_pairs(tuple(pairs), dtype)
        return space._replace(lower=space.lower.copy(), upper=space.upper.copy())
    return _parsed(bounds, x0, integrality, dtype)


@functools.lru_cache(maxsize=8)
def _of_plain_pairs(pairs: tuple, dtype: np.dtype) -> Space:
    """Reading and checking them again would be a tenth of a short run."""
    return _parsed(list(pairs), None, None, dtype)


def _parsed(bounds: object, x0: object, integrality: object, dtype: np.dtype) -> Space:
    layout, lower, upper = parse_bounds(bounds, x0)
    integer = _integer_mask(layout, integrality)
    integer[[index for index, _ in layout.choices]] = True
    starts = parse_starts(layout, x0)
    xp = namespace(lower, upper, starts)
    if not is_traced(lower, upper):
        _check_representable(layout, integer, lower, upper, dtype)
        if not is_traced(starts):
            _check_starts(layout, integer, lower, upper, starts)
    lower, upper = round_inward(lower, upper, dtype)
    if integer.any():
        first, last = xp.ceil(lower), xp.floor(upper)
        # Half a unit more on each side gives the end values the same share as the others.
        margin = xp.where(first < last, 0.5, 0.0).astype(dtype)
        lower = xp.where(integer, first - margin, lower)
        upper = xp.where(integer, last + margin, upper)
    integers = tuple(np.flatnonzero(integer).tolist())
    held = jax.dtypes.canonicalize_dtype(dtype) if is_traced(starts) else dtype
    return Space(layout, integers, lower, upper, starts.T.astype(held))


# JAX's own has no derivative, which would bar those of a solution in its bounds.
_nextafter = jax.custom_jvp(lambda x, toward: jnp.nextafter(x, toward))
_nextafter.defjvps(lambda change, *_: change, None)


def round_inward(lower: A, upper: A, dtype: np.dtype) -> tuple[A, A]:
    """The bounds in `dtype`, never outside the user's.

    float32(0.1) exceeds 0.1, and XLA reads the least positive numbers as 0.
    """
    xp, tiny = namespace(lower, upper), np.finfo(dtype).tiny
    low, high = lower.astype(dtype), upper.astype(dtype)
    nextafter: Callable = np.nextafter if xp is np else _nextafter
    with np.errstate(over="ignore", under="ignore"):
        inner_low = xp.where(low < lower, nextafter(low, dtype.type(np.inf)), low)
        inner_high = xp.where(high > upper, nextafter(high, dtype.type(-np.inf)), high)
    inner_low = xp.where(lower > 0, xp.maximum(inner_low, tiny), inner_low)
    inner_high = xp.where(upper < 0, xp.minimum(inner_high, -tiny), inner_high)
    room = inner_low <= inner_high
    return xp.where(room, inner_low, low), xp.where(room, inner_high, high)


def _check_representable(
    layout: Layout, integer: np.ndarray, lower: np.ndarray, upper: np.ndarray, dtype: np.dtype
) -> None:
    info = np.finfo(dtype)
    magnitude = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    doubles = "" if dtype == np.float64 else ", or pass dtype='float64'"
    for wrong, cause in (
        (magnitude > info.max / 8, f"too large to search in {dtype}; narrow them{doubles}"),
        (integer & (np.ceil(lower) > np.floor(upper)), "no integer lies between them"),
        (
            integer & (magnitude >= 2.0**info.nmant),
            f"too large for an integer variable in {dtype}; narrow them{doubles}",
        ),
    ):
        if wrong.any():
            index = int(wrong.argmax())
            raise ValueError(
                f"the bounds of {layout.label(index)} are ({lower[index]}, {upper[index]}): {cause}"
            )


def _integer_mask(layout: Layout, integrality: object) -> np.ndarray:
    if integrality is None or isinstance(integrality, bool | np.bool_):
        return np.full(layout.size, bool(integrality))
    if is_traced(integrality):
        raise TypeError("integrality cannot be traced; pass Python or NumPy booleans")
    if layout.is_array:
        given = {"": integrality}
    else:
        given = named_leaves(integrality)
        if isinstance(integrality, Mapping):
            given = dict.fromkeys(layout.paths, False) | given
    if set(given) != set(layout.paths):
        path = min(set(given) ^ set(layout.paths))
        raise ValueError(
            f"integrality{path} does not match the bounds; integrality needs their structure, "
            "as in {'count': True}"
        )
    parts = []
    for path, shape in zip(layout.paths, layout.shapes, strict=True):
        mask = np.asarray(given[path])
        if mask.shape not in ((), shape) or not np.isin(mask, (0, 1)).all():
            raise ValueError(
                f"integrality{path}={given[path]!r} must be True or False for each variable, "
                f"in shape {shape}"
            )
        parts.append(np.broadcast_to(mask.astype(bool), shape).ravel())
    return np.concatenate(parts)


def parse_starts(layout: Layout, x0: Any) -> Any:
    """One point, several stacked on a leading axis, or a list of pytrees, as a (k, d) array."""
    if x0 is None:
        return np.zeros((0, layout.size))
    if layout.choices and not (layout.is_array and layout.holds_numbers):
        several = isinstance(x0, list) and (
            not layout.is_array or all(isinstance(p, list) for p in x0)
        )
        rows = [layout.flatten("x0", point) for point in (x0 if several else [x0])]
        return namespace(rows).asarray(rows)
    if not layout.is_array and isinstance(x0, list) and set(named_leaves(x0)) != set(layout.paths):
        rows = [layout.flatten(f"x0[{index}]", point) for index, point in enumerate(x0)]
        return namespace(rows).asarray(rows).reshape(-1, layout.size)
    first = checks.real_array("x0" + layout.paths[0], layout.leaves("x0", x0)[0])
    leading = first.shape[:1] if first.ndim > len(layout.shapes[0]) else ()
    return layout.flatten("x0", x0, leading).reshape(-1, layout.size)


def _check_starts(
    layout: Layout, integer: np.ndarray, lower: np.ndarray, upper: np.ndarray, starts: np.ndarray
) -> None:
    # A float32 start on a bound may lie outside it by rounding alone.
    if starts.dtype == np.float32:
        with np.errstate(over="ignore"):
            lower, upper = lower.astype(np.float32), upper.astype(np.float32)
    inside = np.isfinite(starts) & (lower <= starts) & (starts <= upper)
    wrong = ~inside | (integer & (starts != np.round(starts)))
    if wrong.any():
        row, index = np.argwhere(wrong)[0]
        kind = "an integer" if integer[index] else "a finite number"
        raise ValueError(
            f"x0{f'[{row}]' if len(starts) > 1 else ''} sets {layout.label(index)} to "
            f"{starts[row, index]}; it must be {kind} from {lower[index]} to {upper[index]}"
        )


def into_box(
    points: A,
    lower: EitherArray,
    upper: EitherArray,
    integer: np.ndarray,
    confine: bool = True,
    xp: ModuleType = jnp,
) -> A:
    """The nearest (d, n) points in a box, with whole integers. With `xp=np` it compiles nothing."""
    lower, upper, integer = lower[:, None], upper[:, None], integer[:, None]
    if integer.any():
        points = xp.where(integer, xp.round(points), points)
        lower = xp.where(integer, xp.ceil(lower), lower)
        upper = xp.where(integer, xp.floor(upper), upper)
    if not confine:
        return points
    largest = np.finfo(lower.dtype).max
    return clip(points, xp.maximum(lower, -largest), xp.minimum(upper, largest), xp)
