"""Measuring traced functions, with derivatives from the user or from autodiff."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.core.evaluation import Measured
from jswarm.core.fingerprint import Fingerprint
from jswarm.core.functions import BadReturnError, Functions, UserFunction
from jswarm.core.identity import Skeleton
from jswarm.core.layout import Layout
from jswarm.core.tracing import is_traced


class Modes(NamedTuple):
    """How to differentiate one function: "user", "reverse", "forward" or, if at all, None."""

    first: str | None = None
    second: str | None = None


class Survey(NamedTuple):
    """What tracing found out, for the objective (if any) and then each constraint."""

    shapes: tuple[tuple[int, ...], ...]
    modes: tuple[Modes, ...]
    captures_tracers: bool


_JACOBIAN = {"reverse": jax.jacrev, "forward": jax.jacfwd}


class Model:
    """The user's functions as traced code. Their numbers are passed in, never compiled in."""

    def __init__(self, skeleton: Skeleton, layout: Layout, dtype: np.dtype) -> None:
        self._skeleton, self._layout, self._dtype = skeleton, layout, dtype
        functions: Functions = skeleton.fill([0.0] * len(skeleton.statics))
        self._has_objective = functions.objective is not None
        self._specs = _listed(functions)
        # Under jit, Python runs each function once, however many stages evaluate it.
        self._call = jax.jit(self._call_user, static_argnums=(0, 1, 2))
        self._surveys: dict[Any, Survey] = {}

    def fingerprint(self, numbers: list[Any]) -> Fingerprint:
        """Trace the functions and the user's derivatives, raising whatever stops the functions."""
        x = jax.ShapeDtypeStruct((self._layout.size,), self._dtype)

        def trace(index: int, method: str, vectors: int, *extra: Any) -> Any:
            return jax.make_jaxpr(
                lambda numbers, x: self._at_point(index, method, numbers, *extra)(*[x] * vectors)
            )(numbers, x)

        jaxprs = []
        for index, spec in enumerate(self._specs):
            jaxprs.append(trace(index, "values", 1))
            rows = math.prod(jaxprs[-1].out_avals[0].shape)
            for given, call in (
                (spec.jac, ("jacobian", 1, rows)),
                (spec.hess, ("hessian", 1)),
                (spec.hessp, ("hessian_product", 2)),
            ):
                if given is not None:
                    # The survey reports a derivative that fails, if the method needs it.
                    with contextlib.suppress(Exception):
                        jaxprs.append(trace(index, *call))
        return Fingerprint(jaxprs)

    def survey(self, numbers: list[Any], order: int, jacobians: bool) -> Survey:
        """Trace the functions, raising whatever stops that, and see how to differentiate them."""
        key = (tuple(map(jax.typeof, numbers)), order, jacobians)
        if key not in self._surveys:
            self._surveys[key] = self._survey(numbers, order, jacobians)
        return self._surveys[key]

    def measure(
        self, survey: Survey, numbers: list[Any], points: Array, order: int, objective: bool
    ) -> Measured:
        """The functions, and their exact derivatives up to `order`, at (d, n) points."""
        size, n = points.shape
        fun, gradient, hessian = jnp.zeros(n, self._dtype), None, None
        if self._has_objective and objective:
            values, slopes = self._expand(survey, 0, numbers, points, order)
            fun, gradient = values[0], None if slopes is None else slopes[:, 0]
            if order == 2 and survey.modes[0].second:
                second = self._hessian(survey.modes[0], numbers)
                hessian = jax.vmap(second, 1)(points)
        elif order and objective:
            gradient = jnp.zeros((n, size), self._dtype)
        parts = [
            self._expand(survey, index, numbers, points, order)
            for index in range(self._has_objective, len(self._specs))
        ]
        constraints = jnp.concatenate([jnp.zeros((0, n), self._dtype)] + [v for v, _ in parts])
        jacobian = None
        if any(slopes is not None for _, slopes in parts):
            blocks = [
                jnp.zeros((n, len(values), size), self._dtype) if slopes is None else slopes
                for values, slopes in parts
            ]
            jacobian = jnp.concatenate(blocks, axis=1)
        return Measured(fun, constraints, gradient, jacobian, hessian)

    def products(
        self, survey: Survey, numbers: list[Any], points: Array, directions: Array
    ) -> Array:
        """The objective's Hessian at (d, n) points times as many directions, as (n, d)."""
        return jax.vmap(self._product(survey.modes[0], numbers), 1)(points, directions)

    def _call_user(self, index: int, method: str, extra: tuple, numbers: Any, *x: Array) -> Array:
        functions: Functions = self._skeleton.fill(numbers)
        call = getattr(_listed(functions)[index], method)
        return jnp.asarray(call(self._layout, *x, functions.args, *extra)).astype(self._dtype)

    def _at_point(self, index: int, method: str, numbers: Any, *extra: Any) -> Callable:
        """A method of `UserFunction` as a function of single flat points."""
        call = functools.partial(self._call, index, method, extra, numbers)
        if self._specs[index].vectorized:
            return lambda *vectors: call(*(vector[None] for vector in vectors))[0]
        return call

    def _values(self, index: int, numbers: Any) -> Callable:
        values = self._at_point(index, "values", numbers)
        return lambda x: values(x).ravel()

    def _with_jacobian(self, index: int, mode: str, numbers: Any) -> Callable:
        values = self._values(index, numbers)
        if mode == "reverse" and self._has_objective and index == 0:
            # A fifth faster than jacrev, whose extra axis hinders XLA.
            scalar = jax.value_and_grad(lambda x: values(x)[0])
            return lambda x: tuple(part[None] for part in scalar(x))
        if mode != "user":
            both = _JACOBIAN[mode](lambda x: (values(x),) * 2, has_aux=True)
            return lambda x: both(x)[::-1]

        def supplied(x: Array) -> tuple[Array, Array]:
            found = values(x)
            return found, self._at_point(index, "jacobian", numbers, len(found))(x)

        return supplied

    def _hessian(self, modes: Modes, numbers: Any) -> Callable:
        if modes.second != "user":
            first = self._with_jacobian(0, str(modes.first), numbers)
            return _JACOBIAN[str(modes.second)](lambda x: first(x)[1][0])
        if self._specs[0].hess is not None:
            return self._at_point(0, "hessian", numbers)
        product = jax.vmap(self._at_point(0, "hessian_product", numbers), (None, 0))
        return lambda x: product(x, jnp.eye(len(x), dtype=x.dtype))

    def _product(self, modes: Modes, numbers: Any) -> Callable:
        if modes.second == "user":
            return self._at_point(0, "hessian_product", numbers)
        first = self._with_jacobian(0, str(modes.first), numbers)

        def gradient(x: Array) -> Array:
            return first(x)[1][0]

        if modes.second == "forward":
            return lambda x, direction: jax.jvp(gradient, (x,), (direction,))[1]
        return lambda x, direction: jax.vjp(gradient, x)[1](direction)[0]

    def _expand(
        self, survey: Survey, index: int, numbers: Any, points: Array, order: int
    ) -> tuple[Array, Array | None]:
        """One function's (k, n) values and, if wanted and exact, its (n, k, d) derivatives."""
        mode = survey.modes[index].first
        if order and mode:
            return jax.vmap(self._with_jacobian(index, mode, numbers), 1, (1, 0))(points)
        if self._specs[index].vectorized:
            values = self._call(index, "values", (), numbers, points.T)
            return values.reshape(points.shape[1], math.prod(survey.shapes[index])).T, None
        return jax.vmap(self._values(index, numbers), 1, 1)(points), None

    def _survey(self, numbers: list[Any], order: int, jacobians: bool) -> Survey:
        x = jax.ShapeDtypeStruct((self._layout.size,), self._dtype)
        shapes, modes, captures = [], [], False
        for index, spec in enumerate(self._specs):
            traced = jax.make_jaxpr(
                lambda numbers, x, index=index: self._at_point(index, "values", numbers)(x)
            )(numbers, x)
            captures |= is_traced(traced.consts)
            shapes.append(traced.out_avals[0].shape)
            is_objective = self._has_objective and index == 0
            wanted = order if is_objective else int(jacobians)
            modes.append(self._modes(index, spec, wanted, math.prod(shapes[-1]), numbers, x))
        return Survey(tuple(shapes), tuple(modes), captures)

    def _modes(
        self, index: int, spec: UserFunction, order: int, rows: int, numbers: Any, x: Any
    ) -> Modes:
        def first_that_works(candidates: list[str], build: Callable) -> str | None:
            for mode in candidates:
                try:
                    jax.eval_shape(lambda n, x, mode=mode: build(mode, n)(x), numbers, x)
                except BadReturnError:
                    raise
                except Exception:
                    # A while_loop has no reverse mode, a custom_vjp no forward mode, and a
                    # callback neither. JAX has no one exception type for these.
                    if mode == "user":
                        raise
                else:
                    return mode
            return None

        if order == 0:
            return Modes()
        cheapest_first = ["reverse", "forward"][:: 1 if rows < self._layout.size else -1]
        first = first_that_works(
            cheapest_first if spec.jac is None else ["user"],
            lambda mode, n: self._with_jacobian(index, mode, n),
        )
        if order == 1 or (first is None and not spec.has_hessian):
            return Modes(first)
        second = first_that_works(
            ["user"] if spec.has_hessian else ["forward", "reverse"],
            lambda mode, n: lambda x: self._product(Modes(first, mode), n)(x, x),
        )
        return Modes(first, second)


def _listed(functions: Functions) -> list[UserFunction]:
    objective = [] if functions.objective is None else [functions.objective]
    return objective + list(functions.constraints)


def model_for(skeleton: Skeleton, layout: Layout, dtype: np.dtype, numbers: list[Any]) -> Model:
    """The functions as they are now. An earlier call's code serves only if they trace the same."""
    model = Model(skeleton, layout, dtype)
    return _first_alike(_Keyed((skeleton, layout, dtype, model.fingerprint(numbers)), model))


@dataclasses.dataclass(frozen=True)
class _Keyed:
    key: tuple
    model: Model = dataclasses.field(compare=False)


# Bounded, so that a loop over fresh closures does not keep them all alive.
@functools.lru_cache(maxsize=64)
def _first_alike(keyed: _Keyed) -> Model:
    return keyed.model
