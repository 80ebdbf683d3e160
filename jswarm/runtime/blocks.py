"""A compiled function of any number of rows, which runs on blocks of a few fixed widths."""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jswarm.runtime import cpu, placement, turns
from jswarm.runtime.caches import make_room_for_code
from jswarm.runtime.compiling import in_background
from jswarm.runtime.tracers import abstract, x64_is_on

# A call costs as much as a block's work, but its spare rows have to be copied.
_MOST_IN_A_CALL, _BYTES_IN_A_CALL = 16, 2**18


def power_of_two(wanted: float, least: int, most: int) -> int:
    """The largest that is no more than `wanted`, within these limits."""
    return 2 ** int(math.log2(min(max(wanted, least), most)))


class Blocks:
    """`function(shared, rows)`, where `rows` and the results have a row along `axis`.

    Args:
        widths: In ascending order. Each is compiled when first needed. Rows fill the widest, and
            the rest take the narrowest that holds them, so their number compiles nothing.
        short_sums: Whether all are too short to gain speed or accuracy from a library.
        looped: Whether one call may take several blocks in turn, of one width and along axis 0.
    """

    def __init__(
        self,
        function: Callable,
        widths: Sequence[int],
        axis: int = 0,
        short_sums: bool = False,
        looped: bool = False,
    ) -> None:
        self._function, self.widths, self._axis = function, widths, axis
        self._short_sums, self._looped = short_sums, looped
        self._programs: dict[Hashable, Future[Callable]] = {}
        self._lock = threading.Lock()

    @turns.waiting()
    def __call__(self, shared: Any, rows: Any, reduce: Callable | None = None) -> Any:
        """The results for all rows. `reduce` takes each block's, and the numbers of its rows, while
        they are in the cache."""
        leaves, structure = jax.tree.flatten(rows)
        count, start, blocks, programs = leaves[0].shape[self._axis], 0, [], {}
        before, several = 0, self._blocks_in_a_call(leaves)
        while start < count:
            width = self._width_for(count - start) * several
            block = jax.tree.unflatten(
                structure, [self._cut(leaf, start, width) for leaf in leaves]
            )
            if width not in programs:
                programs[width] = self._program(shared, block).result()
            blocks.append(programs[width](shared, block, np.int32(min(count - start, width))))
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
            width = self.widths[0] * self._blocks_in_a_call(jax.tree.leaves(rows))
            self._program(shared, jax.tree.map(lambda a: self._cut(a, 0, width), rows))

    def _blocks_in_a_call(self, leaves: list[np.ndarray]) -> int:
        if not self._looped:
            return 1
        size = self.widths[0] * sum(leaf[:1].nbytes for leaf in leaves)
        return power_of_two(_BYTES_IN_A_CALL / size, 1, _MOST_IN_A_CALL)

    def _program(self, shared: Any, block: Any) -> "Future[Callable]":
        shapes = tuple(map(_type_of, jax.tree.leaves((shared, block))))
        # Unlike `jit`, a compiled program does not notice that these have changed.
        key = shapes, placement.device(), jax.default_matmul_precision.value, x64_is_on()
        with self._lock:
            if key not in self._programs or _has_failed(self._programs[key]):
                make_room_for_code()
                cpu.keep_freed_pages()
                function = _over_blocks(self._function, self.widths[-1], self._axis)
                jitted = cpu.jit_for_lanes(function, self._short_sums)
                lowered = jitted.lower(shared, abstract(block), np.int32(0))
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


def _over_blocks(function: Callable, width: int, axis: int) -> Callable:
    """`function` for rows of several blocks, which leaves out those past `count` rows."""

    def evaluate(shared: Any, rows: Any, count: jax.Array) -> Any:
        room = jax.tree.leaves(rows)[0].shape[axis]
        if room <= width:
            return function(shared, rows)

        @jax.jit
        def block(start: jax.Array) -> Any:
            own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, width), rows)
            return function(shared, own)

        def entered(index: jax.Array, results: Any) -> Any:
            start = index * width
            enter = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(enter, results, block(start))

        types = block.eval_shape(count)
        blank = jax.tree.map(lambda t: jnp.zeros((room, *t.shape[1:]), t.dtype), types)
        return lax.fori_loop(np.int32(0), (count + (width - 1)) // width, entered, blank)

    evaluate.__name__ = getattr(function, "__name__", "evaluate")
    return evaluate


def _has_failed(program: Future) -> bool:
    return program.done() and program.exception() is not None


def _type_of(leaf: Any) -> object:
    return (
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if hasattr(leaf, "shape")
        else type(leaf)
    )
