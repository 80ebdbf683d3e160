"""Results as plots need them: checked, and with NumPy leaves."""

import dataclasses

import jax
import numpy as np

from jswarm.core.box import Box, parse_bounds
from jswarm.core.layout import Layout
from jswarm.core.result import Result
from jswarm.formats import table
from jswarm.plot import canvas
from jswarm.runtime.tracers import is_traced


def checked(result: object, name: str = "result") -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"{name} is a {type(result).__name__}; it must be a jswarm.Result")
    if is_traced(result):
        raise TypeError(f"{name} is traced; return it from jit or vmap, and plot it outside")
    return result


def one_run(result: Result) -> Result:
    if np.ndim(checked(result).status):
        raise ValueError(
            "result is a sweep, and this plot shows one run; repeat problem i with minimize and "
            "seed=result.seed[i]"
        )
    return result


def recorded(result: Result, key: str, name: str = "result") -> np.ndarray:
    """An array of the history."""
    if result.history is None or key not in result.history:
        setting = '"particles"' if key == "particles" else "True"
        raise ValueError(f"{name} has no history of {key}; solve with history={setting}")
    return np.asarray(result.history[key])


def names(layout: Layout) -> list[str]:
    """Those of the variables, in flat order."""
    return list(table.entries(layout.plain.unflatten(np.zeros(layout.size))))


def layout_of(result: Result, bounds: object, samples: np.ndarray) -> Layout:
    """That of the bounds. Without them, a variable sampled by ratios is taken for a `Log`."""
    if bounds is not None:
        return parse_bounds(bounds, result.x)[0]
    values = table.entries(result.x).values()
    if len(values) != samples.shape[1] or any(v.dtype.kind not in "biuf" for v in values):
        raise ValueError("result has a Choice, whose values only the bounds list; pass bounds=")
    layout = parse_bounds(Box(0.0, 0.0), table.in_given_order(result.x))[0]
    scales = enumerate(map(canvas.scale_for, samples.T))
    return dataclasses.replace(layout, logarithms=tuple(i for i, s in scales if s == "log"))


def optima(result: Result, layout: Layout) -> np.ndarray:
    """The best point, and then the local optima that the method lists, as flat rows."""
    best = _flat(result.x, layout, ())
    listed = result.info.get("minima", result.info.get("basket"))
    if listed is None:
        return best
    others = _flat(listed["x"], layout, np.shape(jax.tree.leaves(listed["x"])[0])[:1])
    return np.vstack([best, others[np.isfinite(others).all(axis=1)]])


def _flat(x: object, layout: Layout, leading: tuple[int, ...]) -> np.ndarray:
    """A `Choice` becomes its position. Otherwise a saved result's containers need not match."""
    if layout.choices:
        rows = layout.flatten("result.x", x, leading)
    else:
        held = table.entries(x, len(leading))
        if list(held) != names(layout):
            raise ValueError(
                f"result has the variables {', '.join(held)}, but bounds has "
                f"{', '.join(names(layout))}; pass the bounds that it was solved in"
            )
        rows = np.stack(list(held.values()), axis=-1)
    return np.asarray(rows, float).reshape(-1, layout.size)
