"""Choosing how a call runs: in host mode, compiled, or inside the user's transformation."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jswarm.assembly.arguments import Arguments
from jswarm.assembly.problem import Hosted, Traced, assemble_hosted, assemble_traced, parse
from jswarm.core.space import Space
from jswarm.evaluation.evaluator import Evaluator, EvaluatorOptions
from jswarm.evaluation.trace_check import Case
from jswarm.runtime import cpu
from jswarm.runtime.tracers import is_staging, is_traced

# The points in a batch for one problem on an accelerator, unless the budget allows too few such.
ACCELERATOR_WIDTH, _FEWEST_BATCHES = 256, 100


def evaluator_for(
    arguments: Arguments,
    others: Sequence[Arguments] = (),
    *,
    hidden: object = None,
    untraceable: str | None = None,
    empty: bool = False,
    may_be_told: bool = False,
) -> Evaluator:
    """The evaluator of a problem, and of `others` that differ from it in numbers alone.

    `hidden` holds any further arrays of the call, which may be traced too. An `empty` sweep has
    only a stand-in for a problem, which is not checked.
    """
    method = arguments.method
    inputs = hidden if empty else (vars(arguments), vars(method), hidden)
    transformed = is_traced(inputs) or is_staging()
    if transformed:
        arguments.refuse_python()
    parts = [parse(one, np.dtype(np.float64), may_be_told) for one in (arguments, *others)]
    options = EvaluatorOptions(
        host=arguments.host,
        dtype=arguments.dtype,
        order=method._derivative_order(),
        jacobians=method._uses_jacobian(),
        transformed=transformed,
        checked=not empty,
    )
    return Evaluator([Case(one.functions, one.space) for one in parts], options, untraceable)


def assemble(
    arguments: Arguments, evaluator: Evaluator, space: Space | None = None
) -> Traced | Hosted:
    if evaluator.traced is None:
        return assemble_hosted(arguments, evaluator)
    # Under a transformation, this problem may be one of many.
    if not (cpu.in_use() or evaluator.transformed):
        budget = math.inf if arguments.max_evals is None else arguments.max_evals
        if budget >= _FEWEST_BATCHES * ACCELERATOR_WIDTH:
            method = arguments.method._widened(ACCELERATOR_WIDTH)
            arguments = dataclasses.replace(arguments, method=method)
    return assemble_traced(arguments, evaluator, space)
