"""Running a guide against its mailbox, with a journal from which it can be brought back."""

from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from jswarm.core import checks
from jswarm.core.algorithm import GuidedAlgorithm
from jswarm.core.guide import MAILBOX_ROWS, Descend, Descent, Detail, Mailbox, Wishes
from jswarm.core.problem import Task
from jswarm.core.status import Status

_TORN = -1


class Guidance:
    """A guide is a generator, which can be neither saved nor wound back.

    So every reply is recorded, and when the mailbox is not where the guide is, as after Ctrl-C or
    in a resumed run, a new guide hears them again. Nothing is evaluated for that.
    """

    def __init__(self, algorithm: GuidedAlgorithm, task: Task) -> None:
        self._algorithm, self._task = algorithm, jax.device_get(task)
        # A row for each point: x, its value, and the evaluations that a descent to it took.
        self._rows: list[np.ndarray] = []
        self._wish: Any
        self._errands: int
        self._strayed: int  # the wish at which the guide left its journal, or 0
        self._begin()

    def answer(self, mail: Mailbox, at: Any = ..., one_step: bool = False) -> None:
        """Pass on the reply in a NumPy mailbox, or in its slot `at`, and post the next wish."""
        self._seek(int(mail.errands[at]))
        errands, self._errands = self._errands, _TORN
        if self._strayed:
            errands = self._strayed
        else:
            self._wish = self._wishes.send(self._reply(self._record(mail, at)))
            errands += 1
        self._strayed = 0
        while self._wish is None:
            mail.iterations[at] += 1
            if one_step:
                break
            self._wish = next(self._wishes)
            errands += 1
        self._post(mail, at)
        mail.errands[at] = self._errands = errands

    def info(self, mail: Mailbox, detail: Detail, at: Any = ...) -> dict[str, Any]:
        self._seek(int(np.asarray(mail.errands)[at]))
        return self._guide.info(detail)

    def journal(self) -> np.ndarray:
        return np.concatenate([np.empty((0, self._algorithm.shape.size + 2)), *self._rows])

    def restore(self, journal: np.ndarray) -> None:
        self._rows, self._errands = [journal], _TORN

    def _begin(self) -> None:
        self._guide = self._algorithm.guide(self._task)
        self._wishes = _in_parts(self._guide.wishes())
        self._wish = None
        self._errands = 0
        self._strayed = 0

    def _record(self, mail: Mailbox, at: Any) -> Any:
        """The journal's new rows, for the wish that the mailbox answers."""
        count = _rows_for(self._wish)
        if not count:
            return None
        rows = np.empty((count, self._algorithm.shape.size + 2))
        rows[:, :-2], rows[:, -2] = mail.points[at][:count], mail.values[at][:count]
        rows[:, -1] = mail.answered[at] if isinstance(self._wish, Descend) else 1
        self._rows.append(rows)
        return rows

    def _reply(self, rows: Any) -> Any:
        if isinstance(self._wish, Descend):
            return Descent(rows[0, :-2].copy(), float(rows[0, -2]), int(rows[0, -1]))
        return None if self._wish is None else rows[:, -2].copy()

    def _post(self, mail: Mailbox, at: Any) -> None:
        wish, count = self._wish, _rows_for(self._wish)
        mail.wanted[at], mail.answered[at] = count, 0
        mail.descends[at] = isinstance(wish, Descend)
        if isinstance(wish, Status):
            mail.status[at] = wish
        elif count:
            # A point too large for float32 becomes infinite here, and is then clipped.
            with np.errstate(over="ignore"):
                mail.points[at][:count] = wish.start if isinstance(wish, Descend) else wish

    def _seek(self, errands: int) -> None:
        """Bring the guide to where it has made so many wishes."""
        if errands == self._errands:
            return
        journal, heard = self.journal(), 0
        self._begin()
        self._errands = _TORN
        for made in range(errands):
            rows = journal[heard : heard + _rows_for(self._wish)]
            if not self._fits(rows):
                self._strayed = made
                checks.warn(
                    f"the resumed search departs from its checkpoint after {heard} points, as it "
                    "may on another machine; it goes on from there, and keeps its best point",
                    RuntimeWarning,
                )
                break
            self._wish = self._wishes.send(self._reply(rows))
            heard += len(rows)
        self._rows, self._errands = [journal[:heard]], errands

    def _fits(self, rows: np.ndarray) -> bool:
        if isinstance(self._wish, Status) or len(rows) < _rows_for(self._wish):
            return False
        if not isinstance(self._wish, np.ndarray):
            return True
        dtype = self._algorithm.shape.dtype
        with np.errstate(over="ignore"):
            wished = self._wish.astype(dtype)
        tolerance = np.finfo(dtype).eps ** 0.5
        return (wished == rows[:, :-2]).all() or np.allclose(wished, rows[:, :-2], tolerance, 0)


def merged(compiled: dict[str, Any], guided: dict[str, Any]) -> dict[str, Any]:
    """The entries of `Result.info` from both halves of a method. A count that both keep adds up."""
    shared = {name: np.asarray(compiled[name]) + guided[name] for name in compiled.keys() & guided}
    return compiled | guided | shared


def _rows_for(wish: Any) -> int:
    return len(wish) if isinstance(wish, np.ndarray) else int(isinstance(wish, Descend))


def _in_parts(wishes: Wishes) -> Generator[Any, Any, None]:
    """The wishes in parts that fit a mailbox, and then the reason to end."""
    reply = None
    while True:
        try:
            wish = wishes.send(reply)
        except StopIteration as end:
            yield Status(end.value)
            return
        if not isinstance(wish, np.ndarray) or 0 < len(wish) <= MAILBOX_ROWS:
            reply = yield wish
            continue
        reply = np.empty(len(wish))
        for start in range(0, len(wish), MAILBOX_ROWS):
            reply[start : start + MAILBOX_ROWS] = yield wish[start : start + MAILBOX_ROWS]
