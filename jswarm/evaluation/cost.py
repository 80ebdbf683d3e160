"""What one evaluation of traced functions costs, by a count of its operations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from jswarm.evaluation.traced import TracedEvaluator
from jswarm.runtime.caches import code_cache
from jswarm.tracing.trace_key import equations, inner_programs

_PRODUCT_SPEED = 30  # of a matrix product's operations, over others
_FUNCTION_OPERATIONS = 6
_FUNCTIONS = {"exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "logistic", "pow", "erf"}
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "stop_gradient"}
_FACTORIZATIONS = {"cholesky", "lu", "qr", "eig", "eigh", "svd", "schur"}
# A loop of unknown length is taken to make so many passes, each of which launches its kernels.
_PASSES, _LAUNCH_OPERATIONS = 30, 30
# One with more equations than this is a solver of its own, whose length varies widely.
_LARGEST_PLAIN_LOOP = 150
# A CPU takes some hundredths of a second for this many operations.
_COSTLY_OPERATIONS, _COSTLY_SECONDS = 3e7, 0.05


class Cost(NamedTuple):
    operations: float
    own: float  # those that depend on both x and `args`, which a sweep's problems cannot share
    loops: bool = False  # whether it has one of unknown length
    uneven: bool = False  # whether some points may take far longer than others


@code_cache()
def cost_of(evaluator: TracedEvaluator) -> Cost:
    total = own = 0.0
    bodies = []
    for function in evaluator.functions:
        jaxpr = function.values.jaxpr
        place = len(jaxpr.invars) - evaluator.n_numbers - 1
        from_x, from_args = {jaxpr.invars[place]}, set(jaxpr.invars[place + 1 :])
        for step in jaxpr.eqns:
            inputs = [atom for atom in step.invars if not isinstance(atom, Literal)]
            for reached in (from_x, from_args):
                reached.update(step.outvars if reached.intersection(inputs) else ())
            if from_x.intersection(inputs):
                total += (operations := _operations(step))
                own += operations * bool(from_args.intersection(inputs))
        bodies += [s.params["body_jaxpr"] for s in equations(jaxpr) if s.primitive.name == "while"]
    uneven = any(sum(1 for _ in equations(body)) > _LARGEST_PLAIN_LOOP for body in bodies)
    return Cost(max(total, 1), max(own, 1), bool(bodies), uneven)


def is_costly(evaluator: TracedEvaluator, seconds_a_point: Callable[[], float]) -> bool:
    """By a count of operations. Only a loop of unknown length, or a callback, has to be timed."""
    if any(function.batched for function in evaluator.functions):
        return False  # the user has asked for whole batches
    cost = cost_of(evaluator)
    unbounded = cost.loops or evaluator.calls_back
    return cost.operations > _COSTLY_OPERATIONS or (
        unbounded and all(seconds_a_point() > _COSTLY_SECONDS for _ in range(2))
    )


def _operations(step: JaxprEqn, least: int = 0) -> float:
    name = step.primitive.name
    least = _LAUNCH_OPERATIONS if name == "while" else least
    inner = [sum(_operations(s, least) for s in each.eqns) for each in inner_programs(step)]
    if inner:
        return max(inner) * (_PASSES if name == "while" else step.params.get("length", 1))
    shapes: list[Any] = [getattr(v.aval, "shape", ()) for v in (*step.invars, *step.outvars)]
    sizes = list(map(math.prod, shapes))
    if name == "dot_general":
        return math.sqrt(math.prod(sizes)) / _PRODUCT_SPEED + max(sizes) / 2
    if name in _FACTORIZATIONS:
        return sizes[0] * min(shapes[0][-2:])
    size = sizes[0] if name.startswith("reduce") else sum(sizes[len(step.invars) :])
    weight = _FUNCTION_OPERATIONS if name in _FUNCTIONS else name not in _FREE
    return weight * max(size, least)
