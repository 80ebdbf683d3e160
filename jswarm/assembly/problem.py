"""From checked arguments to what a driver runs, for traced functions or for host mode."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jswarm.algorithm import noise, random
from jswarm.algorithm.history import Recorder
from jswarm.algorithm.verification import Verifier
from jswarm.assembly.arguments import Arguments
from jswarm.core import checks, units
from jswarm.core.problem import Derivatives, ProblemData, ProblemSpec
from jswarm.core.result import Result
from jswarm.core.space import Space, into_box, parse_space
from jswarm.drivers import capacity
from jswarm.drivers.driver import Driver
from jswarm.drivers.loop import TracedLoop
from jswarm.evaluation.constraints import (
    ParsedConstraint,
    gather_limits,
    parse_constraints,
    stated_size,
)
from jswarm.evaluation.evaluator import Evaluator
from jswarm.evaluation.failures import is_caught
from jswarm.evaluation.functions import OBJECTIVE, BadReturnError, Functions, UserFunction
from jswarm.evaluation.host import HostEvaluator
from jswarm.runtime import cpu
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import namespace, precision, resolve_dtype
from jswarm.tracing.derivatives import Modes
from jswarm.tracing.program import Data, Keyed
from jswarm.workers.pools import survives_crashes
from jswarm.workers.tasks import call_apart


class Traced(NamedTuple):
    loop: TracedLoop
    problem: ProblemData
    dynamic_args: Data


class Hosted(NamedTuple):
    driver: Driver
    problem: ProblemData
    functions: HostEvaluator


class Parts(NamedTuple):
    dtype: np.dtype
    space: Space
    constraints: list[ParsedConstraint]
    functions: Functions


def assemble_traced(
    arguments: Arguments, evaluator: Evaluator, space: Space | None = None
) -> Traced:
    """`space` is that of the arguments in the evaluator's dtype, if it is known already."""
    traced = evaluator.traced
    assert traced is not None
    with precision(evaluator.dtype):
        parts = parse(arguments, evaluator.dtype, space=space)
        shapes = [function.values.shape for function in traced.functions]
        modes = [function.modes for function in traced.functions]
        driver, problem = _driver(arguments, parts, shapes, modes, on_host=False)
        loop = TracedLoop(driver, traced, arguments.batch_size, arguments.devices, cpu.in_use())
        loop = capacity.fitted(loop, problem, evaluator.dynamic_args)
    return Traced(loop, problem, evaluator.dynamic_args)


def assemble_hosted(
    arguments: Arguments,
    evaluator: Evaluator | None = None,
    may_be_told: bool = False,
    probes: bool = True,
    told_residuals: int = 0,
) -> Hosted:
    """Unless it `probes`, it calls nothing, and a constraint has the shape of its limits."""
    dtype = evaluator.dtype if evaluator else resolve_dtype(arguments.dtype, host=True)
    parts = parse(arguments, dtype, may_be_told, bool(evaluator and evaluator.jax_arrays))
    functions = parts.functions
    if functions.objective and functions.objective.has_hessian and arguments.jac is None:
        raise ValueError("hess and hessp need jac in host mode; pass jac too, or neither")
    if arguments.devices is not None:
        raise ValueError("devices needs functions that JAX can trace; use workers in host mode")
    if arguments.batch_size is not None and not arguments.vectorized:
        raise ValueError("batch_size has no effect in host mode without vectorized=True")
    if arguments.skip_infeasible and not functions.constraints:
        raise ValueError("skip_infeasible=True has no effect without constraints; leave it out")
    modes = [
        Modes(*("user" if given else None for given in (f.jac, f.has_hessian, f.jac)))
        for f in functions.listed
    ]
    shapes = [
        _probe_shape(arguments, parts, constraint) if probes else _stated_shape(constraint)
        for constraint in parts.constraints
    ]
    leading: list[tuple[int, ...]] = []
    if functions.objective:
        leading = [(told_residuals,) if told_residuals else ()]
    if functions.objective and functions.objective.sums_squares:
        leading = [(probes and _shape_at_a_point(arguments, parts, functions.objective)) or (0,)]
    with precision(dtype):
        driver, problem = _driver(arguments, parts, [*leading, *shapes], modes, on_host=True)
    gate = problem.limits if arguments.skip_infeasible else None
    sizes = tuple(map(math.prod, shapes))
    return Hosted(
        driver,
        problem,
        HostEvaluator(
            functions,
            parts.space.layout,
            driver.spec,
            sizes,
            gate,
            arguments.catch,
            arguments.batch_size,
            arguments.max_eval_time,
        ),
    )


def parse(
    arguments: Arguments,
    dtype: np.dtype,
    may_be_told: bool = False,
    jax_arrays: bool = False,
    space: Space | None = None,
) -> Parts:
    a = arguments
    if a.sign and not may_be_told:
        checks.function("fun", a.fun)
    space = space or parse_space(a.bounds, a.x0, a.integrality, dtype)
    constraints = parse_constraints(a.constraints, space.layout.size, a.vectorized)
    if not a.sign and not constraints:
        raise ValueError("constraints is empty, so every point is feasible; give at least one")
    functions = []
    for constraint in constraints:
        function = constraint.function
        if function.linear and not space.layout.holds_numbers:
            raise ValueError(
                f"{function.name} is linear, but a Choice holds no numbers to multiply"
            )
        if function.fun is None and (function.jac or not may_be_told):
            raise TypeError(f"{function.name} has fun=None; give it a function")
        if function.jac and not a.method._uses_jacobian():
            # SciPy's constraints carry a Jacobian for whichever solver can use one.
            if function.own_args is None:
                raise ValueError(
                    f"{function.name}.jac would never be called by this method; leave it out, or "
                    "choose local='sqp'"
                )
            function = function._replace(jac=None)
        functions.append(function._replace(jax_arrays=jax_arrays))
    objective = UserFunction(
        OBJECTIVE, a.fun, a.jac, a.hess, a.hessp, a.vectorized, jax_arrays=jax_arrays
    )
    return Parts(
        dtype,
        space,
        constraints,
        Functions(objective if a.sign else None, tuple(functions), a.args),
    )


