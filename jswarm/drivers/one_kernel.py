"""Compiling a small loop as one CPU kernel on JAX 0.10, as JAX 0.12 does unasked.

Otherwise each operation is launched in turn, which for a small swarm costs twice its arithmetic.
XLA may abort on what such a kernel cannot hold, so only programs that are known to fit are marked.
"""

from collections.abc import Callable
from typing import Any

import jax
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
    *("cumsum", "argmax", "stop_gradient"),
}
_DTYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
# XLA hands sums of more numbers to a library.
_MOST_NUMBERS = 4095


def as_one_kernel(function: Callable[..., tuple]) -> Callable[..., tuple]:
    """A function to pass to `jit`, which may return one more result, of no meaning."""
    # Under that setting constants become arguments, which `witnessed` cannot see.
    hoists = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    if not cpu.in_use() or jax.__version_info__ >= (0, 11) or hoists:
        return function

    @jax.jit
    def witnessed(*arguments: object) -> tuple[tuple, Array]:
        # XLA aborts if the kernel has an argument that it does not read.
        firsts = [leaf.ravel()[0].astype(np.float32) for leaf in jax.tree.leaves(arguments)]
        return function(*arguments), sum(firsts[1:], firsts[0])

    def marked(*arguments: object) -> tuple:
        if not all(leaf.size and _fits(leaf) for leaf in jax.tree.leaves(arguments)):
            return function(*arguments)
        steps = list(equations(witnessed.trace(*arguments).jaxpr))
        types = [atom.aval for step in steps for atom in (*step.invars, *step.outvars)]
        results, witness = witnessed(*arguments)
        if not ({step.primitive.name for step in steps} <= _OPERATIONS and all(map(_fits, types))):
            return results
        # The mark goes on the call that made the value.
        return *results, set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")

    return marked


def _fits(array: Any) -> bool:
    return array.dtype.name in _DTYPES and array.size <= _MOST_NUMBERS
