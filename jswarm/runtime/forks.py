"""Refusing to compute in a forked process, where JAX would wait for threads that it has lost."""

import contextlib
import os
import sys
import threading


def refuse_if_forked() -> None:
    if _has_lost_threads:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start "
            "processes with multiprocessing.get_context('spawn'), or give all the problems to "
            "one call of sweep or curve_fit, which uses every core"
        )


def _jax_has_started() -> bool:
    # Every public way to ask would start it.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _was_forked_before_import() -> bool:
    """A JAX that has started has threads of its own, which Python does not count."""
    with contextlib.suppress(OSError):
        return _jax_has_started() and len(os.listdir("/proc/self/task")) <= threading.active_count()
    return False


def _note_fork() -> None:
    global _has_lost_threads
    _has_lost_threads = _jax_has_started()


_has_lost_threads = _was_forked_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