def _stated_shape(constraint: ParsedConstraint) -> tuple[int, ...]:
    return max(constraint.lower.shape, constraint.upper.shape, key=math.prod)


def _probe_shape(
    arguments: Arguments, parts: Parts, constraint: ParsedConstraint
) -> tuple[int, ...]:
    """The shape of a Python constraint's values: from its limits, or else from one call."""
    function = constraint.function
    stated = _stated_shape(constraint)
    if stated_size(constraint) > 1 or function.fun is None:
        return stated
    found = _shape_at_a_point(arguments, parts, function)
    return stated if found is None else found


def _shape_at_a_point(
    arguments: Arguments, parts: Parts, function: UserFunction
) -> tuple[int, ...] | None:
    space = parts.space
    if space.starts.size:
        x = space.starts[:, 0]
    else:
        finite = np.isfinite(space.lower) & np.isfinite(space.upper)
        x = (np.where(finite, space.lower, 0) + np.where(finite, space.upper, 0)) / 2
    integer = np.isin(np.arange(len(x)), space.integers)
    x = into_box(x[:, None], space.lower, space.upper, integer, xp=np)[:, 0]
    points, limit = x[None] if function.vectorized else x, arguments.max_eval_time
    call = functools.partial(function.outputs, space.layout, points, arguments.args)
    apart = limit is not None or survives_crashes(arguments.workers, arguments.catch)
    try:
        values = call_apart(call, space.layout.unflatten(x), limit) if apart else call()
    except BadReturnError:
        raise
    except Exception as error:
        if not is_caught(error, arguments.catch):
            raise
        return None
    return values.shape[function.vectorized :]


def _driver(
    arguments: Arguments,
    parts: Parts,
    shapes: Sequence[tuple[int, ...]],
    modes: Sequence[Modes],
    on_host: bool,
) -> tuple[Driver, ProblemData]:
    dtype, method = parts.dtype, arguments.method
    space, user_box = units.search_space(parts.space)
    has_objective = arguments.sign != 0
    objective = modes[0] if has_objective else Modes("constant")
    rows = [
        mode.first
        for mode, shape in zip(modes[has_objective:], shapes[has_objective:], strict=True)
        for _ in range(math.prod(shape))
    ]
    fits = arguments.sign > 0 and shapes[0] not in ((), (0,))

    def derivatives(test: Callable[[str | None], bool]) -> Derivatives:
        second = test(objective.second)
        by_products = second and arguments.hessp is not None
        return Derivatives(
            test(objective.first),
            second,
            tuple(map(test, rows)),
            by_products,
            fits and test(objective.residuals),
        )

    spec = ProblemSpec(
        layout=space.layout.numeric,
        dtype=dtype,
        integers=space.integers,
        n_constraints=len(rows),
        n_starts=space.starts.shape[1],
        has_objective=has_objective,
        exact=derivatives(lambda mode: mode is not None),
        supplied=derivatives(lambda mode: mode == "user"),
        noisy=bool(arguments.noisy),
        rounded=tuple(sorted(set(parts.space.integers) - set(space.integers))),
        n_residuals=shapes[0][0] if fits else 0,
    )
    sign = dtype.type(arguments.sign or 1)
    target = -np.inf if arguments.target is None else sign * arguments.target
    problem = ProblemData(
        lower=space.lower,
        upper=space.upper,
        starts=space.starts,
        limits=gather_limits(parts.constraints, shapes[has_objective:], dtype),
        key=random.seed_key(arguments.seed),
        sign=sign,
        target=namespace(target).asarray(target, dtype),
        max_evals=checks.as_count(arguments.max_evals),
        reserve=np.int32(0),  # type: ignore[arg-type]
        options=None,
        user_box=user_box,  # type: ignore[arg-type]
    )
    if arguments.max_evals is None:
        problem = problem._replace(max_evals=checks.as_count(method._default_budget(spec, problem)))
    if arguments.noisy:
        reserve = noise.reserve(problem.max_evals)
        problem = problem._replace(max_evals=problem.max_evals - reserve, reserve=reserve)
    algorithm, options = method._fit(spec, problem)
    if on_host:
        algorithm = algorithm.for_host()
    capacity.require(algorithm)
    recorder = Recorder(arguments.history == "particles") if arguments.history else None
    driver = Driver(algorithm, Verifier.for_level(spec, method._verification()), recorder)
    problem = problem._replace(options=options)
    if algorithm.jax_hook is not None:
        types, structure = jax.tree.flatten(jax.eval_shape(lambda: problem))
        seen = _report_types(driver, tuple(types), structure)
        driver = dataclasses.replace(driver, hook_key=Keyed(algorithm.jax_hook, seen))
    return driver, problem


@code_cache()
def _report_types(driver: Driver, types: tuple, structure: PyTreeDef) -> Result:
    return jax.eval_shape(driver.blank, jax.tree.unflatten(structure, types))[1]
