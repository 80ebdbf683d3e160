"""A compiled function of any number of rows, which runs on blocks of a few fixed widths."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jswarm.runtime import cpu, placement, turns
from jswarm.runtime.caches import make_room_for_code
from jswarm.runtime.compiling import in_background
from jswarm.runtime.tracers import abstract, x64_is_on


def power_of_two(wanted: float, least: int, most: int) -> int:
    """The largest that is no more than `wanted`, within these limits."""
    return 2 ** int(math.log2(min(max(wanted, least), most)))


class Blocks:
    """`function(shared, rows)`, where `rows` and the results have a row along `axis`.

    Args:
        widths: In ascending order. Each is compiled when first needed. Rows fill the widest, and
            the rest take the narrowest that holds them, so their number compiles nothing.
        short_sums: Whether all are too short to gain speed or accuracy from a library.
    """

    def __init__(
        self, function: Callable, widths: Sequence[int], axis: int = 0, short_sums: bool = False
    ) -> None:
        self._function, self.widths, self._axis = function, widths, axis
        self._short_sums = short_sums
        self._programs: dict[Hashable, Future[Callable]] = {}
        self._lock = threading.Lock()

    @turns.waiting()
    def __call__(self, shared: Any, rows: Any, reduce: Callable | None = None) -> Any:
        """The results for all rows. `reduce` takes each block's, and the numbers of its rows, while
        they are in the cache."""
        leaves, structure = jax.tree.flatten(rows)
        count, start, blocks, programs = leaves[0].shape[self._axis], 0, [], {}
        before = 0
        while start < count:
            width = self._width_for(count - start)
            block = jax.tree.unflatten(
                structure, [self._cut(leaf, start, width) for leaf in leaves]
            )
            if width not in programs:
                programs[width] = self._program(shared, block).result()
            blocks.append(programs[width](shared, block))
            if reduce and start:
                blocks[-2] = reduce(np.asarray(blocks[-2]), np.arange(before, start))
            before, start = start, start + width
        if reduce:
            blocks[-1] = reduce(np.asarray(blocks[-1]), np.arange(before, start))
        # One wait for all of them.
        blocks = jax.copy_to_host_async(blocks) if len(self.widths) > 1 else blocks
        return jax.tree.map(lambda *parts: self._joined(parts, count), *blocks)

    def prepare(self, shared: Any, rows: Any) -> None:
        """Begin to compile for rows like these on another core, if there is only one width."""
        if len(self.widths) == 1:
            self._program(shared, jax.tree.map(lambda a: self._cut(a, 0, self.widths[0]), rows))

    def _program(self, shared: Any, block: Any) -> "Future[Callable]":
        shapes = tuple(map(_type_of, jax.tree.leaves((shared, block))))
        # Unlike `jit`, a compiled program does not notice that these have changed.
        key = shapes, placement.device(), jax.default_matmul_precision.value, x64_is_on()
        with self._lock:
            if key not in self._programs or _has_failed(self._programs[key]):
                make_room_for_code()
                cpu.keep_freed_pages()
                jitted = cpu.jit_for_lanes(self._function, self._short_sums)
                lowered = jitted.lower(shared, abstract(block))
                self._programs[key] = in_background(
                    lambda: cpu.safe_in_threads(lowered.compile(), lowered)
                )
            return self._programs[key]

    def _width_for(self, count: int) -> int:
        """The widest that is at least seven eighths full, or else the narrowest."""
        return max(width for width in self.widths if width <= max(8 * count / 7, self.widths[0]))

    def _cut(self, array: np.ndarray, start: int, width: int) -> np.ndarray:
        if start + width <= array.shape[self._axis]:
            part = slice(start, start + width)
            return array[part] if self._axis == 0 else array[..., part]
        # Spare rows copy the last, as the user's functions may be slow or loud on other input.
        return array.take(np.arange(start, start + width), self._axis, mode="clip")

    def _joined(self, parts: Sequence[jax.Array], count: int) -> np.ndarray:
        whole = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, self._axis)
        return whole[:count] if self._axis == 0 else whole[..., :count]


def _has_failed(program: Future) -> bool:
    return program.done() and program.exception() is not None


def _type_of(leaf: Any) -> object:
    return (
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if hasattr(leaf, "shape")
        else type(leaf)
    )
