"""The host half of a method whose state grows as it goes, and so cannot be traced.

A coroutine is ordinary NumPy code, written as a generator that yields what it wants to know. It
must be deterministic, given its problem and the replies: a checkpoint keeps only those, and a
resumed run replays them. The driver owns the budget, the target and the best point, and at any of
its stops simply leaves the generator where it is.
"""

import abc
from collections.abc import Generator
from typing import Any, Generic, Literal, NamedTuple, Protocol

import numpy as np

from jswarm.algorithm.steps import Algorithm, State
from jswarm.core.problem import Options, ProblemData
from jswarm.core.status import Status
from jswarm.runtime.arrays import A


class Descend(NamedTuple):
    """A request for a local minimizer's search from `start`. The reply is a `DescentEnd`."""

    start: np.ndarray


class DescentEnd(NamedTuple):
    x: np.ndarray
    fun: float
    evaluations: int


# A (k, d) array of points within the box is answered with their k values, as doubles to minimize,
# +inf for a failure. None says that an iteration is complete, and is answered with None.
CoroutineRequest = np.ndarray | Descend | None
Requests = Generator[CoroutineRequest, Any, Status]

# How much of `Result.info` is wanted. The first two are for sweeps, so their shapes and types must
# depend on nothing but the algorithm; "monitor" is for each callback, so it must be cheap.
Detail = Literal["counters", "memories", "monitor", "everything"]


# The most points that pass between a coroutine and the compiled steps at once.
BUFFER_ROWS = 16


class RequestBuffer(NamedTuple, Generic[A]):
    """The present request and its reply. A descent's start and end are the first point."""

    points: A  # (BUFFER_ROWS, d)
    values: A  # (BUFFER_ROWS,)
    wanted: A  # the number of points
    answered: A  # how many of them have values; for a descent, its evaluations
    descends: A  # whether a descent is yet to begin
    n_requests: A  # the requests so far, this one included, in parts that fit here
    iterations: A
    status: A  # the coroutine's reason to end, or RUNNING
    revision: A  # of the rules that the run began with, as its journal fits no others


class Coroutine(Protocol):
    def requests(self) -> Requests:
        """The whole search, which returns the method's own reason to end."""

    def info(self, detail: Detail) -> dict[str, object]:
        """Entries of `Result.info` in the user's sign. It may be asked at any time."""


class CoroutineAlgorithm(Algorithm[State, Options]):
    """One whose last phase is a `Resume`, which rules out jit and vmap."""

    @abc.abstractmethod
    def coroutine(self, problem: ProblemData[Options], revision: int | None = None) -> Coroutine:
        """Its host half, for a problem of NumPy values. `revision` asks for earlier rules."""
