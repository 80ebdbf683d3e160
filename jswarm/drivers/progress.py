"""The progress bar."""

import time
import warnings
from typing import Any

import numpy as np

from jswarm.core.checks import MAX_COUNT
from jswarm.drivers.engine import Engine

REFRESH_SECONDS = 0.1


def new_bar(total: int | None, initial: int, unit: str) -> Any:
    """A widget in a notebook, else a line. It is drawn at every update."""
    with warnings.catch_warnings():
        # Without ipywidgets a notebook gets the text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    always = {"mininterval": 0, "miniters": 0}
    return tqdm(total=total, initial=initial, unit=f" {unit}", dynamic_ncols=True, **always)


class ProgressBar:
    """A run's evaluations, best value and violation."""

    def __init__(self, engine: Engine) -> None:
        budget = int(engine.task.max_evals) + int(engine.task.reserve)
        self._engine = engine
        total = None if budget == MAX_COUNT else budget
        self._bar = new_bar(total, int(engine.now.run.tally.nfev), "evals")
        self._next_refresh = 0.0

    def update(self) -> None:
        if time.monotonic() < self._next_refresh:
            return
        self._next_refresh = time.monotonic() + REFRESH_SECONDS
        tally, shape = self._engine.latest().tally, self._engine.plan.shape
        shown = [f"best={float(tally.reported_fun):.8g}"] if shape.has_objective else []
        if shape.n_constraints:
            shown.append(f"violation={np.asarray(tally.violations).max():.3g}")
        self._bar.set_postfix_str(", ".join(shown), refresh=False)
        self._bar.update(int(tally.nfev) - self._bar.n)

    def close(self) -> None:
        self._next_refresh = 0.0
        self.update()
        self._bar.close()
