"""Errors that the user's functions raise inside compiled code, which XLA hands on as text."""

import contextlib
import re
from collections.abc import Iterator

import jax
import numpy as np

_LAST_FRAME = re.compile(r'(?s).*\n  File "[^\n]*\n(?: [^\n]*\n)*([\w.<>]+)([^\n]*)')
_REMEDY = (
    "return NaN there instead (in diffrax, pass throw=False), narrow the bounds, or pass "
    "catch=RuntimeError to count it as a failed point, which runs the functions as Python"
)


class CompiledCodeError(jax.errors.JaxRuntimeError):
    """It says in short what was raised, and where."""

    kind = ""  # the name of the original exception's class


def raised_inside(error: BaseException) -> tuple[str, str] | None:
    """The class and message of the exception behind an error of XLA's, if there is one."""
    # JAX makes it a ValueError on a program's later calls.
    if isinstance(error, CompiledCodeError) or type(error) not in (
        jax.errors.JaxRuntimeError,
        ValueError,
    ):
        return None
    text = str(error)
    found = "callback" in text.partition("\n")[0].lower() and _LAST_FRAME.match(text)
    return (found[1].rpartition(".")[2].lstrip("_"), found[2][:300]) if found else None


def at_point(error: BaseException, x: object | None) -> CompiledCodeError | None:
    """The error to raise in its place, if it came from inside compiled code."""
    if (inside := raised_inside(error)) is None:
        return None
    kind, message = inside
    where = "a point that host=True would name" if x is None else f"x = {_shown(x)}"
    short = CompiledCodeError(
        f"the compiled functions raised at {where}: {kind}{message.rstrip('.')}; {_REMEDY}"
    )
    short.kind = kind
    return short


def note_point(error: Exception, x: object) -> None:
    """Say where an ordinary exception was raised."""
    # An exception of the user's may allow no new attributes.
    if not isinstance(error, CompiledCodeError):
        with contextlib.suppress(AttributeError, TypeError):
            error.add_note(f"It was raised at x = {_shown(x)}.")


def is_caught(error: BaseException, catch: tuple[type[Exception], ...]) -> bool:
    """Whether `catch=` covers the error, or the one that was raised inside compiled code."""
    if isinstance(error, catch):
        return True
    names = (kind.__name__.lstrip("_") for kind in _with_subclasses(catch))
    return isinstance(error, CompiledCodeError) and error.kind in names


def _with_subclasses(kinds: tuple[type, ...]) -> Iterator[type]:
    for kind in kinds:
        yield kind
        yield from _with_subclasses(tuple(kind.__subclasses__()))


def _shown(x: object) -> str:
    def plain(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return leaf
        return (
            np.asarray(leaf).tolist()
            if leaf.size <= 20
            else np.array2string(np.asarray(leaf), threshold=20)
        )

    return str(jax.tree.map(plain, x))
