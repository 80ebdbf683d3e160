"""The arguments of a run, checked one by one."""

import dataclasses
import difflib
from collections.abc import Callable, Iterator
from typing import Any

from jax.typing import DTypeLike

from jswarm.algorithm.method import Method
from jswarm.core import checks
from jswarm.evaluation.devices import checked_devices
from jswarm.formats import archive
from jswarm.methods.auto import Auto
from jswarm.methods.local import Local
from jswarm.methods.mcs import MCS
from jswarm.methods.multistart import Multistart
from jswarm.methods.swarm import Swarm
from jswarm.runtime.tracers import is_traced
from jswarm.workers.pools import check_workers

METHODS: dict[str, Callable[[], Method]] = {
    "auto": Auto,
    "swarm": Swarm,
    "mcs": MCS,
    "multistart": Multistart,
    "local": Local,
}
DEFAULT_METHOD = "auto"

_NEED_HOST_MODE = ("workers", "skip_infeasible", "noisy", "catch", "max_eval_time")
_NEED_PYTHON = (*_NEED_HOST_MODE, "host", "max_time", "callback", "progress", "checkpoint")


@dataclasses.dataclass
class Arguments:
    """See `minimize`. `sign` is 1 to minimize, -1 to maximize, and 0 for no objective."""

    fun: Callable | None
    bounds: object
    sign: int
    args: Any = ()
    constraints: object = ()
    method: Any = DEFAULT_METHOD
    x0: object = None
    integrality: object = None
    seed: object = None
    max_evals: int | None = None
    max_time: float | None = None
    target: float | None = None
    dtype: DTypeLike | None = None
    jac: Callable | None = None
    hess: Callable | None = None
    hessp: Callable | None = None
    host: bool | None = None
    vectorized: bool = False
    batch_size: int | None = None
    devices: Any = None
    workers: Any = None
    skip_infeasible: bool = False
    noisy: bool = False
    catch: Any = ()
    callback: Callable | None = None
    progress: bool = False
    history: bool | str = False
    checkpoint: Any = None
    max_eval_time: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.bounds, Iterator):
            self.bounds = list(self.bounds)
        if not isinstance(self.args, tuple):
            self.args = (self.args,)
        if not isinstance(self.method, Method):
            self.method = METHODS[checks.choice("method", self.method, METHODS)]()
        for name in ("jac", "hess", "hessp", "callback"):
            if getattr(self, name) is not None:
                checks.function(name, getattr(self, name))
        for name in ("vectorized", "skip_infeasible", "noisy", "progress"):
            checks.flag(name, getattr(self, name))
        if self.host is not None:
            checks.flag("host", self.host)
        if self.batch_size is not None:
            self.batch_size = checks.size("batch_size", self.batch_size, 1)
        self.devices = checked_devices(self.devices)
        self._check_stops()
        self._check_derivatives()
        self._check_host_options()
        if isinstance(self.history, str):
            self.history = checks.choice("history", self.history, ("particles",))
        else:
            checks.flag("history", self.history)
        if self.checkpoint is not None:
            self.checkpoint = archive.as_path("checkpoint", self.checkpoint)

    def refuse_python(self) -> None:
        """Under a JAX transformation, refuse what needs Python to run during the search."""
        if not self.method._TRACEABLE:
            raise ValueError(
                f"{type(self.method).__name__} keeps its state in Python, which jit, vmap and grad "
                "rule out; use jswarm.sweep for many problems, or here method='auto'"
            )
        for name in self.method._python_options():
            raise ValueError(
                f"the method's option {name} needs Python during the search, which jit, vmap and "
                "grad rule out; call outside them, or leave it out"
            )
        for name in self._given(_NEED_PYTHON):
            raise ValueError(
                f"{name}={getattr(self, name)!r} needs Python during the search, which jit, vmap "
                "and grad rule out; call outside them, or use Swarm(hook=...) and history="
            )

    def _given(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if getattr(self, name) not in (None, False, ())]

    def _check_stops(self) -> None:
        if self.max_evals is not None:
            checks.count("max_evals", self.max_evals, 1)
        if self.max_time is not None:
            if is_traced(self.max_time):
                raise TypeError("max_time cannot be traced; use max_evals under jit and vmap")
            checks.number("max_time", self.max_time, 0, above=True)
        if self.target is not None:
            checks.number("target", self.target)
            if self.noisy:
                raise ValueError(
                    "target cannot be honoured with noisy=True, as one lucky draw would reach it; "
                    "use max_evals"
                )

    def _check_derivatives(self) -> None:
        if self.hess is not None and self.hessp is not None:
            raise ValueError("hess and hessp are both given; pass one of them")
        order = self.method._derivative_order()
        for name, needed, local in (
            ("jac", 1, "bfgs"),
            ("hess", 2, "newton"),
            ("hessp", 2, "newton"),
        ):
            if getattr(self, name) is not None and order < needed:
                raise ValueError(
                    f"{name} would never be called by this method with these options; leave it "
                    f"out, or choose ones that use it, as in Auto(local={local!r})"
                )

    def _check_host_options(self) -> None:
        if self.workers is not None:
            check_workers(self.workers)
        if self.max_eval_time is not None:
            if is_traced(self.max_eval_time):
                raise TypeError("max_eval_time cannot be traced; call outside jit and vmap")
            checks.number("max_eval_time", self.max_eval_time, 0, above=True)
            self.max_eval_time = float(self.max_eval_time)
        self.catch = tuple(self.catch) if isinstance(self.catch, list | tuple) else (self.catch,)
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in self.catch):
            raise TypeError(f"catch={self.catch!r} must be exception types, such as ValueError")
        for name in self._given(_NEED_HOST_MODE):
            if self.host is not None and not self.host:
                raise ValueError(f"{name} needs host mode, but host=False; leave one of them out")
            self.host = True


# Those of `minimize`, which every other entry point takes or refuses by these names.
KEYWORDS = tuple(
    field.name
    for field in dataclasses.fields(Arguments)
    if field.default is not dataclasses.MISSING
)


def keywords(caller: str, options: dict[str, Any], without: tuple[str, ...] = ()) -> dict[str, Any]:
    """`options`, if `caller` takes them all."""
    for name in options:
        if name in without:
            raise TypeError(f"{caller}() cannot honour {name}=; leave it out")
        if name not in KEYWORDS:
            nearest = difflib.get_close_matches(name, set(KEYWORDS) - set(without), n=1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}{hint}")
    return options
