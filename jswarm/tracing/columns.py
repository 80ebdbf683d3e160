"""A Jacobian whose columns skip what they do not depend on."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.tracing.flat import Operation, Value, flattened
from jswarm.tracing.trace_key import inner_programs

# More equations than this, in all the columns of a Jacobian, take too long to compile.
_MOST_EQUATIONS = 1500

# How a parameter is taken from the vector of all, for NumPy's arrays.
_SELECTIONS: dict[str, Callable[..., Sequence[np.ndarray]]] = {
    "slice": lambda p, a: [
        a[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))]
    ],
    "squeeze": lambda p, a: [a.squeeze(p["dimensions"])],
    "reshape": lambda p, a: [a.transpose(p["dimensions"]).reshape(p["new_sizes"])],
    "unstack": lambda p, a: [np.asarray(part) for part in np.moveaxis(a, p["axis"], 0)],
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
}


def with_columns(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A function's (n,) values and (d, n) derivatives, in forward mode.

    Each column takes only the operations that its variable reaches. In a sum of k components that
    is a k-th of them, and a NaN in one column does not spread to the others as 0 times NaN.
    """
    values, linear = jax.linearize(function, x)
    tangent = Value(jax.typeof(x))
    steps, (result,) = flattened(jax.make_jaxpr(linear)(x), [tangent])
    units = np.eye(len(x), dtype=x.dtype)
    plans = [list(_reached(steps, {tangent: unit})) for unit in units] if len(x) <= 64 else []
    loops = any(any(inner_programs(step.equation)) for step in steps)
    if loops or not 0 < sum(map(len, plans)) <= _MOST_EQUATIONS:
        return values, jax.vmap(linear)(units)
    varying = {tangent}
    for step in steps:
        if varying.intersection(step.inputs):
            varying.update(step.outputs)
        else:
            step.keep(step.applied([value.array for value in step.inputs]))

    def column(unit: np.ndarray) -> Array:
        known: dict[Value, Any] = {tangent: unit}

        def read(value: Value) -> Any:
            if value in known or value not in varying:
                return known.get(value, value.array)
            return jnp.zeros(value.type.shape, value.type.dtype)

        for step in _reached(steps, known):
            known.update(zip(step.outputs, step.applied(list(map(read, step.inputs))), strict=True))
        return read(result)

    return values, jnp.stack(list(map(column, units)))


def _reached(steps: list[Operation], known: dict[Value, Any]) -> Iterator[Operation]:
    """The steps of a linear function that its `known` input reaches. Selections are made here."""
    for step in steps:
        equation, inputs, outputs = step
        if not any(value in known for value in inputs):
            continue
        select, given = _SELECTIONS.get(equation.primitive.name), known.get(inputs[0])
        if select and type(given) is np.ndarray:
            parts = zip(outputs, select(equation.params, given), strict=True)
            known.update({value: part for value, part in parts if part.any()})
        else:
            yield step
            for value in outputs:
                known.setdefault(value, None)
