"""The structure of a fit whose points Python evaluates.

Finding it takes a few thousand evaluations, more than most small fits need in all. So plain
descents go first, until they have spent about as much and are still unsettled.
"""

from typing import NamedTuple, Self

import numpy as np

from jswarm.core.status import Status
from jswarm.drivers.descents.host import Journal
from jswarm.evaluation.objective import Slopes
from jswarm.methods.auto.descents import search, tally
from jswarm.methods.auto.descents.state import Settings, State
from jswarm.runtime.batches import Batch
from jswarm.structure.dictionary import FEWEST_CURVES, PILOT, Density
from jswarm.structure.guide import ComponentGuide
from jswarm.structure.sharing import Dictionaries

_PATIENCE = 200  # steps of plain descents
_MOST_NUMBERS = 2**23  # of the Jacobians that a checkpoint keeps
_MOST_CURVES = 4096


class Built(NamedTuple):
    """What a checkpoint needs to build a dictionary again, with no evaluation."""

    curves: int
    entries: list[tuple[Batch, Slopes]]


class HostStructure:
    """It stands for the model, whose Jacobians it takes through the journal.

    Attributes:
        built: None until the structure has been looked for.
    """

    has_loss = False  # residuals come with theirs applied, and then show no structure

    def __init__(self, settings: Settings, journal: Journal, fresh: State) -> None:
        self.spec, self._settings, self._journal, self._fresh = (
            journal.spec,
            settings,
            journal,
            fresh,
        )
        self.built: Built | None = None
        eps = float(np.finfo(self.spec.dtype).eps)
        # The error of a long step depends on just the parameters that its column depends on. So it
        # hides no structure, where the rounding of a short one would.
        self._share = eps**0.3
        self.tolerance = eps**0.6 if self.spec.exact.residual_jacobian else eps**0.42

    def curves_due(self, state: State) -> int:
        """The most that a dictionary may have, or 0 if this is not the time to build one."""
        settings, d, nfev = self._settings, self.spec.size, state.tally.nfev.item()
        if self.built or settings.local or state.posed.components:
            return 0
        is_early = nfev < _PATIENCE * settings.step_cost and search.goes_on(settings, state)
        if is_early or search.status(settings, state) != Status.RUNNING:
            return 0
        affordable = (state.posed.budget.item() - nfev) // settings.step_cost * 3 // 4
        room = min(affordable, _MOST_NUMBERS // ((d + 1) * self.spec.n_residuals))
        curves = min(room - (PILOT + 1 + 9 * d), _MOST_CURVES)
        return curves if curves >= FEWEST_CURVES else 0

    def guide(self, curves: int) -> tuple[ComponentGuide, State]:
        """A new one, and the state that a run would begin in with it."""
        density = Density(1, FEWEST_CURVES, curves)
        guide = ComponentGuide(Dictionaries(self, 1, density, None), np.arange(1))
        return guide, guide.posed(self._fresh)

    def counted(self, state: State) -> State:
        """With the evaluations of the Jacobians that are in the journal."""
        total, posed = state.tally, state.posed
        for _, found in self._journal.entries:
            if found.residuals is not None:
                points, mask, exact = (part[..., None] for part in found.stencil)
                values = Slopes(found.fun[:, None], np.zeros((0, *mask.shape), points.dtype))
                each = tally.of_each(posed.box.inward(points), values, mask, posed.sign, None)
                total = tally.added(total, tally.total(each._replace(njev=exact)))
        return state._replace(tally=total)

    def select(self, index: Batch) -> Self:
        return self

    def linearized(self, x: Batch, columns: Batch = True) -> np.ndarray:
        box = self._fresh.posed.box
        span = box.span(box.inward(x))
        if box.logarithms is not None:
            span = np.where(box.logarithms.mask, x, span)
        share = np.where(columns, self._share, 0).astype(x.dtype).reshape(-1, 1)
        return self._journal.linearized(x, share, span, *box.user_bounds)

    def loss_weights(self, x: Batch) -> np.ndarray:
        return np.ones((x.shape[1], self.spec.n_residuals), x.dtype)


def restructured(state: State, found: State) -> State:
    """A run's state with the structure that a fresh one has, in which a linear `Log` is plain."""
    if not found.posed.components:
        return state
    old, box = state.posed.box, found.posed.box
    changed = ~old.plain & box.plain & (old.period == 0)

    def moved(x: Batch) -> Batch:
        return np.where(changed if x.ndim == 2 else changed[:, None], old.outward(x), x)

    best, taken = state.tally.best, ("box", "linear", "components", "moves")
    posed = state.posed._replace(**{name: getattr(found.posed, name) for name in taken})
    return state._replace(
        posed=posed._replace(starts=moved(posed.starts)),
        tally=state.tally._replace(best=best._replace(x=moved(best.x))),
        fingerprint=(moved(state.fingerprint[0]), *state.fingerprint[1:]),
        minima=state.minima._replace(x=moved(state.minima.x)),
        leader=state.leader._replace(x=moved(state.leader.x), moves=0 * state.leader.moves),
        chains=state.chains._replace(fun=state.chains.fun + np.inf),
        particles=moved(state.particles),
        reference=found.reference,
        baseline=found.baseline,
        # Plain descents say nothing of how often starts from the dictionary succeed.
        **dict.fromkeys(("tries", "wasted"), 0 * state.tries),
    )
