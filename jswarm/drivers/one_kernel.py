"""Compiling a small program as one CPU kernel, as JAX 0.12 does unasked for loops alone.

Otherwise its operations are launched one by one among threads, which costs twice their arithmetic.
XLA may abort on what such a kernel cannot hold, so only programs that are known to fit are marked.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jswarm.runtime import cpu
from jswarm.tracing.trace_key import equations

_OPERATIONS = {
    *("jit", "while", "cond", "scan", "platform_index", "custom_jvp_call", "custom_vmap_call"),
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "square"),
    *("floor", "ceil", "round", "is_finite", "eq", "ne", "lt", "le", "gt", "ge", "select_n"),
    *("and", "or", "xor", "not", "shift_right_logical", "convert_element_type", "copy", "iota"),
    *("integer_pow", "pow", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "unstack", "stack"),
    *("concatenate", "pad", "rev", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("reduce", "reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("cumsum", "argmax", "argmin", "stop_gradient", "tile", "reduce_precision"),
    *("shift_left", "shift_right_arithmetic", "erf_inv", "atan"),
}
_DTYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
# XLA hands products, and sums of more numbers, to a library.
_MOST_NUMBERS = 4095
_UNTRIED = (0, 13)  # the first version of JAX on which these limits have not been tested


def as_one_kernel(function: Callable[..., tuple], libraries: bool = True) -> Callable[..., tuple]:
    """A function to pass to `jit`, which may return one more result, of no meaning.

    `libraries` is false for a `jit` that calls none, as with `cpu.jit_in_turn`. Then more fits.
    """
    # Under that setting constants become arguments, which `witnessed` cannot see.
    hoists = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    if not cpu.in_use() or jax.__version_info__ >= _UNTRIED or hoists:
        return function

    allowed = _OPERATIONS if libraries else _OPERATIONS | {"dot_general"}

    def fits(array: Any) -> bool:
        return array.dtype.name in _DTYPES and (array.size <= _MOST_NUMBERS or not libraries)

    @functools.wraps(function, assigned=["__name__"])
    def marked(*arguments: object) -> tuple:
        leaves, structure = jax.tree.flatten(arguments)
        if not all(map(fits, leaves)):
            return function(*arguments)

        # XLA aborts if the kernel has an argument that it does not read.
        @jax.jit
        def witnessed(*filled: Array) -> tuple[tuple, Array]:
            rest = iter(filled)
            whole = [next(rest) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
            firsts = [leaf.ravel()[0].astype(np.float32) for leaf in filled]
            return function(*jax.tree.unflatten(structure, whole)), sum(firsts[1:], firsts[0])

        filled = [leaf for leaf in leaves if leaf.size]
        steps = list(equations(witnessed.trace(*filled).jaxpr))
        types = [atom.aval for step in steps for atom in (*step.invars, *step.outvars)]
        results, witness = witnessed(*filled)
        if not ({step.primitive.name for step in steps} <= allowed and all(map(fits, types))):
            return results
        # The mark goes on the call that made the value.
        return *results, set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")

    return marked
