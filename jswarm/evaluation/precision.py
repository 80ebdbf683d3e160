"""What float32 cannot hold, as far as the bounds and the data show it without a call."""

import jax
import numpy as np

from jswarm.core.space import Space
from jswarm.runtime.tracers import is_traced

_SINGLE = np.finfo(np.float32)
# A variable's range should hold this many numbers.
_LEAST_RESOLUTION = 1e4


class NeedsDoublesError(Exception):
    """The problem does not fit in 32 bits. The message completes "float32 cannot hold"."""


def box_fault(space: Space, fixed_too: bool) -> str | None:
    """The first variable that float32 cannot search, of a space in doubles."""
    if is_traced(space.lower, space.upper):
        return None
    lower, upper = space.lower, space.upper
    size = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    width = upper - lower
    with np.errstate(all="ignore"):
        coarse = (width < _LEAST_RESOLUTION * _SINGLE.eps * size) | (width**2 < _SINGLE.tiny)
        wrong = np.where(width > 0, coarse, fixed_too & (lower.astype(np.float32) != lower))
    wrong[list(space.integers)] = size[list(space.integers)] >= 2.0**_SINGLE.nmant
    wrong |= (size > _SINGLE.max / 8) | (space.layout.log_mask & (lower < _SINGLE.tiny))
    return f"the bounds of {space.layout.label(int(wrong.argmax()))}" if wrong.any() else None


def holds_no_single(space: Space) -> bool:
    """Whether a variable that may move has no float32 number between its bounds."""
    with np.errstate(all="ignore"):
        low = space.lower.astype(np.float32)
        low = np.where(low < space.lower, np.nextafter(low, np.float32(np.inf)), low)
    return bool(((low > space.upper) & (space.lower < space.upper)).any())


def data_fault(args: object, offsets_too: bool) -> str | None:
    """The first number that 32 bits would wrap or make infinite.

    With `offsets_too`, also an array, such as of timestamps, whose neighbours would merge. That
    may be harmless, so it is for when values cannot be compared.
    """
    for path, leaf in jax.tree.leaves_with_path(args):
        name = "args" + jax.tree_util.keystr(path)
        if type(leaf) is int and not -(2**31) <= leaf < 2**31:
            return f"the integer {name}"
        if not isinstance(leaf, float | np.ndarray | np.number) or not np.size(leaf):
            continue
        array = np.asarray(leaf)
        if array.dtype.itemsize < 8 or array.dtype.kind not in "iuf":
            continue
        low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
        size = max(-low, high)
        if array.dtype.kind != "f":
            if size > np.iinfo(f"{array.dtype.kind}4").max:
                return f"the integers in {name}"
        elif _SINGLE.max < size < np.inf:
            return f"the large numbers in {name}"
        elif (
            offsets_too
            and size > 1e6
            and 0 < high - low < _SINGLE.eps * size * max(array.size, 1e3)
        ):
            return f"the differences between the numbers in {name}"
    return None
