"""Telling whether two traces have the same custom derivative rules, which a jaxpr does not show."""

import contextlib
import dataclasses
import re
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from jswarm.runtime.caches import code_cache
from jswarm.tracing.caught_errors import INSTALLED, is_users
from jswarm.tracing.trace_key import RULES, equations, trace_key

# The rules of JAX's mathematics never change. Its others, as in `custom_root`, may wrap the user's.
_OWN_RULES = re.compile(r"jax/_src/(numpy/|nn/|scipy/special|lax/other)")


@dataclasses.dataclass
class _Solver:
    """What is known of the rules of traces that have a loop, and are otherwise equal."""

    key: Hashable = None
    runs_users_code: bool = False


def rules_key(jaxpr: Jaxpr, place: int, primal_key: Hashable) -> Hashable:
    """What the user's custom derivative rules compute now, along the input at `place`, if any.

    What the function itself captured must be among the inputs, or new data would change the key.
    """
    steps = list(equations(jaxpr))
    sources = [_source(step) for step in steps if any(name in step.params for name in RULES)]
    if all(map(_OWN_RULES.search, sources)):
        return None
    # Differentiating an ODE solver takes seconds, so a library's own rules are read only once.
    installed = all(any(f" at {path}" in source for path in INSTALLED) for source in sources)
    if not (installed and any(step.primitive.name == "while" for step in steps)):
        return _derivative_key(jaxpr, place)
    solver = _solver(primal_key)
    if solver.runs_users_code:
        return _derivative_key(jaxpr, place)
    if solver.key is None:
        with _watching(solver):
            solver.key = _derivative_key(jaxpr, place)
    return solver.key


@code_cache(256)
def _solver(primal_key: Hashable) -> _Solver:
    return _Solver()


def _source(equation: JaxprEqn) -> str:
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params.get("bwd")
    return getattr(getattr(rule, "debug_info", None), "func_src_info", "")


def _derivative_key(jaxpr: Jaxpr, place: int) -> Hashable:
    def function(*inputs: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)[0]

    avals: list[Any] = [variable.aval for variable in jaxpr.invars]
    examples = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in avals]
    for jacobian in (jax.jacrev, jax.jacfwd):
        with contextlib.suppress(Exception):
            return trace_key(jax.make_jaxpr(jacobian(function, place))(*examples))
    # Finite differences are taken then, and no rule is compiled.
    return None


@contextlib.contextmanager
def _watching(solver: _Solver) -> Iterator[None]:
    """Note whether any of the user's code runs. Under a profiler, it is taken to."""

    def on_event(frame: types.FrameType, event: str, argument: object) -> None:
        # A pytree's methods compute nothing, and libraries generate them outside any module.
        if event == "call" and "flatten" not in frame.f_code.co_name and is_users(frame):
            solver.runs_users_code = True
            sys.setprofile(None)

    if sys.getprofile() is not None:
        solver.runs_users_code = True
        yield
        return
    sys.setprofile(on_event)
    try:
        yield
    finally:
        sys.setprofile(None)
