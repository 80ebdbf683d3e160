"""xarray's `DataArray`s in, and out as the leaves of the result. With Dask, both are lazy."""

import math
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath

from jswarm.algorithm import random
from jswarm.core import checks
from jswarm.core.each import Each
from jswarm.core.result import Result
from jswarm.fitting.arrays import fit_arrays
from jswarm.fitting.shared import unwrapped
from jswarm.fitting.task import Fitting
from jswarm.formats import table
from jswarm.formats.labels import is_labelled, is_lazy
from jswarm.formats.seeds import key_seed


def fit_labelled(
    fitting: Fitting, xdata: Any, ydata: Any, sigma: Any, bounds: Any, dim: Any, options: dict
) -> Result:
    if not is_labelled(ydata):
        raise TypeError(
            f"dim={dim!r} names a dimension of an xarray DataArray, but ydata is a "
            f"{type(ydata).__name__}; pass one DataArray, or leave dim out to fit the last axis"
        )
    along = _fitted_dimensions(xdata, ydata, dim)
    others = [name for name in ydata.dims if name not in along]
    batch = tuple(ydata.sizes[name] for name in others)
    xdata = _coordinates(xdata, ydata, along)
    inputs = {"xdata": xdata, "ydata": ydata, "sigma": sigma, "bounds": bounds, "options": options}
    pairs, structure = jax.tree.flatten_with_path(inputs)
    leaves, own = [leaf for _, leaf in pairs], {}
    for place, (path, leaf) in enumerate(pairs):
        if is_labelled(leaf):
            leaves[place], differs = _aligned(path[0].key, leaf, ydata, others, along)
            if differs:
                own[place] = leaves[place]

    def fit(*arrays: object, **changes: object) -> Result:
        given = {place: Each(array) for place, array in zip(own, arrays, strict=True)}
        parts = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        y = parts["ydata"].values if own else parts["ydata"]
        sigma = parts["sigma"].values if isinstance(parts["sigma"], Each) else parts["sigma"]
        # Flattening has sorted the keys, whose order is that of printing.
        ranges = _in_order_of(bounds, parts["bounds"])
        return fit_arrays(fitting, parts["xdata"], y, sigma, ranges, parts["options"] | changes)

    if batch and is_lazy(ydata):
        if unwrapped(bounds)[1]:
            raise ValueError(
                "Shared needs all the data sets at once; call .load() on the Dask array"
            )
        chunks = tuple(ydata.chunksizes[name] for name in others)
        result = _lazily(fit, list(own.values()), chunks, options)
    else:
        result = fit(*map(np.asarray, own.values()))
    if np.ndim(result.status) > len(others):
        others = ["fit_" if "fit" in (*ydata.dims, *ydata.coords) else "fit"]
    return _labelled(result, ydata, others, along)


def _in_order_of(given: Any, tree: Any) -> Any:
    if not (isinstance(given, dict) and isinstance(tree, dict)):
        return tree
    return {key: _in_order_of(entry, tree[key]) for key, entry in given.items()}


def _fitted_dimensions(xdata: Any, ydata: Any, dim: Any) -> list[Hashable]:
    if dim is None:
        coordinate = ydata.coords.get(xdata) if isinstance(xdata, str) else xdata
        dim = coordinate.dims if is_labelled(coordinate) and coordinate.ndim == 1 else ydata.dims
        if len(dim) != 1:
            raise ValueError(f"ydata has the dimensions {ydata.dims}; name the one to fit as dim=")
    names = list(dim) if isinstance(dim, list | tuple) else [dim]
    for name in names:
        if name not in ydata.dims:
            hint = checks.suggestion(name, map(str, ydata.dims))
            raise ValueError(f"dim={name!r} is not a dimension of ydata; {hint}")
    return names


def _coordinates(xdata: Any, ydata: Any, along: list[Hashable]) -> Any:
    """`xdata` with coordinates in place of their names. None stands for those fitted along."""

    def coordinate(leaf: Any) -> Any:
        if isinstance(leaf, str) and leaf not in (*ydata.coords, *ydata.dims):
            hint = checks.suggestion(leaf, map(str, ydata.coords))
            raise ValueError(f"xdata names {leaf!r}, which is not a coordinate of ydata; {hint}")
        return ydata[leaf] if isinstance(leaf, str) else leaf

    if xdata is None:
        return ydata[along[0]] if len(along) == 1 else tuple(ydata[name] for name in along)
    if isinstance(xdata, sys.modules["xarray"].Dataset):
        xdata = dict(xdata.data_vars)
    return jax.tree.map(coordinate, xdata)


