"""Tracing a function again in a form that XLA runs faster. What it computes stays the same."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jswarm.tracing import sines
from jswarm.tracing.trace_key import handling_a_trace, inner_programs

# A value that is used twice is stored if computing it again takes more operations than this.
_DEAREST_REPEATED, _WAVE_OPERATIONS = 6, 20
_SMALLEST_STORED = 64
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "convert_element_type"}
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


@dataclasses.dataclass(eq=False)
class _Value:
    type: Any
    array: Any = None


class _Operation(NamedTuple):
    equation: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]


def with_stored_values(function: Callable) -> Callable:
    """The function, with a barrier after each dear value that has several uses.

    XLA takes arithmetic for free, and repeats it for every use. In a gradient that compounds: four
    layers of a coating took five times as long.
    """

    def rewritten(*arguments: Any) -> Any:
        closed, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
        steps, results = _flattened(closed, jax.tree.leaves(arguments))
        uses = collections.Counter(value for step in steps for value in set(step.inputs))
        cost: dict[_Value, int] = collections.defaultdict(int)
        both: dict[_Value, tuple[Array, Array]] = {}
        for equation, inputs, outputs in steps:
            name = equation.primitive.name
            is_wave = name in ("sin", "cos")
            double = is_wave and _is_large(outputs[0].type) and outputs[0].type.dtype == np.float64
            if double and sines.IS_FASTER:
                if inputs[0] not in both:
                    both[inputs[0]] = sines.sine_and_cosine(inputs[0].array)
                arrays = [both[inputs[0]][name == "cos"]]
            elif name == "div" and _is_dear_division(*inputs):
                arrays = [
                    lax.mul(
                        inputs[0].array, lax.optimization_barrier(jnp.reciprocal(inputs[1].array))
                    )
                ]
            else:
                arrays = _applied(equation, [value.array for value in inputs])
            own = _WAVE_OPERATIONS if is_wave else name not in _MOVES
            total = own + sum(cost[value] for value in inputs)
            for value, array in zip(outputs, arrays, strict=True):
                stored = uses[value] > 1 and total > _DEAREST_REPEATED and _is_large(value.type)
                value.array = lax.optimization_barrier(array) if stored else array
                cost[value] = 0 if stored else total
        return jax.tree.unflatten(jax.tree.structure(types), [value.array for value in results])

    return rewritten


def with_columns(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A function's (n,) values and (d, n) derivatives, in forward mode.

    Each column takes only the operations that its variable reaches. In a sum of k components that
    is a k-th of them, and a NaN in one column does not spread to the others as 0 times NaN.
    """
    values, linear = jax.linearize(function, x)
    tangent = _Value(jax.typeof(x))
    steps, (result,) = _flattened(jax.make_jaxpr(linear)(x), [tangent])
    units = np.eye(len(x), dtype=x.dtype)
    plans = [list(_reached(steps, {tangent: unit})) for unit in units] if len(x) <= 64 else []
    loops = any(any(inner_programs(step.equation)) for step in steps)
    if loops or not 0 < sum(map(len, plans)) <= _MOST_EQUATIONS:
        return values, jax.vmap(linear)(units)
    varying = {tangent}
    for equation, inputs, outputs in steps:
        if varying.intersection(inputs):
            varying.update(outputs)
        else:
            for value, array in zip(
                outputs, _applied(equation, [value.array for value in inputs]), strict=True
            ):
                value.array = array

    def column(unit: np.ndarray) -> Array:
        known: dict[_Value, Any] = {tangent: unit}

        def read(value: _Value) -> Any:
            if value in known or value not in varying:
                return known.get(value, value.array)
            return jnp.zeros(value.type.shape, value.type.dtype)

        for equation, inputs, outputs in _reached(steps, known):
            known.update(zip(outputs, _applied(equation, list(map(read, inputs))), strict=True))
        return read(result)

    return values, jnp.stack(list(map(column, units)))


def _reached(steps: list[_Operation], known: dict[_Value, Any]) -> Iterator[_Operation]:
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


def _is_dear_division(dividend: _Value, divisor: _Value) -> bool:
    """Of many complex numbers by few, which XLA makes a product only if those are constants."""
    many, few = (math.prod(value.type.shape) for value in (dividend, divisor))
    return _is_large(dividend.type) and dividend.type.dtype.kind == "c" and few < many


def _is_large(kind: Any) -> bool:
    is_number = hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)
    return is_number and math.prod(kind.shape) >= _SMALLEST_STORED


@handling_a_trace()
def _flattened(program: Any, arguments: Sequence[Any]) -> tuple[list[_Operation], list[_Value]]:
    """The steps that a traced program needs, with those of its inner `jit`s, and its results."""
    steps: list[_Operation] = []

    def walk(program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        constants = [_Value(jax.typeof(constant), constant) for constant in program.consts]
        values = dict(
            zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True)
        )

        def read(atom: Var | Literal) -> _Value:
            return _Value(atom.aval, atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in program.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name == "jit":
                outputs = walk(equation.params["jaxpr"], operands)
            else:
                outputs = [_Value(variable.aval) for variable in equation.outvars]
                steps.append(_Operation(equation, operands, outputs))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, program.outvars))

    given = [a if isinstance(a, _Value) else _Value(jax.typeof(a), a) for a in arguments]
    results = walk(program, given)
    wanted, needed = set(results), []
    for step in reversed(steps):
        if step.equation.effects or wanted.intersection(step.outputs):
            wanted.update(step.inputs)
            needed.append(step)
    return needed[::-1], results


def _applied(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]
