"""The progress bar."""

import time
import warnings

import numpy as np

from jswarm.core.checks import MAX_COUNT
from jswarm.drivers.engine import Engine

_REFRESH_SECONDS = 0.1


class ProgressBar:
    """Evaluations, the best value and its violation: a widget in a notebook, else a line."""

    def __init__(self, engine: Engine) -> None:
        with warnings.catch_warnings():
            # Without ipywidgets a notebook gets the text bar, which needs no warning.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm

        budget = int(engine.task.max_evals) + int(engine.task.reserve)
        self._engine = engine
        self._bar = tqdm(
            total=None if budget == MAX_COUNT else budget,
            initial=int(engine.now.run.tally.nfev),
            unit=" evals",
            dynamic_ncols=True,
            mininterval=0,
            miniters=0,
        )
        self._next_refresh = 0.0

    def update(self) -> None:
        if time.monotonic() < self._next_refresh:
            return
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS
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
