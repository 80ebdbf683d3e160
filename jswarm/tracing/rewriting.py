"""Tracing a function again in a form that a CPU runs faster. Only its rounding can change."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.tracing import complex_parts, layout, sines
from jswarm.tracing.flat import Flat, Value, flattened

# A value that is used twice is stored if computing it again takes more operations than this.
_DEAREST_REPEATED, _WAVE_OPERATIONS = 6, 20
# Below these sizes, a barrier and our own sines cost more to compile than they can save.
_SMALLEST_STORED, _FEWEST_SINES = 256, 64
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "convert_element_type"}


def for_a_cpu(function: Callable) -> Callable:
    def rewritten(*arguments: Any) -> Any:
        closed, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = flattened(closed, jax.tree.leaves(arguments))
        if complex_parts.gains(flat):
            flat = _traced(complex_parts.evaluated, flat)
        if is_reversed := layout.gains(flat):
            flat = _traced(layout.evaluated, flat)
        return jax.tree.unflatten(jax.tree.structure(types), _with_barriers(flat, is_reversed))

    return rewritten


def _traced(evaluated: Callable[[Flat], list[Array]], flat: Flat) -> Flat:
    return flattened(jax.make_jaxpr(functools.partial(evaluated, flat))(), [])


def _with_barriers(flat: Flat, before_sums: bool) -> list[Array]:
    """The results, with a barrier after each dear value that has several uses.

    XLA takes arithmetic for free, and repeats it for every use. In a gradient that compounds: four
    layers of a coating took five times as long. Nor does it vectorize the terms of a sum over a
    leading axis.
    """
    uses = collections.Counter(value for step in flat.steps for value in set(step.inputs))
    # Broadcasting is a use for each copy.
    uses.update(v for s in flat.steps for v in s.inputs if s.outputs and v.size < s.outputs[0].size)
    if before_sums:
        uses.update(step.inputs[0] for step in flat.steps if step.name == "reduce_sum")
    cost: dict[Value, int] = collections.defaultdict(int)
    both: dict[Value, tuple[Array, Array]] = {}
    for step in flat.steps:
        name, inputs, outputs = step.name, step.inputs, step.outputs
        is_wave = name in ("sin", "cos")
        if is_wave and outputs[0].size >= _FEWEST_SINES and outputs[0].type.dtype == np.float64:
            if inputs[0] not in both:
                both[inputs[0]] = sines.sine_and_cosine(inputs[0].array)
            arrays = [both[inputs[0]][name == "cos"]]
        else:
            arrays = step.applied([value.array for value in inputs])
        own = _WAVE_OPERATIONS if is_wave else name not in _MOVES
        total = own + sum(cost[value] for value in inputs)
        for value, array in zip(outputs, arrays, strict=True):
            stored = uses[value] > 1 and total > _DEAREST_REPEATED and _is_large(value)
            value.array = lax.optimization_barrier(array) if stored else array
            cost[value] = 0 if stored else total
    return [value.array for value in flat.results]


def _is_large(value: Value) -> bool:
    is_number = hasattr(value.type, "dtype") and jnp.issubdtype(value.type.dtype, jnp.inexact)
    return is_number and value.size >= _SMALLEST_STORED
