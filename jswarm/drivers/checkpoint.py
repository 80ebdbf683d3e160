"""Saving a run as it goes, and taking it up again."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jswarm.core.host_functions import Table
from jswarm.core.method import Method
from jswarm.core.problem import Task
from jswarm.core.result import stored
from jswarm.drivers.checkpoint_file import CheckpointFile, describe, first_difference
from jswarm.drivers.engine import Engine, Position
from jswarm.drivers.host import Batch
from jswarm.drivers.plan import Plan


class Checkpoint:
    """The file of one run. It is read on creation, and written only once `attach` has passed."""

    def __init__(self, path: Path, method: Method, plan: Plan, task: Task, seeded: bool) -> None:
        self._file = CheckpointFile(path, "now", "run")
        if self._file.saved and not seeded:
            task = task._replace(key=self._file.saved["problem"]["seed"])
        self.task = task
        self._problem, self._stops = describe(method, plan, task)
        self._file.require(self._problem)

    def attach(self, engine: Engine) -> None:
        """Bring `engine` to the saved position, or create the file, which tests the path."""
        saved = self._file.saved
        if saved is None:
            self.save(engine)
            return
        now = self._position(engine, saved["now"])
        fork = saved["fork"] and self._position(engine, saved["fork"])
        self._check_functions(engine, now)
        if fork and first_difference(saved["stops"], self._stops):
            now, fork = fork, None
        engine.now, engine.fork = now, fork
        if engine.guidance:
            engine.guidance.restore(saved["journal"])

    def save(self, engine: Engine) -> None:
        self._file.save(self._content(engine))

    def save_if_due(self, engine: Engine) -> None:
        self._file.save_if_due(lambda: self._content(engine))

    def _content(self, engine: Engine) -> dict[str, Any]:
        journal = {"journal": engine.guidance.journal()} if engine.guidance else {}
        return journal | {
            "result": stored(engine.result()),
            "problem": self._problem,
            "stops": self._stops,
            "now": _stored(engine.now),
            "fork": _stored(engine.fork),
        }

    def _position(self, engine: Engine, saved: Any) -> Position:
        leaves = []
        for name, leaf in _named(engine.now.run).items():
            found = saved["run"].get(name)
            if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
                raise self._file.mismatch(f"its state {name} does not fit this run")
            leaves.append(found)
        batch = saved["batch"] and Batch(Table(**saved["batch"]["table"]), saved["batch"]["done"])
        run = jax.tree.unflatten(jax.tree.structure(engine.now.run), leaves)
        return engine.position(run, batch)

    def _check_functions(self, engine: Engine, position: Position) -> None:
        witness = jax.device_get(position.run.witness)
        if position.batch and position.batch.done.any() and np.isnan(witness.x).any():
            row = position.batch.table.rows(np.flatnonzero(position.batch.done)[-1])
            witness = witness._make((row.points, row.fun, row.constraints))
        measured = None if np.isnan(witness.x).any() else engine.measure_again(witness.x)
        if measured is None:
            return
        constraints = np.asarray(measured.constraints)[:, 0]
        self._file.require_values("the constraints", witness.x, witness.constraints, constraints)
        if not engine.plan.shape.noisy:
            self._file.require_values("fun", witness.x, witness.fun, np.asarray(measured.fun)[0])


def _named(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def _stored(position: Position | None) -> Any:
    return position and {"run": _named(position.run), "batch": position.batch}
