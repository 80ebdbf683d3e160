"""A function as JAX traces it now, with all that it captured taken out as data.

Nothing but the trace says what a Python function reads. So it is traced at every call, and compiled
code is shared between equal traces, whichever functions and data they came from.
"""

import contextlib
import functools
import re
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jswarm.runtime.caches import clear_code_caches, code_cache
from jswarm.tracing.rules_key import rules_key
from jswarm.tracing.trace_key import (
    AnyJaxpr,
    Identity,
    content,
    equations,
    handling_a_trace,
    inner_programs,
    opened,
    trace_key,
)

Data = list[Any]  # arrays, and the Python numbers that JAX types weakly


class Program:
    """A jaxpr as a function of (captured data, *inputs), which is equal to its like.

    Captured scalars come packed, in one vector for each dtype, as every array costs time to pass.
    `place` is that of x among the jaxpr's inputs.
    """

    def __init__(self, jaxpr: Jaxpr, packed: tuple[int, ...], place: int) -> None:
        self.jaxpr, self._packed = jaxpr, packed
        primal = trace_key(jaxpr)
        self._key = (primal, packed, rules_key(jaxpr, place, primal))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, captured: Data, *inputs: object) -> Array:
        return self._jitted(captured, *inputs)

    def constants(self, captured: Data) -> Data:
        """The values of the jaxpr's leading inputs."""
        vectors, arrays = captured[: len(self._packed)], captured[len(self._packed) :]
        return [*(scalar for vector in vectors for scalar in vector), *arrays]

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.jaxpr.outvars[0].aval, "shape", ())

    @functools.cached_property
    def _jitted(self) -> Callable:
        def program(captured: Data, *inputs: object) -> Array:
            values = *self.constants(captured), *jax.tree.leaves(inputs)
            with handling_a_trace():
                return jax.core.eval_jaxpr(self.jaxpr, [], *values)[0]

        # So that it is batched and differentiated once, however many stages evaluate it.
        return jax.jit(program)


class Keyed:
    """A function that is compiled with what it reads, and so is equal to one that traces the same.

    It serves where the shapes of later calls are not known beforehand.
    """

    def __init__(self, function: Callable, *examples: object) -> None:
        self.function = function
        try:
            self._key: Hashable = Identity(function), trace_key(_fresh_jaxpr(function, *examples))
        except Exception:
            # It fails again where it is used, and is reported there.
            self._key = object()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key


def trace(
    function: Callable, x: object, *others: object, may_clear: bool = True
) -> tuple[Program, Data]:
    """The program of a function that returns one array, and the data to call it with.

    Unless it `may_clear` JAX's caches, that data may have been rounded for an earlier trace.
    """
    if may_clear:
        closed = _fresh_jaxpr(function, x, *others)
    else:
        closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(x, *others)
    with handling_a_trace():
        return _split(closed)


def _split(closed: AnyJaxpr) -> tuple[Program, Data]:
    whole = opened(closed)
    scalars: dict[np.dtype, list[tuple[Var, object]]] = {}
    arrays = list(zip(whole.constvars, closed.consts, strict=True))

    def hoist(equation: JaxprEqn, position: int, atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal) or not _is_data(equation, position, atom):
            return atom
        variable = Var(atom.aval)
        holder = arrays if np.ndim(atom.val) else scalars.setdefault(jnp.result_type(atom.aval), [])
        holder.append((variable, atom.val))
        return variable

    steps = [
        step.replace(invars=[hoist(step, *pair) for pair in enumerate(step.invars)])
        for step in whole.eqns
    ]
    hoisted = [variable for group in (*scalars.values(), arrays) for variable, _ in group]
    jaxpr = whole.replace(constvars=[], invars=hoisted + whole.invars, eqns=steps)
    vectors = [np.array([value for _, value in group], dtype) for dtype, group in scalars.items()]
    # JAX reuses its conversion of a NumPy array for as long as that lives, so none is kept.
    copies = [np.array(value) if isinstance(value, np.ndarray) else value for _, value in arrays]
    program = Program(jaxpr, tuple(map(len, vectors)), len(hoisted))
    return _first_alike(program), vectors + copies


def data_key(data: Sequence[object]) -> Hashable:
    return tuple(map(content, data))


def _is_data(equation: JaxprEqn, position: int, literal: Literal) -> bool:
    """Indices and counts stay, and so do exponents, which XLA turns into products and roots."""
    if np.ndim(literal.val):
        return True
    if equation.primitive.name == "pow":
        return position == 0
    if jnp.issubdtype(jnp.result_type(literal.aval), jnp.inexact):
        return True
    converts = equation.primitive.name == "convert_element_type"
    return converts and jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)


# Bounded, so that a loop over ever new functions does not keep all their code alive.
@code_cache(256)
def _first_alike(program: Program) -> Program:
    return program


# JAX's conversions of NumPy arrays that traces have met, by id, with x64 off and with it on.
_conversions: dict[bool, weakref.WeakValueDictionary[int, np.ndarray]] = {
    x64: weakref.WeakValueDictionary() for x64 in (False, True)
}


def _fresh_jaxpr(function: Callable, *examples: object) -> AnyJaxpr:
    """A trace with NumPy data in the present precision.

    While a `jit` or `scan` of the user's holds an array as converted in the other precision, JAX
    hands that conversion out again, rounded or of the wrong type. Only dropping the holders helps.
    """
    x64 = bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)

    def attempt() -> tuple[AnyJaxpr, dict[int, np.ndarray]]:
        # The lambda is new, or JAX would answer from its cache.
        with np.errstate(over="ignore"):
            closed = jax.make_jaxpr(lambda *inputs: function(*inputs))(*examples)
        with handling_a_trace():
            inner = [p for equation in equations(closed) for p in inner_programs(equation)]
        constants = [c for program in (closed, *inner) for c in getattr(program, "consts", ())]
        return closed, {id(c): c for c in constants if isinstance(c, np.ndarray)}

    with _mixed_widths_suppressed():
        closed, met = attempt()
        if not any(key in _conversions[not x64] for key in met):
            _conversions[x64].update(met)
            return closed
        del closed, met
    jax.clear_caches()
    clear_code_caches()
    closed, met = attempt()
    for key in met:
        _conversions[not x64].pop(key, None)
    _conversions[x64].update(met)
    return closed


@contextlib.contextmanager
def _mixed_widths_suppressed() -> Iterator[None]:
    try:
        yield
    except (TypeError, UserWarning) as error:  # the latter where warnings are errors
        signs = r"same dtypes, got \D+(32, \D+64|64, \D+32)|dtype float64 .*not available"
        if not re.search(signs, str(error)):
            raise
