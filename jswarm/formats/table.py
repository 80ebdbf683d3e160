"""A result as named columns, with a row for each problem."""

import collections
import math
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jswarm.formats import labels
from jswarm.formats.seeds import key_seed

# The entry of a fit's `info` with each parameter's place as the user wrote them, if JAX's differs.
ORDER = "_order"

_FIELDS = ("fun", "success", "status", "violation", "feasible", "nfev", "njev", "nit", "n_failed")


class Fields(Protocol):
    """A `Result`, as tables and displays read it."""

    def __getattribute__(self, name: str, /) -> Any: ...


class Parameter(NamedTuple):
    """One entry of a fit's x, with the leading axes of the fits."""

    value: np.ndarray
    stderr: np.ndarray
    flag: np.ndarray  # in words, or empty
    ends: tuple[np.ndarray, ...]  # of its interval, if it has one
    alternative: np.ndarray | None


def columns(result: Fields) -> dict[str, np.ndarray]:
    """Each entry of x, under a name such as x[0] or x.gain, and then the scalar fields.

    A fit has each entry's error beside it, as stderr.gain, and then the flags and its quality. Its
    intervals, criteria and alternative come last.
    """
    result = labels.unlabelled(result)
    batch = np.shape(result.status)
    table = entries(result.x, len(batch))
    if is_fit(result):
        found, table = parameters(result), {}
        for name, parameter in found.items():
            table |= {name: parameter.value, f"stderr{name[1:]}": parameter.stderr}
        table |= {f"flag{name[1:]}": parameter.flag for name, parameter in found.items()}
        table |= {name: result.info[name] for name in ("reduced_chi_square", "dof")}
    table |= scalars(result)
    table |= _findings(result) if is_fit(result) else {}
    return {name: np.reshape(column, math.prod(batch)) for name, column in table.items()}


def _findings(fit: Fields) -> dict[str, np.ndarray]:
    """Those that it has. Earlier releases saved none, and a traced fit has only the criteria."""
    found = parameters(fit)
    table: dict[str, np.ndarray] = {}
    for name, parameter in found.items():
        table |= dict(zip((f"lower{name[1:]}", f"upper{name[1:]}"), parameter.ends, strict=False))
    table |= {name: fit.info[name] for name in ("aic", "bic", "ambiguous") if name in fit.info}
    for name, parameter in found.items():
        if (other := parameter.alternative) is not None:
            other = other if other.dtype.kind in "fc" else other.astype(object)
            table[f"alternative.{name}"] = np.where(fit.info["ambiguous"], other, np.nan)
    if "alternative" in fit.info:
        table["alternative.fun"] = fit.info["alternative"]["fun"]
    return table


def is_fit(result: Fields) -> bool:
    return isinstance(result.info, dict) and "stderr" in result.info


def parameters(fit: Fields) -> dict[str, Parameter]:
    """By the names of `entries`, in the order in which the user wrote them."""
    leading = np.ndim(fit.status)
    values = entries(fit.x, leading)
    stderr, fixed, at_bound, undetermined = (
        entries(like_x(fit.x, fit.info[name]), leading)
        for name in ("stderr", "fixed", "at_bound", "undetermined")
    )
    words = np.array(["", "at bound", "undetermined", "at bound, undetermined", "fixed"], object)
    ends = [entries(fit.info[name], leading) for name in ("lower", "upper") if name in fit.info]
    others = entries(fit.info["alternative"]["x"], leading) if "alternative" in fit.info else {}
    ranks = np.reshape(fit.info.get(ORDER, np.arange(len(stderr))), (-1, len(stderr))).max(axis=0)
    found, rank, places = {}, dict(zip(stderr, ranks, strict=True)), {}
    for name, value in values.items():
        # A choice among arrays is one parameter.
        own = name if name in stderr else max(filter(name.startswith, stderr), key=len)
        code = np.where(fixed[own], 4, at_bound[own] + 2 * undetermined[own])
        interval, places[name] = tuple(end[name] for end in ends), rank[own]
        found[name] = Parameter(value, stderr[own], words[code, ...], interval, others.get(name))
    return {name: found[name] for name in sorted(found, key=places.__getitem__)}


def like_x(x: object, values: Any) -> Any:
    """Values for each parameter as a list, if x is one because it holds a choice of objects."""
    if isinstance(x, list) and not isinstance(values, list):
        return list(np.moveaxis(values, -1, 0))
    return values


def scalars(result: Fields) -> dict[str, np.ndarray]:
    """The fields that hold one value a problem, with the status by name."""
    table = {name: np.asarray(getattr(result, name)) for name in (*_FIELDS, "seed")}
    if table["seed"].ndim > table["status"].ndim:
        # A result that has come out of jit still holds its key.
        table["seed"] = key_seed(table["seed"])
    table["status"] = np.array([status.name for status in result._codes])[table["status"]]
    return table


def entries(x: object, leading: int = 0) -> dict[str, np.ndarray]:
    """Each number of x by name, in flat order. The `leading` axes are kept."""
    table = {}
    for name, leaf in arrays(x).items():
        for index in np.ndindex(leaf.shape[leading:]):
            position = f"[{', '.join(map(str, index))}]" if index else ""
            table[name + position] = leaf[(..., *index)]
    return table


def arrays(x: object) -> dict[str, np.ndarray]:
    """Each array of x, under a name such as x or x.filter.gains, in flat order."""
    leaves = jax.tree.leaves_with_path(in_given_order(x))
    names = [
        ".".join(["x", *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        for path, _ in leaves
    ]
    # The key "a.b" must not hide {"a": {"b": ...}}, nor "a[0]" the first entry of "a".
    stems = {name.rpartition("[")[0] for name in names}
    if len(set(names)) < len(names) or not stems.isdisjoint(names):
        names = ["x" + jax.tree_util.keystr(path) for path, _ in leaves]
    return {name: np.asarray(leaf) for name, (_, leaf) in zip(names, leaves, strict=True)}


def in_given_order(node: Any) -> object:
    """A loaded dataclass is a dict in the order of its fields, which JAX would sort."""
    if type(node) is dict:
        return collections.OrderedDict((key, in_given_order(item)) for key, item in node.items())
    return type(node)(map(in_given_order, node)) if type(node) in (list, tuple) else node
