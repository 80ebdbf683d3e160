"""The progress bar."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jswarm.core.checks import MAX_COUNT
from jswarm.drivers.runner import Runner

REFRESH_SECONDS = 0.1


def new_bar(total: int | None, initial: int, unit: str) -> Any:
    """A widget in a notebook, else a line. It is drawn at every update."""
    # Without ipywidgets a notebook gets the text bar, of which `tqdm.auto` would warn.
    module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
    tqdm = importlib.import_module(module).tqdm
    always = {"mininterval": 0, "miniters": 0}
    return tqdm(total=total, initial=initial, unit=f" {unit}", dynamic_ncols=True, **always)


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
    """A run's evaluations, best value and violation."""

    def __init__(self, runner: Runner) -> None:
        budget = int(runner.problem.max_evals) + int(runner.problem.reserve)
        self._runner = runner
        total = None if budget == MAX_COUNT else budget
        self._bar = new_bar(total, int(runner.latest().stats.nfev), "evals")
        self._next_refresh, self._label = 0.0, ""

    def announce(self) -> None:
        """Say so if the next step has to be compiled."""
        label = "compiling" if self._runner.compiles_next else ""
        if label != self._label:
            self._label = label
            self._bar.set_description_str(label)

    def update(self) -> None:
        if time.monotonic() < self._next_refresh:
            return
        self._next_refresh = time.monotonic() + REFRESH_SECONDS
        stats, spec = self._runner.latest().stats, self._runner.driver.spec
        shown = [f"best={float(stats.reported_fun):.8g}"] if spec.has_objective else []
        if spec.n_constraints:
            shown.append(f"violation={np.asarray(stats.violations).max():.3g}")
        self._bar.set_postfix_str(", ".join(shown), refresh=False)
        self._bar.update(int(stats.nfev) - self._bar.n)

    def close(self) -> None:
        self._next_refresh = 0.0
        self._bar.set_description_str("", refresh=False)
        self.update()
        self._bar.close()
