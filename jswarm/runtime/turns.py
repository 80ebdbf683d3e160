"""Threads that take turns at NumPy, and overlap only their waits for compiled code.

NumPy gives up the GIL in each small call. Threads that fight for it take half as much CPU time
again, and end no sooner.
"""

import contextlib
import threading
from collections.abc import Iterator

_own = threading.local()


@contextlib.contextmanager
def taking(turn: contextlib.AbstractContextManager) -> Iterator[None]:
    with turn:
        _own.turn = turn
        try:
            yield
        finally:
            _own.turn = None


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Let another thread have the turn meanwhile, if this one has it."""
    turn, _own.turn = getattr(_own, "turn", None), None
    if turn:
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()
        _own.turn = turn
