"""The paper's local search (§5.3): line searches towards a model's minimum on a trust box."""

import numpy as np

from jswarm.methods.mcs import box_qp, line_search
from jswarm.methods.mcs.domain import Domain
from jswarm.methods.mcs.line import Line
from jswarm.methods.mcs.model import QuadraticModel
from jswarm.methods.mcs.objective import Asking, CachedObjective, Point

_STEP_CAP = 15
# A step to the model's own minimum that gains this nearly as forecast needs no line search.
_AS_FORECAST = 0.1
# As far behind its start as a line search first extrapolates ahead.
_STEP_BEHIND = -10.0


def local_search(
    objective: CachedObjective,
    start: Point,
    iterations: int,
    tolerance: float,
    reference: float,
    legacy: bool = False,
) -> Asking[Point]:
    """A local minimum. Slopes are judged against the gain on the value `reference`."""
    domain = objective.domain
    model = QuadraticModel(objective, start)
    yield from model.coordinate_search()
    radius = _first_radius(domain, model.centre.x, (model.centre if legacy else start).x)
    before, full = start, True
    quality = yield from _model_step(objective, model, radius, first=not legacy)
    for _ in range(iterations):
        x, fun = model.centre
        slope = np.abs(model.gradient) @ np.maximum(np.abs(x), np.abs(before.x))
        level = slope < tolerance * (reference - fun)
        stalled = level or before.fun - fun <= _rounding(domain, fun)
        before = model.centre
        if stalled:
            for i in np.flatnonzero(domain.on_bound(x)).tolist():
                line = yield from model.search_axis(i)
                model.centre = line.points[line.best]
            if full and model.centre is before:
                break
        full = stalled or abs(quality - 1) > 0.25
        yield from model.triple_search(full)
        radius *= 0.5 if quality < 0.25 else 2 if quality > 0.75 else 1
        quality = yield from _model_step(objective, model, radius)
    return model.centre


def _first_radius(domain: Domain, x: np.ndarray, start: np.ndarray) -> np.ndarray:
    room = np.minimum(domain.upper - x, x - domain.lower)
    usual = (1 + np.abs(start - domain.nearest_origin)) / 4
    # The paper has no floor, but doubling would never free a variable that began on a bound.
    return np.clip(room, np.minimum(usual, domain.upper - domain.lower) / 10, usual)


def _model_step(
    objective: CachedObjective, model: QuadraticModel, radius: np.ndarray, first: bool = False
) -> Asking[float]:
    """Move the centre, and return the gain as a fraction of the model's forecast.

    The `first` model spans whole valleys, so its line is searched on both sides, like the axes.
    """
    domain, start = objective.domain, model.centre
    lower = np.maximum(-radius, domain.lower - start.x)
    upper = np.minimum(radius, domain.upper - start.x)
    step = box_qp.minimize(model.gradient, model.hessian, lower, upper)
    forecast = -model.change(step)
    if not forecast > _rounding(domain, start.fun):
        return 0.0
    line = Line(objective, start, step)
    if not (yield from line.add(1.0)):
        return 0.0
    inside = ((lower < step) & (step < upper))[step != 0].all()
    gain = start.fun - line.points[line.best].fun
    if first:
        yield from line.add(_STEP_BEHIND)
    if first or not (inside and abs(gain / forecast - 1) < _AS_FORECAST):
        yield from line_search.search(line, _STEP_CAP)
    model.centre = line.points[line.best]
    return (start.fun - model.centre.fun) / forecast


def _rounding(domain: Domain, fun: float) -> float:
    """A change in the value that is too small to mean anything."""
    return 2 * domain.eps * abs(fun)
