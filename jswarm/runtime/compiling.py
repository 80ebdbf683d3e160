"""Compiling several programs side by side, and keeping even small ones in JAX's disk cache."""

import contextlib
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.stages import Lowered

from jswarm.runtime import cpu
from jswarm.runtime.caches import make_room_for_code

T = TypeVar("T")

_JAXS_LEAST_SECONDS = 1.0


def caching_small_programs() -> contextlib.AbstractContextManager:
    """JAX's disk cache skips what compiles within a second, as most of a method's programs do.

    This lifts that limit on the calling thread, unless the user has set one. JAX has no public way
    to do so without touching its global settings; a test shows if this way lapses.
    """
    settings = jax.config.values
    is_default = settings["jax_persistent_cache_min_compile_time_secs"] == _JAXS_LEAST_SECONDS
    if settings["jax_compilation_cache_dir"] and is_default:
        with contextlib.suppress(ImportError):
            from jax._src.config import persistent_cache_min_compile_time_secs

            return persistent_cache_min_compile_time_secs(0.0)
    return contextlib.nullcontext()


def compile_all(
    programs: Iterable[Lowered], context: Callable[[], contextlib.AbstractContextManager]
) -> None:
    """Compile each on another core while the next is traced. Their `jit`s then find them ready."""

    def compile_one(lowered: Lowered) -> None:
        with context(), caching_small_programs():
            lowered.compile()

    make_room_for_code()
    pool = ThreadPoolExecutor(cpu.cores(), "jswarm-compile")
    try:
        for future in [pool.submit(compile_one, lowered) for lowered in programs]:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(compile_: Callable[[], T]) -> Future[T]:
    """Compile on a thread of its own, while this one traces the next program or runs the last."""

    def work() -> T:
        with caching_small_programs():
            return compile_()

    pool = ThreadPoolExecutor(1, "jswarm-compile")
    try:
        return pool.submit(work)
    finally:
        pool.shutdown(wait=False)


def types_of(program: Lowered) -> Any:
    """Stand-ins for what a program returns, on no particular device."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), program.out_info)
