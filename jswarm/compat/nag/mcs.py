"""e05jbf, multilevel coordinate search."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jswarm
from jswarm import Status
from jswarm.compat.keywords import Ours
from jswarm.compat.nag import options
from jswarm.compat.nag.conventions import (
    UNEXPECTED,
    array,
    concluded,
    extra,
    follows_protocol,
    require_ordered,
    without_io_manager,
)
from jswarm.compat.nag.mcs_calls import require_initialized
from jswarm.compat.nag.routine import Comm
from jswarm.compat.nag.utils import NagValueError, UserCallbackTerminate
from jswarm.compat.tracing import can_trace
from jswarm.core import checks
from jswarm.runtime.tracers import precision

INITIALIZATIONS = {0: "boundary", 1: "off-boundary", 2: "line-search", 4: "random"}
COUNTERS = ("boxes", "local_evals", "local_starts", "sweeps", "list_splits", "lowest_level")
BAD_ARGUMENT, TARGET_MISSED, USER_STOP = 2, 4, 6
CODES = {
    Status.TARGET_REACHED: 0,
    Status.NO_IMPROVEMENT: 0,
    Status.FULLY_DIVIDED: 0,
    Status.NO_INITIAL_LIST: 3,
    Status.MAX_EVALS: 5,
    Status.NO_PROGRESS: 7,
}
_ERRORS = (Status.NO_INITIAL_LIST, Status.NO_PROGRESS)
_LINE_SEARCH, _OWN_LIST, _RANDOM = 2, 3, 4
_FIRST, _BETWEEN, _LAST, _ONLY = 1, 2, -1, 0


class _Outputs(NamedTuple):
    bl: np.ndarray
    bu: np.ndarray
    inlist: np.ndarray
    numpts: np.ndarray
    initpt: np.ndarray
    x: np.ndarray
    obj: float


class BndMcsResult(_Outputs):
    """The outputs of e05jbf. `ifail` is an attribute too, but not one of the tuple's items."""

    ifail: int


def bnd_mcs_solve(
    objfun: Callable,
    ibound: int,
    bl: ArrayLike,
    bu: ArrayLike,
    comm: Comm,
    iinit: int = 0,
    sdlist: int = 3,
    inlist: ArrayLike | None = None,
    numpts: ArrayLike | None = None,
    initpt: ArrayLike | None = None,
    monit: Callable | None = None,
    data: object = None,
    io_manager: object = None,
) -> BndMcsResult:
    """e05jbf. docs/migration/nag.md gives the callbacks and the codes.

    Args:
        objfun: `objfun(x, nstate) -> f`, or a plain `f(x)`.
        ibound: 0 for `bl` and `bu`, 1 for no bounds, 2 for x >= 0, 3 for `bl[0]` and `bu[0]`
            throughout. `bl` always has an entry for each variable.
        iinit: The initialization. For 3, give `inlist`, `numpts` and `initpt`, which counts from 1.
        monit: `monit(ncall, xbest, icount, inlist, numpts, initpt, xbaskt, boxl, boxu, nstate)`.
        data: If given, the last argument of each callback.
    """
    require_initialized(comm)
    without_io_manager(io_manager)
    infinity = float(options.get_option(comm, "Infinite Bound Size")[0])
    lower, upper = _bounds(ibound, array("bl", bl, 1), array("bu", bu, 1), infinity)
    comm["variables"] = free = int(np.sum(lower < upper))
    if int(options.get_option(comm, "Splits Limit")[0]) < free + 3:
        _refuse(f"Splits Limit must be at least {free + 3} for {free} free variables")
    base, run = _initialization(iinit, sdlist, (inlist, numpts, initpt), lower, upper, infinity)
    settings = options.settings_of(comm, base)
    if iinit == _RANDOM and settings.seed is not None:
        # The manual's random state lives on in comm, so each call draws the next list.
        run["seed"] = comm["lists_drawn"] = comm.get("lists_drawn", -1) + 1
    watcher = _Watcher(monit, data, infinity)
    run |= _objective(objfun, len(lower), data) | ({"callback": watcher.step} if monit else {})
    with precision(np.dtype(float)):
        try:
            result = settings.solve(bounds=jswarm.Box(lower, upper), **run)
        except UserCallbackTerminate as stop:
            result, watcher.stopped = stop.result, True  # type: ignore[attr-defined]
        if result.status in _ERRORS:
            raise NagValueError(result.message, CODES[result.status])
        watcher.finish(result)

    ifail, message = CODES.get(result.status, UNEXPECTED), result.message
    if watcher.stopped:
        ifail, message = USER_STOP, "A callback stopped the search."
    elif result.status == Status.FULLY_DIVIDED and settings.target is not None:
        ifail, message = TARGET_MISSED, f"{message} The target was not reached."
    values, sizes, indices = _list(result)
    values = np.pad(values, ((0, 0), (0, max(sdlist - values.shape[1], 0))))
    outputs = BndMcsResult(lower, upper, values, sizes, indices, result.x, float(result.fun))
    return concluded(outputs, ifail, message, watcher.stopped)


