"""Sharing out a sweep's problems among threads, each with a core or a device and a chunk."""

import concurrent.futures
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jswarm.drivers.driver import Earlier
from jswarm.drivers.loop import TracedLoop
from jswarm.runtime import placement
from jswarm.runtime.compiling import caching_small_programs
from jswarm.runtime.slices import SLICE_SECONDS
from jswarm.runtime.tracers import callers_precision
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.results import ResultBuffer


class Sweep(NamedTuple):
    loop: TracedLoop
    problems: Problems
    brief: bool
    buffer: ResultBuffer
    mine: np.ndarray  # the problems of this process
    devices: tuple[jax.Device, ...] | None
    left: dict[int, Earlier]  # those that the descents have left unsettled, and what they found


class Caps(NamedTuple):
    """On what a sweep holds at once: the user's, or those that memory has forced."""

    chunk_size: int | None
    threads: int | None = None


class ProblemQueue:
    """The problems that no chunk has taken yet."""

    def __init__(self, problems: np.ndarray) -> None:
        self._problems, self._lock = problems, threading.Lock()

    def __len__(self) -> int:
        return len(self._problems)

    def take(self, count: int) -> np.ndarray:
        with self._lock:
            taken, self._problems = self._problems[:count], self._problems[count:]
        return taken


class Chunk(Protocol):
    def advance(self, waiting: ProblemQueue) -> bool:
        """Fill free slots, work for a slice and write out what has ended. False at the end."""


def run_chunks(
    new_chunk: Callable[[], Chunk],
    devices: Sequence[jax.Device],
    waiting: ProblemQueue,
    dtype: np.dtype,
    tick: Callable[[], None],
) -> None:
    """Solve all, with a thread for each entry of `devices`. This one calls `tick` now and then."""
    precision, cancelled = callers_precision(dtype), threading.Event()

    def work(device: jax.Device) -> None:
        with precision(), placement.following([device]), caching_small_programs():
            chunk = new_chunk()
            while not cancelled.is_set() and chunk.advance(waiting):
                pass

    with concurrent.futures.ThreadPoolExecutor(max(len(devices), 1), "jswarm-sweep") as pool:
        try:
            working = {pool.submit(work, device) for device in devices}
            while working:
                ended, working = concurrent.futures.wait(working, SLICE_SECONDS, "FIRST_EXCEPTION")
                for thread in ended:
                    thread.result()
                tick()
        finally:
            cancelled.set()
