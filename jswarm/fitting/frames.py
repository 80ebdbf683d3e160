"""Tables as input, whose points run down the rows and whose columns are separate fits."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jswarm.core.each import Each
from jswarm.fitting.data import is_pandas, numbers
from jswarm.fitting.quantities import sigma_in, unit_of
from jswarm.formats.labels import storable


def as_arrays(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any, np.ndarray | None]:
    """The data with the points along the last axis, and the names of the fits if they have any."""
    if is_pandas(ydata, "Series", "DataFrame"):
        for name, tree in (("xdata", xdata), ("sigma", sigma)):
            for item in jax.tree.leaves(tree):
                _check_order(name, item, ydata.index)
    names = _column_names(ydata)
    if names is None:
        return xdata, ydata, sigma_in(unit_of(ydata), sigma), None
    y = _by_column("ydata", ydata, names)
    units = [None] if is_pandas(ydata, "DataFrame") else [unit_of(ydata[name]) for name in names]
    index = ydata.index if is_pandas(ydata, "DataFrame") else None

    def is_twin(item: object) -> bool:
        return set(_column_names(item) or ()) == set(names)

    if _runs_along_rows(xdata, names, index, y.shape[1]):
        return xdata, y.T, sigma_in(units[0], sigma), None if index is None else storable(index)
    if is_twin(xdata):
        xdata = Each(_by_column("xdata", xdata, names))
    own = names if is_twin(sigma) else _column_names(sigma)
    if own is not None and len(own) == len(names) == len(units):
        sigma = numbers("sigma", [sigma_in(u, sigma[n]) for u, n in zip(units, own, strict=True)])
    elif own is not None and np.shape(sigma) == y.T.shape:
        sigma = _by_column("sigma", sigma, own)
    elif unit_of(sigma) is not None and len(set(units)) > 1:
        raise ValueError("ydata's columns differ in their units, so give sigma as a table too")
    elif np.shape(sigma := sigma_in(units[0], sigma)) == y.T.shape:
        sigma = numbers("sigma", sigma).T
    return xdata, y, sigma, storable(ydata.columns if index is not None else np.array(names))


def _column_names(table: Any) -> list | None:
    """Those of a table from pandas, polars, Arrow or astropy."""
    if isinstance(table, Mapping) or not hasattr(table, "__array__"):
        return None
    for name in ("colnames", "column_names", "columns"):
        if hasattr(type(table), name):
            return list(getattr(table, name))
    return None


def _by_column(name: str, table: Any, names: list) -> Any:
    if is_pandas(table, "DataFrame"):
        return numbers(name, table if list(table.columns) == names else table[names]).T
    return np.array([numbers(f"{name}[{column!r}]", table[column]) for column in names])


def _runs_along_rows(xdata: Any, names: list, index: Any, rows: int) -> bool:
    """Whether the predictor shows that each row of the table is a fit."""
    if not (isinstance(xdata, list | range) or hasattr(xdata, "__array__")) or np.ndim(xdata) != 1:
        return False
    if rows != len(names):
        return len(xdata) == len(names)
    return np.array_equal(xdata, names) and not np.array_equal(xdata, index)


def _check_order(name: str, item: Any, index: Any) -> None:
    """Points are paired by position, which is wrong if pandas would pair them otherwise."""
    if not is_pandas(item, "Series", "DataFrame") or item.index.equals(index):
        return
    if len(item.index) == len(index) and item.index.isin(index).all():
        raise ValueError(
            f"{name} and ydata have their rows in different orders; sort both by their index, or "
            "pass .to_numpy() to pair them by position"
        )
