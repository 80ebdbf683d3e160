"""The swarm's routines: e05saf and e05sbf, and e05zkf and e05zlf for their options."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jswarm.compat.nag import options
from jswarm.compat.nag.conventions import (
    array,
    concluded,
    extra,
    reported_as,
    require_ordered,
    require_text,
    without_io_manager,
)
from jswarm.compat.nag.flight import Flight, View
from jswarm.compat.nag.routine import Comm, Routine
from jswarm.compat.nag.swarm_options import BND_PSO, NLP_PSO
from jswarm.compat.nag.utils import NagShapeError, NagValueError
from jswarm.core import checks
from jswarm.runtime.tracers import precision

_LEAST_PARTICLES = 5


class _Bounded(NamedTuple):
    xb: np.ndarray
    fb: float
    itt: np.ndarray
    inform: int


class _Constrained(NamedTuple):
    xb: np.ndarray
    fb: float
    cb: np.ndarray
    xbest: np.ndarray
    fbest: np.ndarray
    cbest: np.ndarray
    itt: np.ndarray
    inform: int


class BndPsoResult(_Bounded):
    """The outputs of e05saf. `ifail` is an attribute too, but not one of the tuple's items."""

    ifail: int


class NlpPsoResult(_Constrained):
    """The outputs of e05sbf. `ifail` is an attribute too, but not one of the tuple's items."""

    ifail: int


def optset(optstr: str, comm: Comm, io_manager: object = None) -> None:
    """Set one option in the dict `comm`. The first must be `Initialize = e05saf`, or `e05sbf`."""
    require_text(optstr, comm)
    without_io_manager(io_manager)
    with reported_as(None):
        options.set_option(comm, optstr)


def optget(optstr: str, comm: Comm) -> dict[str, object]:
    """An option's `value` and `annotation`, or with "Identify" the routine's name."""
    require_text(optstr, comm)
    with reported_as(None):
        value, annotation = options.get_option(comm, optstr)
    return {"value": value, "annotation": annotation}


def bnd_pso(
    bl: ArrayLike,
    bu: ArrayLike,
    objfun: Callable,
    comm: Comm,
    npar: int | None = None,
    monmod: Callable | None = None,
    data: object = None,
    io_manager: object = None,
    spiked_sorder: str = "C",
) -> BndPsoResult:
    """e05saf: the swarm within bounds. docs/migration/nag.md gives the callbacks and the codes.

    Args:
        objfun: `objfun(mode, x, objf, vecout, nstate) -> (objf, vecout)`, or a plain `f(x)`.
        npar: The number of particles; 10 for each variable by default.
        monmod: `monmod(x, xb, fb, xbest, fbest, itt) -> x`, after each iteration.
        data: If given, the last argument of each callback.
    """
    _check_call(BND_PSO, comm, monmod, io_manager, spiked_sorder)
    lower, upper = array("bl", bl, 1), array("bu", bu, 1)
    particles = 10 * len(lower) if npar is None else npar
    _check_problem(lower, upper, len(lower), particles)
    settings = options.settings_of(comm, {"particles": particles})

    def monitor(x: np.ndarray, view: View) -> object:
        seen = (view.xb, view.fb, view.xbest, view.fbest, view.itt[:6])
        return monmod(x, *seen, *extra(data))  # type: ignore[misc]

    flight = Flight(settings, lower, upper, len(lower), objfun, None, data)
    with precision(np.dtype(float)):
        view, inform, ifail, message = flight.run(monitor if monmod else None)
    return concluded(
        BndPsoResult(view.xb, view.fb, view.itt[:6], inform), ifail, message, inform < 0
    )


