"""The mark on a value that differs between the problems of a sweep."""

from typing import Any

import jax
import numpy as np

from jswarm.runtime.tracers import namespace


class Each:
    """One value for each problem of a `sweep`, along the first axis.

    Use it when the problems differ in more than their data.

    It can stand for any number or array in `bounds`, `x0`, `seed`, `target`, `max_evals`, `args`, a
    `Constraint`'s limits and a method's numeric options.

    >>> upper_bounds = jswarm.Each([1.0, 2.0, 3.0])
    >>> bounds = [(0, upper_bounds), (0, 1)]
    """

    def __init__(self, values: Any) -> None:
        if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
            values = np.ma.stack(values)
        if not (isinstance(values, jax.Array) or np.ma.is_masked(values)):
            try:
                values = namespace(values).asarray(values)
            except ValueError:
                values = np.asarray(None)
        if not values.ndim or (isinstance(values, np.ndarray) and values.dtype.kind in "OSUM"):
            raise TypeError("Each needs an array of numbers, with a row for each problem")
        self.values = values

    def __repr__(self) -> str:
        return f"Each({len(self.values)} rows)"
