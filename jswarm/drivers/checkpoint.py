"""Saving a run as it goes, and taking it up again."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jswarm.core import checks, storage
from jswarm.core.algorithm import Method
from jswarm.core.host_functions import Table
from jswarm.core.problem import Task
from jswarm.core.result import stored
from jswarm.drivers.engine import Engine, Position
from jswarm.drivers.host import Batch
from jswarm.drivers.plan import Plan

# Save at most once a second, and spend at most a fiftieth of the time on it.
_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 50


class Checkpoint:
    """The file of one run. It is read on creation, and written only once `attach` has passed."""

    def __init__(self, path: Path, method: Method, plan: Plan, task: Task, seeded: bool) -> None:
        self._path = path
        self._saved = storage.read(path) if path.exists() else None
        if self._saved is not None and "problem" not in self._saved:
            raise ValueError(f"checkpoint {path} holds a result and no run; use another path")
        if self._saved is not None and not seeded:
            task = task._replace(key=self._saved["problem"]["seed"])
        self.task = task
        self._problem, self._stops = _describe(method, plan, task)
        self._next_save = 0.0
        self._warned = False
        if self._saved is not None:
            difference = _first_difference(self._saved["problem"], self._problem)
            if difference:
                raise self._mismatch(difference)

    def attach(self, engine: Engine) -> None:
        """Bring `engine` to the saved position, or create the file, which tests the path."""
        if self._saved is None:
            self.save(engine)
            return
        now, fork = (self._position(engine, self._saved[name]) for name in ("now", "fork"))
        assert now is not None
        self._check_functions(engine, now)
        if fork is not None and _first_difference(self._saved["stops"], self._stops):
            now, fork = fork, None
        engine.now, engine.fork = now, fork
        self._next_save = time.monotonic() + _LEAST_INTERVAL

    def save(self, engine: Engine) -> None:
        started = time.monotonic()
        content = {
            "result": stored(engine.result()),
            "problem": self._problem,
            "stops": self._stops,
            "now": _stored(engine.now),
            "fork": _stored(engine.fork),
        }
        writing = time.monotonic()
        self._next_save = started + _LEAST_INTERVAL
        storage.write(self._path, content)
        ended = time.monotonic()
        self._next_save = ended + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (ended - writing))

    def save_if_due(self, engine: Engine) -> None:
        """A periodic save. A full disk must not end a long run, so a failure only warns."""
        if time.monotonic() < self._next_save:
            return
        try:
            self.save(engine)
        except OSError as error:
            if not self._warned:
                self._warned = True
                message = f"{error.strerror}; the run goes on, and will try again"
                checks.warn(message, RuntimeWarning)

    def _mismatch(self, difference: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} belongs to a different problem: {difference}; use another "
            "path, or delete the file to start afresh"
        )

    def _position(self, engine: Engine, saved: Any) -> Position | None:
        if saved is None:
            return None
        leaves = []
        for name, leaf in _named(engine.now.run).items():
            found = saved["run"].get(name)
            if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
                raise self._mismatch(f"its state {name} does not fit this run")
            leaves.append(found)
        batch = saved["batch"] and Batch(Table(**saved["batch"]["table"]), saved["batch"]["done"])
        return engine.position(jax.tree.unflatten(jax.tree.structure(engine.now.run), leaves), batch)

    def _check_functions(self, engine: Engine, position: Position) -> None:
        """Functions cannot be compared, but their values at one point can."""
        witness = jax.device_get(position.run.witness)
        if position.batch and position.batch.done.any() and np.isnan(witness.x).any():
            row = position.batch.table.rows(np.flatnonzero(position.batch.done)[-1])
            witness = witness._make((row.points, row.fun, row.constraints))
        measured = None if np.isnan(witness.x).any() else engine.measure_again(witness.x)
        if measured is None:
            return
        pairs = {"the constraints": (witness.constraints, np.asarray(measured.constraints)[:, 0])}
        if not engine.plan.shape.noisy:
            pairs["fun"] = witness.fun, np.asarray(measured.fun)[0]
        tolerance = np.finfo(engine.plan.shape.dtype).eps ** 0.4
        for name, (then, now) in pairs.items():
            if not np.allclose(now, then, rtol=tolerance, atol=0, equal_nan=True):
                raise self._mismatch(f"at x = {witness.x}, {name} gave {then} and now {now}")


def _named(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def _stored(position: Position | None) -> Any:
    return position and {"run": _named(position.run), "batch": position.batch}


def _describe(method: Any, plan: Plan, task: Task) -> tuple[dict[str, Any], dict[str, Any]]:
    """What must stay the same when a run is resumed, and what may change."""
    shape = plan.shape
    options = {f.name: _option(getattr(method, f.name)) for f in dataclasses.fields(method)}
    stops = {name: options.pop(name) for name in method._STOPS}
    problem = {
        "method": type(method).__name__,
        "variables": [
            f"x{p}{list(s)}" for p, s in zip(shape.layout.paths, shape.layout.shapes, strict=True)
        ],
        "dtype": shape.dtype.name,
        "integrality": shape.integer_mask,
        "bounds": np.stack([task.lower, task.upper], axis=1),
        "x0": task.starts.T,
        "constraint limits": np.stack([task.limits.lower, task.limits.upper, task.limits.tol], 1),
        "goal": ("maximize" if task.sign < 0 else "minimize")
        if shape.has_objective
        else "feasible",
        "seed": np.asarray(task.key),
        "noisy": shape.noisy,
        "history": plan.recorder and ("particles" if plan.recorder.keeps_particles else True),
        "exact derivatives": [shape.exact.gradient, shape.exact.hessian, *shape.exact.jacobian],
    }
    problem |= {f"option {name}": value for name, value in options.items()}
    return problem, stops | {"max_evals": task.max_evals + task.reserve, "target": task.target}


def _option(value: Any) -> Any:
    """An option as a plain value. Of a hook or other object, only its presence can be kept."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.item()
    return value if value is None or isinstance(value, str | int | float) else "given"


def _first_difference(saved: dict[str, Any], current: dict[str, Any]) -> str | None:
    # An entry that the file lacks was added by a later release, and cannot have mattered then.
    for name, now in current.items():
        then = saved.get(name, now)
        if not np.array_equal(then, now):
            with np.printoptions(threshold=8):
                shown = " ".join(f"its {name} was {then} and is now {now}".split())
            return shown
    return None
