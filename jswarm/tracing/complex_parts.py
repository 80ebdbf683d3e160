"""Complex arithmetic on real and imaginary parts, which XLA vectorizes, unlike the whole.

Quotients and other functions are left whole, as XLA's own are quick, and careful of overflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.tracing.flat import Flat, Operation, Value

_SMALLEST = 256  # numbers in an array
# These do to each part what they do to the whole.
_LINEAR = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "reduce_sum", "neg"}


class Parts(NamedTuple):
    real: Any
    imag: Any  # or None for a real number


def gains(flat: Flat) -> bool:
    return any(_is_complex(v) and v.size >= _SMALLEST for s in flat.steps for v in s.outputs)


def evaluated(flat: Flat) -> list[Any]:
    for step in flat.steps:
        found = _in_parts(step)
        step.keep(step.applied(list(map(_whole, step.inputs))) if found is None else [found])
    return list(map(_whole, flat.results))


def _in_parts(step: Operation) -> Parts | Array | None:
    """Its result, or None if it is left to work on whole numbers."""
    name, given = step.name, [value.array for value in step.inputs]
    if not any(map(_is_complex, (*step.inputs, *step.outputs))):
        return None
    if name == "complex":
        found = Parts(*given)
    elif name == "convert_element_type":
        dtype = step.outputs[0].type.dtype
        if dtype.kind not in "cf":
            return None
        found = _each(lambda a: lax.convert_element_type(a, np.finfo(dtype).dtype), _split(*given))
    elif name in _LINEAR and len(given) == 1:
        found = _each(lambda part: step.applied([part])[0], _split(*given))
    elif name == "div" and step.inputs[1].size < step.outputs[0].size:
        inverse = lax.optimization_barrier(jnp.reciprocal(_whole(step.inputs[1])))
        found = _product(_split(given[0]), _split(inverse))
    elif name in _RULES and not step.equation.params.get("out_dtype"):
        found = _RULES[name](*map(_split, given))
    else:
        return None
    found = _each(lambda part: jnp.broadcast_to(part, step.outputs[0].type.shape), found)
    return found if _is_complex(step.outputs[0]) else found.real


def _is_complex(value: Value) -> bool:
    return getattr(getattr(value.type, "dtype", None), "kind", None) == "c"


def _whole(value: Value) -> Any:
    parts = value.array
    return lax.complex(parts.real, _imag(parts)) if isinstance(parts, Parts) else parts


def _split(array: Any) -> Parts:
    if isinstance(array, Parts):
        return array
    if jnp.iscomplexobj(array):
        return Parts(lax.real(array), lax.imag(array))
    return Parts(jnp.asarray(array), None)


def _each(function: Callable[[Array], Array], z: Parts) -> Parts:
    return Parts(function(z.real), None if z.imag is None else function(z.imag))


def _imag(z: Parts) -> Array:
    return jnp.zeros_like(z.real) if z.imag is None else z.imag


def _sum(a: Parts, b: Parts) -> Parts:
    imag = b.imag if a.imag is None else a.imag if b.imag is None else a.imag + b.imag
    return Parts(a.real + b.real, imag)


def _product(a: Parts, b: Parts) -> Parts:
    if a.imag is None or b.imag is None:
        real, other = (a, b) if a.imag is None else (b, a)
        return _each(lambda part: part * real.real, other)
    return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _exponential(z: Parts) -> Parts:
    size, angle = jnp.exp(z.real), _imag(z)
    return Parts(size * jnp.cos(angle), jnp.where(angle == 0, 0, size * jnp.sin(angle)))


_RULES: dict[str, Callable[..., Parts]] = {
    "real": lambda z: Parts(z.real, None),
    "imag": lambda z: Parts(_imag(z), None),
    "conj": lambda z: Parts(z.real, None if z.imag is None else -z.imag),
    "add": _sum,
    "add_any": _sum,
    "sub": lambda a, b: _sum(a, _each(lax.neg, b)),
    "mul": _product,
    "square": lambda z: _product(z, z),
    "exp": _exponential,
}
