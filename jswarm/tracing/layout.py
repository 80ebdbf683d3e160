"""Arrays with their axes reversed, so that a CPU's inner loops run over a batch's many points.

`vmap` puts the points first. A function of short arrays, such as 30 wavelengths, then spends most
of each loop in the remainder that does not fill a vector.
"""

from typing import Any

import numpy as np
from jax import lax

from jswarm.tracing.flat import ELEMENTWISE, Flat, Value

_LONG_ENOUGH = 32  # LLVM's loops take four vectors of eight at a time
# A shorter function is one loop and a sum, which gain nothing.
_FEWEST_STEPS = 48
_REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"}
_REVERSIBLE = ELEMENTWISE | _REDUCTIONS | {"broadcast_in_dim"}


def gains(flat: Flat) -> bool:
    """Whether there is much arithmetic on short rows, and no array of them is given or wanted."""
    largest = max((v for s in flat.steps for v in s.outputs), key=lambda v: v.size, default=None)
    if largest is None or largest.size == 1:
        return False
    last = largest.type.shape[-1]
    large = [s for s in flat.steps if any(4 * v.size > largest.size for v in s.inputs + s.outputs)]
    given = [v for step in flat.steps for v in step.inputs if v.array is not None]
    return (
        1 < last < min(_LONG_ENOUGH, largest.size / last)
        and len(large) >= _FEWEST_STEPS
        and all(step.name in _REVERSIBLE for step in large)
        and not any(v.size > last and v.type.shape[-1] == last for v in given + flat.results)
    )


def evaluated(flat: Flat) -> list[Any]:
    reversed_: dict[Value, Any] = {}

    def backward(value: Value) -> Any:
        if value not in reversed_:
            reversed_[value] = _turned(value.array)
        return reversed_[value]

    def forward(value: Value) -> Any:
        return _turned(reversed_[value]) if value.array is None else value.array

    for step in flat.steps:
        if step.name not in _REVERSIBLE:
            step.keep(step.applied(list(map(forward, step.inputs))))
            continue
        equation, arrays = step.equation, list(map(backward, step.inputs))
        if step.name == "broadcast_in_dim":
            shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
            found = lax.broadcast_in_dim(arrays[0], shape[::-1], _mirrored(axes, len(shape)))
        elif step.name in _REDUCTIONS:
            axes = _mirrored(equation.params["axes"], np.ndim(arrays[0]))
            found = getattr(lax, step.name)(arrays[0], axes)
        else:
            (found,) = step.applied(arrays)
        reversed_[step.outputs[0]] = found
    return list(map(forward, flat.results))


def _turned(array: Any) -> Any:
    rank = np.ndim(array)
    return lax.transpose(array, range(rank)[::-1]) if rank > 1 else array


def _mirrored(axes: tuple[int, ...], rank: int) -> list[int]:
    return sorted(rank - 1 - axis for axis in axes)
