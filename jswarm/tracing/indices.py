"""Finding a constant index that is out of range, which JAX would silently move into it."""

import os
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.lax import GatherScatterMode

from jswarm.tracing.trace_key import AnyJaxpr, inner_programs, opened

# The steps between an index and its use, with the operand that holds the index as written.
_PASSES_ON = {"select_n": 1, "convert_element_type": 0, "broadcast_in_dim": 0, "reshape": 0}
_JAX = jax.__path__[0] + os.sep


def index_out_of_range(program: AnyJaxpr, inputs: Sequence[object] = ()) -> str | None:
    """NumPy's message for the first one, given the values of any leading `inputs`."""
    jaxpr = opened(program)
    known: dict[Var, object] = dict(zip(jaxpr.invars, inputs, strict=False))

    def value(atom: Var | Literal) -> object:
        return atom.val if isinstance(atom, Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # Only the `select_n` that wraps negative indices has the index itself as a constant.
        if name in _PASSES_ON and (name != "select_n" or _wraps(equation, jaxpr)):
            known[equation.outvars[0]] = value(equation.invars[_PASSES_ON[name]])
        for axis, atom in _indexed_axes(equation):
            size, indices = getattr(equation.invars[0].aval, "shape", ())[axis], value(atom)
            if isinstance(indices, int | np.ndarray | np.integer):
                for index in np.extract((indices >= size) | (indices < -size), indices):
                    if not _chose_a_mode(equation):
                        return f"index {index} is out of bounds for axis {axis} with size {size}"
        for inner in inner_programs(equation) if name != "cond" else ():
            if found := index_out_of_range(inner):
                return found
    return None


def _indexed_axes(equation: JaxprEqn) -> list[tuple[int, Var | Literal]]:
    name, parameters = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        starts = enumerate(equation.invars[1:])
        return [(axis, start) for axis, start in starts if parameters["slice_sizes"][axis] == 1]
    if name == "gather" and parameters["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = parameters["dimension_numbers"].start_index_map
        return [(axes[0], equation.invars[1])] if len(axes) == 1 else []
    if name.startswith("scatter") and getattr(equation.invars[1].aval, "shape", ()) == (1,):
        # Arrays of indices may be out of range on purpose here, to drop entries.
        return [
            (parameters["dimension_numbers"].scatter_dims_to_operand_dims[0], equation.invars[1])
        ]
    return []


def _chose_a_mode(equation: JaxprEqn) -> bool:
    """Whether the caller said what is to happen out of range, as with `mode="drop"`.

    That traces the same as the default, so only the code that made the call can tell.
    """
    traceback = equation.source_info.traceback
    if equation.params.get("mode") in (None, GatherScatterMode.PROMISE_IN_BOUNDS):
        return False
    if equation.params["mode"] != GatherScatterMode.FILL_OR_DROP or traceback is None:
        return True
    codes = (c for c in traceback.raw_frames()[0] if not c.co_filename.startswith(_JAX))
    constants = getattr(next(codes, None), "co_consts", ())
    return any(c == "mode" or (isinstance(c, tuple) and "mode" in c) for c in constants)


def _wraps(select: JaxprEqn, jaxpr: Jaxpr) -> bool:
    """Whether it chooses between an index and that index plus a length."""
    if getattr(select.outvars[0].aval, "dtype", None) not in (np.int32, np.int64):
        return False
    makers = (e for e in jaxpr.eqns if e.outvars and e.outvars[0] is select.invars[-1])
    return any(maker.primitive.name == "add" for maker in makers)
