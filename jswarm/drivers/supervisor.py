"""What happens between slices: time limits, callbacks, progress, checkpoints and Ctrl-C."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Protocol

from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.drivers import steering
from jswarm.drivers.progress import ProgressBar, bar_for
from jswarm.drivers.runner import Runner


class Checkpoint(Protocol):
    """Where a run is kept between processes."""

    def attach(self, runner: Runner) -> Result | None: ...

    def save(self, runner: Runner) -> None: ...

    def save_if_due(self, runner: Runner) -> None: ...


def supervise(
    runner: Runner,
    deadline: float,
    callback: Callable | None,
    progress: bool,
    checkpoint: Checkpoint | None,
) -> Result:
    """Run to the end. Whatever is raised on the way carries the result so far as `result`."""
    if checkpoint and (finished := checkpoint.attach(runner)):
        return finished
    bar = bar_for(runner) if progress else None
    try:
        halt = _run(runner, deadline, callback, bar, checkpoint)
    except BaseException as error:
        save = functools.partial(checkpoint.save, runner) if checkpoint else None
        rescue(error, runner.result(Status.INTERRUPTED), save)
        raise
    finally:
        if bar:
            bar.close()
    return conclude(runner, halt, checkpoint)


def conclude(runner: Runner, halt: Status, checkpoint: Checkpoint | None) -> Result:
    result = runner.result(halt)
    try:
        if checkpoint:
            checkpoint.save(runner)
        if result.status == Status.WRONG_DERIVATIVE and runner.driver.verifier:
            found = runner.latest().verification.entry
            raise ValueError(runner.driver.verifier.complaint(found, float(runner.problem.sign)))
    except BaseException as error:
        rescue(error, result)
        raise
    return result


def observe(runner: Runner, step: int) -> Status:
    """The reason to end that the method's `Monitor` gives, after a slice that began at `step`."""
    if runner.monitor is None:
        return Status.RUNNING
    # The driver's own phases count as the algorithm's first.
    driver = runner.driver
    phase = max(driver.phase_of_step[step] - (driver.verifier is not None), 0)
    is_confirmation = driver.spec.noisy and step == len(driver.steps) - 1
    return runner.monitor.observe(0 if is_confirmation else phase, runner.glance)


def _run(
    runner: Runner,
    deadline: float,
    callback: Callable | None,
    bar: ProgressBar | None,
    checkpoint: Checkpoint | None,
) -> Status:
    one_step = callback is not None or bool(runner.monitor and runner.monitor.stepwise)
    while not runner.finished:
        step, iterations = runner.next_step, runner.iterations if callback else 0
        if bar:
            bar.announce("compiling" if runner.compiles_next else "")
        runner.advance(one_step)
        halt = observe(runner, step)
        if callback and runner.iterations > iterations and _call_back(runner, callback):
            return Status.STOPPED
        if bar:
            bar.update()
        if checkpoint:
            checkpoint.save_if_due(runner)
        if time.monotonic() > deadline:
            halt = Status.MAX_TIME
        if halt != Status.RUNNING and _has_a_point(runner):
            return halt
    return Status.RUNNING


def _has_a_point(runner: Runner) -> bool:
    stats = runner.latest().stats
    return bool(int(stats.nfev) or int(stats.n_skipped))


def _call_back(runner: Runner, callback: Callable) -> bool:
    """Call the callback, move the particles if it says so, and return whether to stop."""
    seen = runner.glance()
    try:
        particles, stop = steering.interpret("callback", callback(seen), seen)
    except StopIteration:
        return True
    if particles is not None:
        runner.place(particles)
    return bool(stop)


def rescue(error: BaseException, result: Result, save: Callable[[], None] | None = None) -> None:
    """Put the result so far on an exception that ends a run, and save the run a last time."""
    # An exception of the user's may use the name itself, or allow no new attributes.
    if isinstance(getattr(error, "result", result), Result):
        with contextlib.suppress(AttributeError):
            error.result = result  # type: ignore[attr-defined]
    try:
        if save:
            save()
    except OSError as failure:
        error.add_note(f"The last checkpoint failed: {failure}")
