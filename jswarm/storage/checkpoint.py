"""Saving a run as it goes, and taking it up again."""

import jax
import numpy as np

from jswarm.core import checks, units
from jswarm.core.result import Result, stored
from jswarm.core.status import Status
from jswarm.drivers.descents.runner import Chain
from jswarm.drivers.runner import Runner, Snapshot
from jswarm.evaluation.record import Evaluation
from jswarm.formats.archive import Content
from jswarm.storage import descents, restart, schema
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.storage.description import Description, first_difference
from jswarm.storage.inputs import Inputs
from jswarm.storage.probes import Probe


class Checkpoint:
    """The file of one run."""

    def __init__(self, file: CheckpointFile, description: Description, inputs: Inputs) -> None:
        self.file, self._description, self._inputs = file, description, inputs

    def attach(self, runner: Runner) -> Result | None:
        """Bring `runner` to the saved position, or create the file, which tests the path.

        A finished run whose state cannot be restored gives its saved result instead.
        """
        saved, spec = self.file.saved, runner.driver.spec
        self.file.claim(spec, self._description, self._inputs, lambda: _probes(runner, saved))
        if not saved:
            self.file.save(self._content(runner))
            return None
        # A run that was refused for its derivatives deserves another try, as they may be mended.
        reopened = saved["result"]["status"] == Status.WRONG_DERIVATIVE or bool(
            first_difference(saved["stops"], self._description.stops)
        )
        if isinstance(runner, Chain):
            if descents.restore(runner.descents, saved, self._description):
                return None
            runner = runner.descents.skip()
        now, before_stop = (self._snapshot(runner, saved[name]) for name in ("now", "before_stop"))
        if now is None or (saved["before_stop"] and before_stop is None):
            return self._restart(runner, reopened)
        if before_stop and reopened:
            now, before_stop = before_stop, None
        runner.now, runner.before_stop = now, before_stop
        if runner.coroutine:
            runner.coroutine.restore(saved["journal"])
        return None

    def save(self, runner: Runner) -> None:
        self.file.save(self._content(runner), last=True)

    def save_if_due(self, runner: Runner) -> None:
        self.file.save_if_due(lambda: self._content(runner))

    def _content(self, runner: Runner) -> Content:
        if isinstance(runner, Chain) and not runner.descents.following:
            now = descents.stored(runner.descents)
            return {"result": stored(runner.result()), "now": now, "before_stop": None}
        journal = {"journal": runner.coroutine.journal()} if runner.coroutine else {}
        return journal | {
            "result": stored(runner.result()),
            "now": _stored(runner.now),
            "before_stop": _stored(runner.before_stop),
        }

    def _snapshot(self, runner: Runner, snapshot: Content | None) -> Snapshot | None:
        saved, description = self.file.saved, self._description
        if snapshot is None or saved["derivatives"] != description.derivatives:
            return None
        method = description.problem["method"]
        run = schema.restored(runner.now.run, snapshot["run"], method, saved["versions"])
        if run is None:
            return None
        return runner.position(run, schema.restored_job(snapshot["batch"]))

    def _restart(self, runner: Runner, reopened: bool) -> Result | None:
        arrays = self.file.saved["now"]["run"]
        result = restart.saved_result(runner, self.file.saved["result"])
        if not reopened and restart.is_finished(runner, result, arrays):
            return result
        checks.warn(
            f"the state in checkpoint {self.file.path} does not fit the method as it now runs, as "
            "after an upgrade of jswarm. The search goes on from its best point, counts, minima "
            f"and history, and its {int(result.nfev):,} evaluations still count"
        )
        runner.now = runner.position(restart.run_from(runner, result, arrays))
        return None


def _stored(snapshot: Snapshot | None) -> Content | None:
    if snapshot is None:
        return None
    return {"run": schema.named(snapshot.run), "batch": schema.stored_job(snapshot.job)}


def _probes(runner: Runner, saved: Content) -> list[Probe]:
    """An early point, which is of no special kind, and the best, where a change matters most."""
    arrays, batch = saved["now"]["run"], saved["now"]["batch"]
    spec, problem = runner.driver.spec, jax.device_get(runner.problem)
    points = ("stats.best.x", "fingerprint.x")
    arrays = arrays | {name: units.outward(spec, problem, arrays[name]) for name in points}
    at = Probe(runner.measure_again, problem, arrays["stats.best.x"])
    early = at._replace(**schema.part(arrays, "fingerprint."))  # type: ignore[arg-type]
    if batch and batch["done"].any() and np.isnan(early.x).any():
        row = Evaluation(**batch["table"]).rows(np.flatnonzero(batch["done"])[-1])
        early = at._replace(x=row.points, fun=row.fun, constraints=row.constraints)
    best = at._replace(
        fun=arrays["stats.reported_fun"], violation=arrays["stats.violations"].max(initial=0)
    )
    # A simulator may fail by chance, so a failure says little unless there was nothing else.
    if np.isnan(np.append(early.fun, early.constraints)).any() and np.isfinite(best.fun):  # type: ignore[arg-type]
        return [best]
    return [early] if np.array_equal(early.x, best.x) else [early, best]
