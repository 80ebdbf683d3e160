"""What the checkpoints of runs and of sweeps share: opening, recognising and writing the file."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal, Self

from jswarm.core import checks
from jswarm.core.problem import ProblemSpec
from jswarm.formats import archive
from jswarm.formats.archive import Content
from jswarm.runtime.tracers import x64_is_on
from jswarm.storage import probes, schema
from jswarm.storage.description import Description, first_difference
from jswarm.storage.inputs import Inputs
from jswarm.storage.lock import Lock

# Save at most once a second, and spend at most a fiftieth of the time on it.
_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 50

# The entry that only this kind of checkpoint has.
_MARKS = {"run": "now", "sweep": "done"}


class CheckpointFile:
    """A checkpoint's file, locked until it is closed. It is written only after `claim`.

    Attributes:
        saved: What it held at first, in the present layout. Empty if it did not exist.
    """

    def __init__(self, path: Path, kind: Literal["run", "sweep"], yields: bool = False) -> None:
        self.path = path
        self._lock = Lock(path, yields)
        try:
            self.saved = _read(path, kind) if path.exists() else {}
        except BaseException:
            self.close()
            raise
        self._next_save = time.monotonic() + _LEAST_INTERVAL
        self._warned = False
        self._description: Description
        self._inputs: Inputs

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._lock.release()

    def defaults(self, seed: object, dtype: object, host: bool | None) -> Content:
        """The saved `seed` and `dtype`, for a call that leaves them open."""
        if not self.saved:
            return {}
        saved = self.saved["problem"]
        adopted = {"seed": saved["seed"]} if seed is None else {}
        if dtype is not None:
            return adopted
        if saved["dtype"] == "float32" and (host or x64_is_on()):
            checks.warn(
                f"checkpoint {self.path} was written in float32, so the search goes on in "
                "float32; use another path to solve in float64"
            )
        return adopted | {"dtype": saved["dtype"]}

    def claim(
        self,
        spec: ProblemSpec,
        description: Description,
        inputs: Inputs,
        saved_points: Callable[[], Iterable[probes.Probe]],
    ) -> None:
        """Take the file for this problem, unless it was written for another."""
        self._description, self._inputs = description, inputs
        if not self.saved:
            return
        if difference := first_difference(self.saved["problem"], description.problem):
            raise self.mismatch(difference)
        changes = inputs.changes(self.saved.get("inputs"))
        for name in changes.certain:
            raise self.mismatch(f"{name} has changed")
        for probe in saved_points():
            if difference := probes.disagreement(probe, spec, draws=any(changes)):
                raise self.mismatch(difference)
        if doubtful := changes.likely + (changes.possible if spec.noisy else []):
            checks.warn(
                f"{doubtful[0]} has changed since checkpoint {self.path} was written. The saved "
                "points still give their values, so it is resumed; use another path if the "
                "change makes this a different problem"
            )

    def mismatch(self, difference: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} belongs to a different problem: {difference}; repeat the "
            "call that wrote it, or use another path"
        )

    def require_held(self) -> None:
        if not self._lock.held:
            raise RuntimeError(
                f"checkpoint {self.path} is in use by another run, which took it over from this "
                "Solver; go on with that one, or give each its own path"
            )

    def save(self, content: Content, last: bool = False) -> None:
        started = time.monotonic()
        self.require_held()
        if last:
            self._inputs.forget_changed()
        header = self._description._asdict() | {
            "versions": schema.versions(self._description.problem["method"]),
            "inputs": self._inputs.content(),
        }
        try:
            archive.write(self.path, content | header)
        finally:
            ended = time.monotonic()
            self._next_save = ended + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (ended - started))

    def save_if_due(self, content: Callable[[], Content]) -> None:
        """A periodic save. A full disk must not end a long run, so a failure only warns."""
        if time.monotonic() < self._next_save:
            return
        try:
            self.save(content())
        except OSError as error:
            if not self._warned:
                self._warned = True
                message = f"{error.strerror}; the run goes on, and will try again"
                checks.warn(message, RuntimeWarning)


def _read(path: Path, kind: str) -> Content:
    content = archive.read(path)
    if _MARKS[kind] not in content:
        raise ValueError(f"checkpoint {path} holds a result and no {kind}; use another path")
    return schema.upgraded(content, path)
