"""A NumPy driver for the coroutine of MCS, so that most tests compile nothing."""

from types import SimpleNamespace

import numpy as np

from jswarm.core.problem import Derivatives, ProblemData, ProblemSpec
from jswarm.core.space import parse_space
from jswarm.core.status import Status
from jswarm.methods.mcs import MCS
from jswarm.methods.mcs.domain import Domain
from jswarm.methods.mcs.objective import CachedObjective


def coroutine_for(bounds, x0=None, target=-np.inf, dtype=np.float64, seed=0, **options):
    dtype = np.dtype(dtype)
    space = parse_space(bounds, x0, None, dtype)
    none = Derivatives()
    spec = ProblemSpec(space.layout, dtype, (), 0, space.starts.shape[1], True, none, none, False)
    key = np.array([0, seed], np.uint32)
    problem = ProblemData(
        space.lower, space.upper, space.starts, None, key, 1.0, target, 0, 0, None
    )
    algorithm, settings = MCS(**options)._fit(spec, problem)
    return algorithm.coroutine(problem._replace(options=settings))


def solve(fun, bounds, max_evals=10_000, target=-np.inf, **options):
    coroutine = coroutine_for(bounds, target=target, **options)
    requests, points, values, reply, status = coroutine.requests(), [], [], None, None
    try:
        while status is None:
            request, reply = requests.send(reply), None
            if request is None:
                continue
            for x in request:
                points.append(x)
                values.append(np.inf if np.isnan(value := fun(x)) else value)
                if values[-1] <= target or len(values) == max_evals:
                    status = Status.TARGET_REACHED if values[-1] <= target else Status.MAX_EVALS
                    break
            reply = np.array(values[-len(request) :], float)
    except StopIteration as end:
        status = end.value
    return SimpleNamespace(
        x=points[np.argmin(values)] if points else None,
        fun=min(values, default=np.inf),
        nfev=len(values),
        status=status,
        points=np.array(points),
        info=coroutine.info("everything"),
    )


def objective_on(bounds):
    return CachedObjective(Domain(*np.array(bounds, float).T, np.float64, 2.0**256))


def answer(part, fun):
    """The result of one part of the search."""
    reply = None
    try:
        while True:
            reply = np.array([fun(x) for x in part.send(reply)], float)
    except StopIteration as end:
        return end.value