def _aligned(
    name: str, array: Any, ydata: Any, others: list[Hashable], along: list[Hashable]
) -> tuple[Any, bool]:
    """An array with the fits' axes first and the points last, and whether it differs by fit."""
    import xarray

    try:
        xarray.align(array, ydata, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{name} does not have the coordinates of ydata: {error}") from None
    extra = [dim for dim in array.dims if dim not in ydata.dims]
    has_points = name == "sigma" or any(dim in along for dim in array.dims)
    if (name == "sigma" and extra) or (name in ("bounds", "options") and has_points):
        raise ValueError(f"{name} cannot vary along {(extra or along)[0]!r}")
    differs = any(dim in others for dim in array.dims)
    dims = [*(others if differs else ()), *extra, *(along if has_points else ())]
    sizes = {**array.sizes, **ydata.sizes}
    values = array.variable.set_dims({dim: sizes[dim] for dim in dims}).data
    if has_points and len(along) > 1:
        values = values.reshape((*values.shape[: -len(along)], -1))
    return (values if differs else np.asarray(values)), differs


def _lazily(fit: Callable[..., Result], arrays: list[Any], chunks: tuple, options: dict) -> Result:
    """A result of Dask arrays, whose values do not depend on the chunks. ydata comes last."""
    import dask.array as da

    for name in ("checkpoint", "progress"):
        if options.get(name):
            raise ValueError(f"{name} cannot be honoured for a Dask array; call .load() on it")
    if any(isinstance(leaf, Each) for leaf in jax.tree.leaves(options)):
        raise TypeError("with a Dask array, give what differs by fit as a DataArray, not an Each")
    batch, axes = tuple(map(sum, chunks)), tuple(map(str, range(len(chunks))))
    key = None if is_labelled(options.get("seed")) else random.seed_key(options.get("seed"))

    def fit_block(index: np.ndarray, *blocks: np.ndarray) -> list[np.ndarray]:
        if key is None:
            return jax.tree.leaves(fit(*blocks))
        keys = jax.vmap(random.fold, (None, 0))(key, index.ravel())
        seeds = key_seed(np.asarray(keys)).reshape(index.shape)
        return jax.tree.leaves(fit(*blocks, seed=Each(seeds)))

    # One evaluation of one fit gives the result's types, and refuses bad arguments at once.
    first = (slice(1),) * len(batch)
    corner = [np.asarray(array[first]) for array in arrays[:-1]]
    example = fit(*corner, np.full((1,) * len(batch) + arrays[-1].shape[-1:], np.nan), max_evals=1)

    indices = da.arange(math.prod(batch), dtype=np.int32).reshape(batch).rechunk(chunks)
    operands = [indices, axes]
    for number, array in enumerate(arrays):
        rest = tuple(f"{number}.{axis}" for axis in range(len(batch), array.ndim))
        operands += [da.asarray(array).rechunk(chunks + (-1,) * len(rest)), axes + rest]
    meta = np.empty((0,) * len(batch), object)
    blocks = da.blockwise(fit_block, axes, *operands, concatenate=True, meta=meta)

    def column(place: int, leaf: np.ndarray) -> object:
        new = {str(axis): leaf.shape[axis] for axis in range(len(batch), leaf.ndim)}
        meta = np.empty((0,) * leaf.ndim, leaf.dtype)
        return da.blockwise(
            list.__getitem__, (*axes, *new), blocks, axes, place, None, new_axes=new, meta=meta
        )

    leaves, structure = jax.tree.flatten(example)
    return jax.tree.unflatten(structure, [column(*pair) for pair in enumerate(leaves)])


def _labelled(result: Result, ydata: Any, others: list[Hashable], along: list[Hashable]) -> Result:
    import xarray

    coords = {k: c.variable for k, c in ydata.coords.items() if not set(c.dims) & set(along)}
    like = jax.tree.map(lambda leaf: np.empty(leaf.shape[len(others) :]), result.info["stderr"])
    names = [name.removeprefix("x.") for name in table.entries(like)]
    flat = "parameter"
    while flat in (*others, *coords) or f"{flat}_2" in (*others, *coords):
        flat += "_"
    like_x = ("x", "stderr", "at_bound", "undetermined", "fixed", "lower", "upper")

    def label(path: KeyPath, leaf: Any) -> Any:
        keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
        keys = keys[keys[0] == "info" :]
        name, keys = ".".join(keys), keys[keys[:2] == ["alternative", "x"] :]
        extra = np.ndim(leaf) - len(others)
        stem = "_".join(keys[1:] if keys[0] in like_x and keys[1:] else keys)
        dims, own = [f"{stem}_{axis}" for axis in range(extra)], {}
        if keys == ["covariance"] or (len(keys) == extra == 1 and keys[0] in like_x):
            dims = [flat, f"{flat}_2"][:extra]
            own = dict.fromkeys(dims, names)
        values = np.int32(leaf) if keys == ["status"] and not others else leaf
        return xarray.DataArray(values, coords | own, [*others, *dims], name)

    return jax.tree.map_with_path(label, result)