class _Watcher:
    """Calls `monit` after each box, and a last time with the final result."""

    def __init__(self, monit: Callable | None, data: object, infinity: float) -> None:
        if monit is not None:
            checks.function("monit", monit)
        self._monit, self._args, self._infinity = monit, extra(data), infinity
        self._called = self.stopped = False

    def step(self, result: jswarm.Result) -> bool:
        if result.status == Status.RUNNING:
            self._call(result, _BETWEEN if self._called else _FIRST)
        return self.stopped

    def finish(self, result: jswarm.Result) -> None:
        self._call(result, _LAST if self._called else _ONLY)

    def _call(self, result: jswarm.Result, nstate: int) -> None:
        if self._monit is None:
            return
        info, self._called = result.info, True
        icount = np.array([info[name] for name in COUNTERS], int)
        box = (np.clip(info["box"][n], -self._infinity, self._infinity) for n in ("lower", "upper"))
        seen = (int(result.nfev), result.x.copy(), icount, *_list(result), info["basket"]["x"].T)
        try:
            self._monit(*seen, *box, nstate, *self._args)
        except UserCallbackTerminate:
            self._monit, self.stopped = None, True


def _list(result: jswarm.Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`inlist`, `numpts` and `initpt`."""
    info = result.info
    sizes, indices = info["list_sizes"].astype(int), info["initial_index"].astype(int)
    return np.nan_to_num(info["initial_list"]), sizes, indices + 1


def _objective(objfun: Callable, size: int, data: object) -> dict[str, object]:
    args = extra(data)
    if not follows_protocol("objfun", objfun, 2, data):
        return {
            "fun": objfun,
            "args": args,
            "host": None if can_trace(objfun, size, args) else True,
        }
    nstates = itertools.chain([1], itertools.repeat(0))
    return {"fun": lambda x: objfun(x, next(nstates), *args), "host": True}


def _refuse(message: str) -> None:
    raise NagValueError(message, BAD_ARGUMENT)


def _bounds(
    ibound: int, lower: np.ndarray, upper: np.ndarray, infinity: float
) -> tuple[np.ndarray, np.ndarray]:
    if not len(lower) or len(lower) != len(upper):
        _refuse(f"bl and bu have {len(lower)} and {len(upper)} entries; give one for each variable")
    if ibound not in (0, 1, 2, 3):
        _refuse(f"ibound = {ibound!r} must be 0, 1, 2 or 3")
    if ibound:
        pair = {1: (-infinity, infinity), 2: (0.0, infinity), 3: (lower[0], upper[0])}[ibound]
        lower, upper = (np.full(len(lower), bound) for bound in pair)
    require_ordered(lower, upper, BAD_ARGUMENT)
    lower, upper = np.clip([lower, upper], -infinity, infinity)
    if np.array_equal(lower, upper):
        _refuse("bl and bu fix every variable; free at least one")
    return lower, upper


def _initialization(
    iinit: int, sdlist: int, own: tuple, lower: np.ndarray, upper: np.ndarray, infinity: float
) -> tuple[Ours, dict[str, Any]]:
    """Options of the method, and of the run."""
    if iinit not in (*INITIALIZATIONS, _OWN_LIST):
        _refuse(f"iinit = {iinit!r} must be 0, 1, 2, 3 or 4")
    least = 192 if iinit == _LINE_SEARCH else 3
    if sdlist < least:
        _refuse(f"sdlist = {sdlist} must be at least {least} for iinit = {iinit}")
    if iinit != _OWN_LIST:
        size = {"max_list_size": sdlist} if iinit == _RANDOM else {}
        return {"initialization": INITIALIZATIONS[iinit], **size}, {}
    if any(part is None for part in own):
        _refuse("iinit = 3 needs inlist, numpts and initpt")
    values, sizes, indices = map(array, ("inlist", "numpts", "initpt"), own, (2, 1, 1))
    if not len(values) == len(sizes) == len(indices) == len(lower):
        _refuse(
            f"inlist, numpts and initpt must each have {len(lower)} rows, one for each variable"
        )
    rows, start = [[bound] for bound in lower], lower.copy()
    for i in np.flatnonzero(lower < upper):
        if sizes[i] not in range(3, values.shape[1] + 1):
            _refuse(f"numpts[{i}] = {sizes[i]:g} must be from 3 to sdlist, {values.shape[1]}")
        row = values[i, : int(sizes[i])]
        if indices[i] not in range(1, len(row) + 1):
            _refuse(f"initpt[{i}] = {indices[i]:g} must be from 1 to numpts[{i}], {len(row)}")
        if (np.abs(row) >= infinity).any():
            raise NagValueError(
                f"inlist[{i}] = {row} must be finite, and so within ±{infinity:g}",
                CODES[Status.NO_INITIAL_LIST],
            )
        if not (lower[i] <= row[0] and row[-1] <= upper[i] and np.all(np.diff(row) > 0)):
            _refuse(
                f"inlist[{i}] = {row} must rise strictly, from {lower[i]} to {upper[i]} at most"
            )
        rows[i], start[i] = row.tolist(), row[int(indices[i]) - 1]
    return {"initialization": rows}, {"x0": start}
