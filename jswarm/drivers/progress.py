"""The progress bar."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

from jswarm.core.checks import MAX_COUNT
from jswarm.drivers.runner import Runner

_REFRESH_SECONDS = 0.1


@contextlib.contextmanager
def saying_it_compiles(shown: bool) -> Iterator[None]:
    """A note on the line that the bar will take, for the time before there is one."""
    note = "compiling..."
    if shown:
        print(note, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if shown:
            print(" " * len(note), end="\r", file=sys.stderr, flush=True)


class ProgressBar:
    """A widget in a notebook, else a line. `read` gives the count so far, and a note on it."""

    def __init__(self, total: int | None, unit: str, read: Callable[[], tuple[int, str]]) -> None:
        # Without ipywidgets a notebook gets the text bar, of which `tqdm.auto` would warn.
        module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
        tqdm = importlib.import_module(module).tqdm
        shown = {"dynamic_ncols": True, "mininterval": 0, "miniters": 0}
        self._bar = tqdm(total=total, initial=read()[0], unit=f" {unit}", **shown)
        self._read, self._next_refresh = read, 0.0

    def announce(self, label: str) -> None:
        """Say why the count stands still."""
        if label != self._bar.desc:
            self._bar.set_description_str(label)

    def update(self) -> None:
        if time.monotonic() < self._next_refresh:
            return
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS
        count, note = self._read()
        if count > self._bar.n:
            self._bar.set_description_str("", refresh=False)
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(count - self._bar.n)

    def close(self) -> None:
        self._next_refresh = 0.0
        self._bar.set_description_str("", refresh=False)
        self.update()
        self._bar.close()


def bar_for(runner: Runner) -> ProgressBar:
    """Of a run's evaluations, best value and violation."""

    def read() -> tuple[int, str]:
        stats, spec = runner.latest().stats, runner.driver.spec
        shown = [f"best={float(stats.reported_fun):.8g}"] if spec.has_objective else []
        if spec.n_constraints:
            shown.append(f"violation={np.asarray(stats.violations).max():.3g}")
        return int(stats.nfev), ", ".join(shown)

    budget = int(runner.problem.max_evals) + int(runner.problem.reserve)
    return ProgressBar(None if budget == MAX_COUNT else budget, "evals", read)
