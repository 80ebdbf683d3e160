"""Tuning for CPUs. None of it reaches another device, or a user's own `jit`."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.stages import Lowered, Wrapped

from jswarm.runtime import placement

# Parts of the names of operations that XLA cannot inline: sorts, library calls and callbacks.
_OWN_KERNEL = (
    *("sort", "top_k", "scatter", "fft", "conv", "callback", "print", "ffi", "custom_call"),
    *("cholesky", "lu", "qr", "geqrf", "eig", "svd", "schur", "solve", "tridiagonal"),
)

Options = dict[str, int | str]

_WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
# XLA's older code generator, which compiles in half the time, is gone after JAX 0.10.
_QUICKER: Options = (
    {"xla_cpu_use_fusion_emitters": False}
    if jax.__version_info__ < (0, 11)
    else {"xla_llvm_disable_expensive_passes": True}
)
_UNOPTIMIZED: Options = {"xla_backend_optimization_level": 0}
# XLA then puts the readers of an array before its writer, where it would otherwise copy the array.
_FEWER_COPIES: Options = {"xla_cpu_copy_insertion_use_region_analysis": True}
# These keep a program's kernels in a chain, where they would otherwise hop between threads. The
# last pass would remove the barriers that keep a value from being computed at every use.
_IN_TURN: Options = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,cpu-parallel-task-assigner,cse_barrier_expander"
    ),
}
# XLA hands products and sums to a library. Short sums take two to four times as long there.
_OWN_SUMS: Options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}
_NO_LIBRARY: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
# A test fails if XLA no longer knows one of these.
OPTIONS = _WIDE, _QUICKER, _UNOPTIMIZED, _FEWER_COPIES, _IN_TURN, _OWN_SUMS, _NO_LIBRARY

_in_lapack = threading.Lock()


def in_use() -> bool:
    """Whether the device in use is a CPU."""
    return placement.device().platform == "cpu"


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def keep_freed_pages() -> None:
    """glibc returns each freed megabyte to the system, and faults it in again for the next step,
    until it has once freed a larger array (mallopt(3), M_MMAP_THRESHOLD). This touches no page."""
    np.empty(30 * 2**20, np.uint8)


def runs_as_one_kernel(traced: Any) -> bool:
    """Whether XLA is likely to compile a traced loop as one CPU kernel, as it can from JAX 0.12.

    Otherwise it launches each of the loop's kernels in turn, which for a small problem costs more
    than their work. A wrong guess costs only speed.
    """
    return (
        in_use()
        and jax.__version_info__ >= (0, 12)
        and not any(part in _OWN_KERNEL for name in _names(traced.jaxpr) for part in _parts(name))
    )


def safe_in_threads(program: Callable, lowered: Lowered) -> Callable:
    """A compiled program that several threads may call at once.

    Before JAX 0.12, a batched LAPACK call holds a thread of XLA's pool while it waits for others of
    that pool. As many such calls as there are cores would wait for ever, so they take turns.
    """
    if jax.__version_info__ >= (0, 12) or "@lapack_" not in lowered.as_text():
        return program

    def in_turn(*arguments: object) -> object:
        with _in_lapack:
            return jax.block_until_ready(program(*arguments))

    return in_turn


def jit(function: Callable, donate_argnums: int | None = None) -> Wrapped:
    """`jax.jit` for a loop, which on a CPU gains from wide vectors."""
    return _jit(function, donate_argnums, _WIDE | _FEWER_COPIES)


def jit_quickly(function: Callable, donate_argnums: int | None = None) -> Wrapped:
    """`jax.jit` for a large program, with a code generator or passes that take less time."""
    return _jit(function, donate_argnums, _QUICKER)


def jit_unoptimized(function: Callable) -> Wrapped:
    """`jax.jit` for so little arithmetic that calling it costs more: a third less to compile."""
    return _jit(function, None, _QUICKER | _UNOPTIMIZED | _IN_TURN | _NO_LIBRARY)


def jit_for_lanes(function: Callable, short_sums: bool) -> Wrapped:
    """`jax.jit` for a block of points or descents, which is soon compiled and runs on one core."""
    return _jit(function, None, _WIDE | _QUICKER | _IN_TURN | (_OWN_SUMS if short_sums else {}))


def jit_in_turn(function: Callable) -> Wrapped:
    """`jax.jit` for too little arithmetic to share among threads: a quarter less for each call."""
    return _jit(function, None, _QUICKER | _IN_TURN | _NO_LIBRARY)


def can_leave_out_libraries() -> bool:
    """Whether `jit_unoptimized` and `jit_in_turn` do."""
    return all(_is_known(*pair) for pair in _NO_LIBRARY.items())


def _jit(function: Callable, donate_argnums: int | None, wanted: Options) -> Wrapped:
    options = dict(pair for pair in wanted.items() if in_use() and _is_known(*pair))
    return jax.jit(function, donate_argnums=donate_argnums, compiler_options=options or None)


@functools.cache
def _is_known(name: str, value: int | str) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _parts(name: str) -> list[str]:
    return [name, *name.replace("-", "_").split("_")]


def _names(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _names(inner)
