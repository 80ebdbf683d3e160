"""The starts of a fit, built from its model's components, and moves that put one elsewhere."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from jswarm.algorithm import random
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.lanes import Compiled
from jswarm.evaluation.objective import Objective
from jswarm.local.lock_step.interface import Linear
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.methods.auto.descents.starts import Order
from jswarm.methods.auto.descents.state import Role, Settings, State
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch
from jswarm.structure import moves, placing
from jswarm.structure.dictionary import Density, Dictionary
from jswarm.structure.placing import Placing
from jswarm.structure.sharing import NUMBERS_AT_ONCE, Dictionaries, NeutralCache

_MOST_PARAMETERS, _MOST_OPERATIONS = 200, 4e9  # the latter for a whole dictionary
# A component's first move takes it to a curve that holds at most this share of its present one.
_ELSEWHERE = 0.25
_HALVINGS = 5  # of the part of a dictionary that later lanes choose among


def guide_for(
    settings: Settings, objective: Objective, slots: int, shared: NeutralCache | None = None
) -> "ComponentGuide | None":
    if settings.local or not (settings.fits and isinstance(objective, Compiled)):
        return None
    spec, functions = settings.spec, objective.functions
    most_curves = _MOST_OPERATIONS / functions.step_operations(gram=True)
    if cost_of(functions.evaluator).uneven or not spec.exact.residual_jacobian:
        return None
    if spec.size > _MOST_PARAMETERS or most_curves < 64:
        return None
    density = Density(4, 2048, most_curves)
    return ComponentGuide(Dictionaries(objective, slots, density, shared), np.arange(slots))


class ComponentGuide:
    def __init__(self, dictionaries: Dictionaries, slots: np.ndarray) -> None:
        self.dictionaries, self._slots = dictionaries, slots

    def select(self, index: Batch) -> Self:
        chosen = copy.copy(self)
        chosen._slots = self._slots[index]
        return chosen

    def posed(self, state: State) -> State:
        """With what is known of each problem's structure. It must precede any evaluation."""
        posed, box, held = state.posed, state.posed.box, self.dictionaries
        anchor = posed.starts[:, 0] if posed.starts.shape[1] else np.zeros_like(box.lower)
        anchor = np.where(box.upper - box.lower < np.inf, 0, np.nan_to_num(anchor))
        held.attach(self._slots, box, anchor, state.halt == 0)
        linear, period = np.zeros(box.lower.shape, bool), box.period.copy()
        rate, partner = np.zeros_like(period), np.indices(period.shape, np.int32)[0]
        components, in_a_round = posed.components.copy(), posed.moves.copy()
        reference, baseline = state.reference.copy(), state.baseline.copy()
        for found, some in held.groups(self._slots):
            linear[:, some], period[:, some] = found.terms.linear[:, None], found.period[:, None]
            for index, amplitude, turn in found.terms.phases:
                linear[index, some], rate[index, some] = True, 2 * np.pi / turn
                partner[index, some], partner[amplitude, some] = amplitude, index
            components[some] = count = max(len(found.atoms), 1)
            in_a_round[some] = count * (count > 1) + len(found.exchanges)
            reference[some], baseline[some] = self._without_components(found, self._slots[some])
        starts = np.where(linear[:, None], box.outward(posed.starts), posed.starts)
        if box.logarithms is not None:
            # A linear parameter is solved for, whatever its order of magnitude.
            mask, low, high = box.logarithms
            lower, upper = np.where(linear, low, box.lower), np.where(linear, high, box.upper)
            box = LaneBox(lower, upper, period, box.logarithms._replace(mask=mask & ~linear))
        posed = posed._replace(
            box=box._replace(period=period),
            starts=starts,
            linear=None if held.objective.has_loss else Linear(linear, rate, partner),
            components=components,
            moves=in_a_round,
        )
        return state._replace(posed=posed, baseline=baseline, reference=reference)

    def starts(self, order: Order, owner: Batch) -> tuple[Batch, Batch, Batch]:
        """Each lane's start, whether it is worth a descent, and whether it casts doubt."""
        box, slots = order.posed.box, self._slots[owner]
        starts = box.outward(order.centre).copy(), *np.zeros((2, len(owner)), bool)
        for found, lanes in self.dictionaries.groups(slots):
            own = batches.take((order, slots, starts[0]), lanes)
            batches.put(starts, lanes, self._from_atoms(found, *own))
        return box.confined(box.inward(starts[0])), *starts[1:]

    def _from_atoms(
        self, found: Dictionary, order: Order, slots: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A fresh lane places all components in turn. Any other moves one, or exchanges two."""
        count, fresh, leader = len(found.atoms), order.role == Role.FRESH, order.leader
        draws = random.uniform_for_each(order.key, 2, (len(x) + count + 3,), np.float32)
        anywhere = found.points[:, (draws[0] * found.points.shape[1]).astype(int)]
        low, high = order.posed.box.user_bounds
        rounds, number = np.divmod(order.number, np.maximum(order.posed.moves * ~fresh, 1))
        # The first lanes have the choice of all curves. Later ones choose among a random part.
        share = 0.5 ** np.where(rounds > 0, 1 + (rounds - 1) % _HALVINGS, 0)
        share = np.sqrt(share) if found.is_fine else share
        likeness = np.where(rounds == 0, _ELSEWHERE, 0.05 + 0.9 * draws[1])
        lanes = Placing(
            slots=slots,
            x=np.clip(np.where(fresh, anywhere, x), low, high),
            placed=np.tile(~fresh, (count, 1)),
            low=low,
            high=high,
            likeness=np.where(fresh, np.inf, likeness),
            subset=np.stack([order.key[1] | 1, (share * (2**32 - 1)).astype(np.uint32)]),
        )
        for place, pair in enumerate(found.exchanges):
            part = np.flatnonzero(~fresh & (number == count + place))
            lanes.x[:, part] = placing.exchanged(found, pair, batches.take(lanes, part))
        worth, doubts = fresh | (rounds == 0), np.zeros(len(slots), bool)
        for turn in range(count):
            which = (rounds + np.where(rounds // count % 2, -turn, turn)) % count
            for component in np.unique(which[fresh]).tolist():
                for part in self._parts(slots, fresh & (which == component), 1):
                    lanes.x[:, part] = self._added(found, component, batches.take(lanes, part))
                    lanes.placed[component, part] = True
        for part in self._parts(slots, ~fresh & (number < count), max(count, 1)):
            move = moves.ComponentMove(number, rounds, leader.patterned, draws[2:])
            moved = moves.made(self.dictionaries, found, *batches.take((lanes, move), part))
            batches.put((lanes.x, worth, doubts), part, moved)
        return lanes.x, worth, doubts

    def _added(self, found: Dictionary, component: int, lanes: Placing) -> np.ndarray:
        held = self.dictionaries
        matrix = held.terms_at(found, lanes.slots, lanes.x) if lanes.placed.any() else None
        left = placing.leftover(held, found, component, lanes, matrix)
        return placing.with_best_atom(held, found, component, lanes, left)[0]

    def _parts(self, slots: np.ndarray, wanted: np.ndarray, together: int) -> Iterator[np.ndarray]:
        """The wanted lanes by problem, so few that one in `together` fits the cache."""
        spec, lanes = self.dictionaries.objective.spec, np.flatnonzero(wanted)
        at_once = together * max(NUMBERS_AT_ONCE // (spec.size * spec.n_residuals), 16)
        lanes = lanes[np.argsort(slots[lanes], kind="stable")]
        for start in range(0, len(lanes), at_once):
            yield lanes[start : start + at_once]

    def _without_components(
        self, found: Dictionary, slots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least value with the constant terms alone; and that again if it means no signal."""
        held, components = self.dictionaries, found.terms.components
        target = held.origins[slots].astype(float)
        basis, _ = placing.orthonormal(found.constants * held.weights[slots][:, None])
        value = (target * target).sum(axis=1) - ((basis @ target[..., None]) ** 2).sum(axis=(1, 2))
        whole = isinstance(found.kept, slice) and not held.objective.has_loss
        removable = components and all(len(found.points) not in c.terms for c in components)
        return value, np.where(whole and bool(removable), value, np.inf)
