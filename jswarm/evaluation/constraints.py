"""Reading constraints in jswarm's form and in SciPy's."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jswarm.core import checks
from jswarm.core.box import check_intervals, limit_array
from jswarm.core.constraints import Constraint, Limits
from jswarm.evaluation.functions import UserFunction
from jswarm.runtime.arrays import EitherArray
from jswarm.runtime.tracers import is_traced, namespace

_DEFAULT_TOL = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-4}


class ParsedConstraint(NamedTuple):
    function: UserFunction
    lower: EitherArray
    upper: EitherArray
    tol: EitherArray | None


def parse_constraints(constraints: object, size: int, vectorized: bool) -> list[ParsedConstraint]:
    if constraints is None:
        return []
    if isinstance(constraints, str) or not isinstance(constraints, Sequence):
        constraints = [constraints]
    return [
        _parse(f"constraints[{index}]", item, size, vectorized)
        for index, item in enumerate(constraints)
    ]


def _parse(name: str, item: Any, size: int, vectorized: bool) -> ParsedConstraint:
    tol = None
    if isinstance(item, Constraint):
        function = UserFunction(name, item.fun, jac=item.jac, vectorized=vectorized)
        lower, upper = item.lower, item.upper
        if item.tol is not None:
            tol = checks.real_array(f"{name}.tol", item.tol)
    elif isinstance(item, Mapping):
        function, lower, upper = _from_dict(name, item)
    elif hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun")):
        function, lower, upper = _from_scipy(name, item, size), item.lb, item.ub
    else:
        raise TypeError(
            f"{name}={item!r} is not a constraint; write jswarm.Constraint(fun, lower, upper), "
            "or use SciPy's NonlinearConstraint, LinearConstraint or dict"
        )
    return ParsedConstraint(
        function,
        limit_array(f"{name}.lower", lower, -np.inf),
        limit_array(f"{name}.upper", upper, np.inf),
        tol,
    )


def _from_dict(name: str, item: Mapping) -> tuple[UserFunction, float, float]:
    keys = ("type", "fun", "jac", "args")
    for key in item:
        if key not in keys:
            raise ValueError(f"{name} has the unknown key {key!r}; {checks.suggestion(key, keys)}")
    kind = checks.choice(f"{name}['type']", item.get("type"), ("eq", "ineq"))
    checks.function(f"{name}['fun']", item.get("fun"))
    if item.get("jac") is not None:
        checks.function(f"{name}['jac']", item["jac"])
    own_args = as_tuple(item.get("args"), item["fun"])
    function = UserFunction(name, item["fun"], jac=item.get("jac"), own_args=own_args)
    return function, 0.0, 0.0 if kind == "eq" else np.inf


def _from_scipy(name: str, item: Any, size: int) -> UserFunction:
    if np.any(item.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible=True, which cannot be honoured; pass skip_infeasible=True "
            "to keep the objective from infeasible points"
        )
    if not hasattr(item, "A"):
        jac = item.jac if callable(item.jac) else None
        return UserFunction(name, item.fun, jac=jac, own_args=())
    matrix = np.asarray(item.A.toarray() if hasattr(item.A, "toarray") else item.A, float)
    if matrix.shape[1] != size:
        raise ValueError(f"{name}.A has shape {matrix.shape}; it needs {size} columns")
    return UserFunction(name, _product, jac=_matrix, own_args=(matrix,), linear=True)


def _product(x: EitherArray, matrix: np.ndarray) -> EitherArray:
    return matrix @ x


def _matrix(x: EitherArray, matrix: np.ndarray) -> np.ndarray:
    return matrix


def stated_size(constraint: ParsedConstraint) -> int:
    """How many values the limits speak of; scalar limits suit any number."""
    return max(constraint.lower.size, constraint.upper.size)


def gather_limits(
    constraints: Sequence[ParsedConstraint], shapes: Sequence[tuple[int, ...]], dtype: np.dtype
) -> Limits:
    """Broadcast each constraint's limits to the shape of its values, and join them."""
    empty = np.zeros(0, dtype)
    parts = [Limits(empty, empty, empty, np.zeros(0, bool))]
    parts += [_limits(item, shape, dtype) for item, shape in zip(constraints, shapes, strict=True)]
    return Limits(*(namespace(field).concatenate(field) for field in zip(*parts, strict=True)))


def _limits(constraint: ParsedConstraint, shape: tuple[int, ...], dtype: np.dtype) -> Limits:
    name = constraint.function.name

    def spread(field: str, value: EitherArray) -> Any:
        xp = namespace(value)
        try:
            return xp.broadcast_to(value.reshape(()) if value.size == 1 else value, shape).ravel()
        except ValueError:
            raise ValueError(
                f"{name}.{field} has shape {value.shape}, but the constraint's values have shape "
                f"{shape}; give one limit for each value, or a scalar"
            ) from None

    lower, upper = spread("lower", constraint.lower), spread("upper", constraint.upper)
    tol = spread(
        "tol", np.asarray(_DEFAULT_TOL[dtype]) if constraint.tol is None else constraint.tol
    )
    if not is_traced(lower, upper):
        check_intervals(lower, upper, lambda index: f"the limits of {name}, entry {index},")
    if not is_traced(tol) and not np.all(np.isfinite(tol) & (tol >= 0)):
        raise ValueError(f"{name}.tol={constraint.tol} must be finite and at least 0")
    # A limit beyond the range of float32 is as good as infinite.
    with np.errstate(over="ignore"):
        lower, upper, tol = (array.astype(dtype) for array in (lower, upper, tol))
    return Limits(lower, upper, tol, np.full(tol.shape, constraint.tol is not None))


def as_tuple(args: Any, func: Callable, unpacked: bool = True) -> tuple:
    """SciPy's `args`. It mostly unpacks any sequence, but its `minimize` only a tuple.

    If the function cannot take that reading, it gets the other.
    """
    if args is None or isinstance(args, tuple):
        return args or ()
    if not np.iterable(args):
        return (args,)
    readings = [tuple(args), (args,)][:: 1 if unpacked else -1]
    with contextlib.suppress(TypeError, ValueError):
        signature = inspect.signature(func)
        for reading in readings:
            with contextlib.suppress(TypeError):
                signature.bind(None, *reading)
                return reading
    return readings[0]