def nlp_pso(
    bl: ArrayLike,
    bu: ArrayLike,
    xbest: ArrayLike,
    fbest: ArrayLike,
    cbest: ArrayLike,
    objfun: Callable,
    comm: Comm,
    confun: Callable | None = None,
    monmod: Callable | None = None,
    data: object = None,
    io_manager: object = None,
    spiked_sorder: str = "C",
) -> NlpPsoResult:
    """e05sbf: the swarm with constraints, whose limits follow the variables' in `bl` and `bu`.

    Args:
        xbest: (ndim, npar). With `fbest` (npar,) and `cbest` (ncon, npar), the memories for
            `Start = WARM`; otherwise only its shape is read.
        objfun: As for `bnd_pso`.
        confun: `confun(mode, needc, x, cjac, nstate) -> (c, cjac)`, or a plain `c(x)`.
        monmod: `monmod(x, xb, fb, cb, xbest, fbest, cbest, itt) -> x`, after each iteration.
    """
    _check_call(NLP_PSO, comm, monmod, io_manager, spiked_sorder)
    lower, upper, xbest = array("bl", bl, 1), array("bu", bu, 1), array("xbest", xbest, 2)
    ndim, npar = xbest.shape
    ncon = len(lower) - ndim
    if ncon < 0:
        raise NagValueError(
            f"bl has {len(lower)} entries; xbest, (ndim, npar), has {ndim} rows", 13
        )
    _check_problem(lower, upper, ndim, npar)
    if ncon and confun is None:
        raise NagValueError(f"bl has limits for {ncon} constraints, so confun is needed", 17)
    seeks_feasible = options.get_option(comm, "Optimize")[0] == "CONSTRAINTS"
    if seeks_feasible and not ncon:
        raise NagValueError("Optimize = CONSTRAINTS needs constraints, but bl limits none", 18)
    if confun is not None and not ncon:
        checks.warn(f"confun has no effect, as bl has only {ndim} entries, for the variables")

    base: dict[str, object] = {"particles": npar, "constrained": ncon > 0}
    if options.get_option(comm, "Start")[0] == "WARM":
        fbest, cbest = array("fbest", fbest, 1), array("cbest", cbest, 2) if ncon else xbest[:0]
        if (fbest.shape, cbest.shape) != ((npar,), (ncon, npar)):
            raise NagShapeError(
                f"fbest and cbest have shapes {fbest.shape} and {cbest.shape}; Start = WARM needs "
                f"{(npar,)} and {(ncon, npar)}"
            )
        values = np.zeros(npar) if seeks_feasible else fbest
        base["warm_start"] = {"x": xbest.T, "fun": values, "violations": cbest.T}
    flight = Flight(options.settings_of(comm, base), lower, upper, ndim, objfun, confun, data)
    if "warm_start" in base:
        flight.remember(xbest, np.asarray(cbest))

    def monitor(x: np.ndarray, view: View) -> object:
        return monmod(x, *view, *extra(data))  # type: ignore[misc]

    with precision(np.dtype(float)):
        view, inform, ifail, message = flight.run(monitor if monmod else None)
    return concluded(NlpPsoResult(*view, inform), ifail, message, inform < 0)


def _check_call(
    routine: Routine, comm: Comm, monmod: object, io_manager: object, order: str
) -> None:
    if not isinstance(comm, dict) or options.ROUTINES.get(comm.get("routine", "")) is not routine:
        raise NagValueError(f"comm must first be set with 'Initialize = {routine.name}'", 21)
    if monmod is not None:
        checks.function("monmod", monmod)
    without_io_manager(io_manager)
    # Either order gives the same arrays, as NumPy indexes them.
    checks.choice("spiked_sorder", order, ("c", "f"))


def _check_problem(lower: np.ndarray, upper: np.ndarray, ndim: int, npar: int) -> None:
    if ndim < 1:
        raise NagValueError("there are no variables; ndim must be at least 1", 11)
    if npar < _LEAST_PARTICLES:
        raise NagValueError(f"npar = {npar} must be at least {_LEAST_PARTICLES}", 12)
    require_ordered(lower, upper, 14)
    for i in np.flatnonzero(np.isinf(lower[:ndim]) | np.isinf(upper[:ndim])):
        raise NagValueError(f"bl[{i}] = {lower[i]} and bu[{i}] = {upper[i]} must be finite", 14)
    if np.array_equal(lower[:ndim], upper[:ndim]):
        raise NagValueError("bl and bu fix every variable; free at least one", 14)
