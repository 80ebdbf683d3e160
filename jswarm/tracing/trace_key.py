"""Telling whether two traces compute the same thing."""

import contextlib
import hashlib
import inspect
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.extend.core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

T = TypeVar("T")

# Before JAX 0.12, a jaxpr with its constants has a class of its own.
AnyJaxpr = Any
_JAXPRS = (Jaxpr, vars(jax.extend.core).get("ClosedJaxpr", Jaxpr))

# Parameters that hold a custom derivative as Python, which is new in every trace.
RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")

# The programs inside a trace are mostly `jax.numpy`'s own, and the same objects every time.
_inner_keys: weakref.WeakKeyDictionary[object, Hashable] = weakref.WeakKeyDictionary()


class TraceHandlingError(RuntimeError):
    """JAX made a trace, and our own work on it failed."""


@contextlib.contextmanager
def handling_a_trace() -> Iterator[None]:
    """Around code that reads or rewrites a trace, whose form may change with any release of JAX."""
    try:
        yield
    except (MemoryError, TraceHandlingError):
        raise
    except Exception as error:
        summary = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise TraceHandlingError(
            f"jswarm failed on a trace made by JAX {jax.__version__} ({summary}), through no fault "
            "of the functions; upgrade jswarm, or install an earlier JAX"
        ) from error


class Identity(Generic[T]):
    """Any object as part of a key, equal only to itself."""

    def __init__(self, value: T) -> None:
        self.value = value
        # A bound method is a new object each time that it is looked up.
        self._ids = (
            (id(value.__self__), id(value.__func__)) if inspect.ismethod(value) else id(value)
        )

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self._ids == other._ids


def trace_key(program: AnyJaxpr) -> Hashable:
    """The operations, types and constants of a program, without its custom derivative rules."""
    jaxpr = opened(program)
    numbers: dict[Var, int] = {}

    def define(variables: list[Var]) -> tuple:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def use(atoms: list[Var | Literal]) -> tuple:
        return tuple(
            (atom.aval, content(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            for atom in atoms
        )

    def step(equation: JaxprEqn) -> tuple:
        parameters = tuple(
            (name, _parameter(value))
            for name, value in equation.params.items()
            if name not in RULES
        )
        return equation.primitive, parameters, use(equation.invars), define(equation.outvars)

    return (
        tuple(map(content, getattr(program, "consts", ()))),
        define([*jaxpr.constvars, *jaxpr.invars]),
        tuple(map(step, jaxpr.eqns)),
        use(jaxpr.outvars),
    )


def content(value: object) -> Hashable:
    """An array's bytes or their digest, or its identity if they cannot be read here."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return Identity(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 64 else hashlib.sha256(data).digest()


def equations(program: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Those of a program and of all the programs inside it."""
    for equation in opened(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def inner_programs(equation: JaxprEqn) -> Iterator[AnyJaxpr]:
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple | list) else [value]:
            if isinstance(inner, _JAXPRS):
                yield inner


def opened(program: AnyJaxpr) -> Jaxpr:
    return program if isinstance(program, Jaxpr) else program.jaxpr


def _parameter(value: object) -> Hashable:
    if isinstance(value, _JAXPRS):
        if value not in _inner_keys:
            _inner_keys[value] = trace_key(value)
        return _inner_keys[value]
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, content(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value
