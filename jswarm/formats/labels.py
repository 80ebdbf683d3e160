"""Results whose leaves are xarray's `DataArray`s. Nothing here imports xarray unless one is."""

import sys
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def is_labelled(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def is_lazy(value: Any) -> bool:
    return is_labelled(value) and value.chunks is not None


def unlabelled(tree: Tree) -> Tree:
    """The tree with NumPy leaves. Lazy ones are computed together, as they share their work."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(map(is_labelled, leaves)):
        return tree
    if any(map(is_lazy, leaves)):
        import dask

        leaves = list(dask.compute(*leaves))
    return jax.tree.unflatten(
        structure, [leaf.values[()] if is_labelled(leaf) else leaf for leaf in leaves]
    )


def storable(index: object) -> np.ndarray:
    """Labels as an array that needs no pickle: numbers, dates or else text."""
    array = np.asarray(index)
    if array.dtype.kind not in "OT":
        return array
    return np.array([str(label) for label in array.ravel()], str).reshape(array.shape)


def describe(fields: Mapping[str, object]) -> dict[str, Any]:
    """What `attach` needs to label the plain values of these fields again."""
    leaves = jax.tree.leaves(fields)
    arrays = [leaf for leaf in leaves if is_labelled(leaf)]
    return {
        "leaves": [[leaf.name, *leaf.dims] if is_labelled(leaf) else None for leaf in leaves],
        "coords": {
            name: [list(coord.dims), storable(coord.values), _plain(coord.attrs)]
            for array in arrays
            for name, coord in array.coords.items()
        },
    }


def attach(fields: dict[str, Any], labels: dict[str, Any]) -> dict[str, Any]:
    """The fields with their labels, or as they are where xarray is not installed."""
    try:
        import xarray
    except ImportError:
        return fields

    def labelled(leaf: object, name: str, *dims: str) -> object:
        coords = {k: tuple(c) for k, c in labels["coords"].items() if set(c[0]) <= set(dims)}
        return xarray.DataArray(leaf, coords, dims, name)

    leaves, structure = jax.tree.flatten(fields)
    pairs = zip(leaves, labels["leaves"], strict=True)
    return jax.tree.unflatten(
        structure, [labelled(leaf, *entry) if entry else leaf for leaf, entry in pairs]
    )


def _plain(attributes: dict) -> dict[str, object]:
    return {k: v for k, v in attributes.items() if isinstance(v, str | int | float | np.number)}
