"""Whole numbers for a sweep's functions. They can index and count, but they never wrap around."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.runtime.tracers import is_traced

_GROWING = (np.add, np.subtract, np.multiply, np.power, np.square, np.matmul, np.negative)
_MOST_TRIED = 64  # choices of the arguments that stay integers


def largest_integers(arrays: Mapping[str, np.ndarray]) -> dict[str, int]:
    """The largest magnitude in each array of integers."""
    return {
        name: max(int(array.max()), -int(array.min()))
        for name, array in arrays.items()
        if array.dtype.kind in "iu" and array.size
    }


def guarded(fun: Callable, largest: Mapping[int, tuple[str, int]]) -> Callable:
    """`largest` has a name and a magnitude for the place of each argument that holds integers."""

    @functools.wraps(fun)
    def call(*args: Any) -> Any:
        if any(is_traced(args[place]) for place in largest) or is_traced(args[0]):
            return _call_traced(fun, args, largest)
        return fun(*_converted(args, largest, _promoting))

    return call


def _converted(args: tuple, places: Any, convert: Callable) -> list:
    changed = list(args)
    for place in places:
        changed[place] = convert(args[place])
    return changed


def _call_traced(fun: Callable, args: tuple, largest: Mapping[int, tuple[str, int]]) -> Any:
    """Compiled code cannot promote as it goes, so it gets floats wherever it accepts them."""
    dtype = jnp.result_type(float)
    exact = [p for p, (_, size) in largest.items() if size <= 2 ** (jnp.finfo(dtype).nmant + 1)]
    choices = (itertools.combinations(exact, count) for count in range(len(exact), 0, -1))
    for floats in itertools.islice(itertools.chain.from_iterable(choices), _MOST_TRIED):
        # Code that needs an integer refuses a float with errors of many classes.
        with contextlib.suppress(Exception):
            given = _converted(args, floats, lambda value: jnp.asarray(value, dtype))
            value = fun(*given)
            break
    else:
        floats, given = (), list(args)
        value = fun(*given)
    if kept := [entry for place, entry in largest.items() if place not in floats]:
        name, size = max(kept, key=lambda entry: entry[1])
        if (
            _degree(fun, given) * math.log2(max(size, 1))
            >= jnp.iinfo(jnp.result_type(int)).bits - 1
        ):
            checks.warn(
                f"{name} must stay an integer, and holds up to {size:,}, so its powers may wrap "
                f"around; write (1.0 * {name}) in them"
            )
    return value


def _degree(fun: Callable, args: list) -> int:
    """At least the highest power to which the function raises an integer, by a fixed exponent."""
    program = str(jax.make_jaxpr(lambda: fun(*args))())
    powers = re.findall(r":[iu]\d+\[[^]]*\] = integer_pow\[y=(\d+)", program)
    products = re.findall(r":[iu]\d+\[[^]]*\] = mul ", program)
    return max(sum(map(int, powers)), 1) + len(products) if powers or products else 0


class _Promoting:
    """NumPy's integers, whose arithmetic gives floats where it would overflow."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = list(map(_plain, inputs))
        outs = tuple(map(_plain, options.pop("out", ())))
        apply = functools.partial(getattr(ufunc, method), **options)
        if outs:
            return apply(*plain, out=outs)
        result = apply(*plain)
        if ufunc in _GROWING and method != "at" and _is_integer(result):
            rough = apply(np.asarray(plain[0], float), *plain[1:])
            limits = np.iinfo(result.dtype)
            if ((rough >= limits.max + 1.0) | (rough < float(limits.min))).any():
                return rough
        return _promoting(result)


class _Scalar(_Promoting, np.int64):
    def __repr__(self) -> str:
        return repr(_plain(self))

    def __neg__(self) -> Any:
        return np.negative(self)

    def __abs__(self) -> Any:
        return np.absolute(self)


class _Array(_Promoting, np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        return _promoting(super().__getitem__(index))


def _operator(ufunc: np.ufunc, is_reflected: bool) -> Callable:
    def apply(self: _Scalar, other: Any) -> Any:
        # A list is repeated, and other libraries' arrays do their own arithmetic.
        if not isinstance(other, int | float | np.number | np.ndarray):
            return NotImplemented
        return ufunc(other, self) if is_reflected else ufunc(self, other)

    return apply


# NumPy's scalars do their own arithmetic, and consult no ufunc.
_OPERATORS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "pow": np.power}
for _name, _ufunc in (_OPERATORS | {"floordiv": np.floor_divide, "mod": np.remainder}).items():
    setattr(_Scalar, f"__{_name}__", _operator(_ufunc, False))
    setattr(_Scalar, f"__r{_name}__", _operator(_ufunc, True))


def _is_integer(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu"


def _promoting(value: Any) -> Any:
    if not _is_integer(value):
        return value
    if isinstance(value, np.generic) and value.item() <= np.iinfo(np.int64).max:
        return _Scalar(value)
    return np.asarray(value).view(_Array)


def _plain(value: Any) -> Any:
    if isinstance(value, _Scalar):
        return np.int64(int(value))
    return np.asarray(value) if isinstance(value, _Array) else value
