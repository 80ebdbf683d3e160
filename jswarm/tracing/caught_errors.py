"""Noticing that a handler in the user's code caught an error that only tracing causes."""

import contextlib
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator

import jax

INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


@contextlib.contextmanager
def tracing_errors(watch: bool) -> Iterator[list[str]]:
    """Gathers the tracing errors that pass through the user's frames, with where they did.

    Watching slows Python, and would displace a debugger. Then comparing values must do.
    """
    seen: list[str] = []

    def in_frame(frame: types.FrameType, event: str, argument: tuple) -> Callable:
        if event == "exception" and _comes_from_tracing(argument[1]):
            seen.append(f"{argument[0].__name__} in {frame.f_code.co_name}, line {frame.f_lineno}")
        return in_frame

    def on_call(frame: types.FrameType, event: str, argument: object) -> Callable | None:
        frame.f_trace_lines = False
        return in_frame if is_users(frame) else None

    if not watch or sys.gettrace() is not None:
        yield seen
        return
    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(None)


def is_users(frame: types.FrameType) -> bool:
    """Whether its code is neither ours nor an installed library's, even one that it generated."""
    file, module = frame.f_globals.get("__file__"), str(frame.f_globals.get("__name__"))
    if frame.f_code.co_filename.startswith(INSTALLED) or str(file).startswith(INSTALLED):
        return False
    return not module.startswith(("jswarm.", "namedtuple_"))


def _comes_from_tracing(error: BaseException) -> bool:
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    return isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
