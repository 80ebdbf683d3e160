"""The starts of a fit, built from its model's components, and moves that put one elsewhere.

Fits share a dictionary if their Jacobians differ only by a weight for each point, as they do with
their own `sigma` or missing points. That is tested for each against a row of data that is all ones,
so no fit depends on another.
"""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from jswarm.algorithm import random
from jswarm.core import batches
from jswarm.core.batches import Batch
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.lanes import Compiled
from jswarm.evaluation.objective import Objective
from jswarm.methods.auto.descents.box import Box
from jswarm.methods.auto.descents.starts import Order
from jswarm.methods.auto.descents.state import Role, Settings, State
from jswarm.structure import dictionary, scoring, terms
from jswarm.structure.dictionary import Dictionary, E

_MOST_PARAMETERS, _MOST_OPERATIONS = 200, 4e9  # the latter for a whole dictionary
_MOST_BYTES = 2**27  # of the dictionaries that a chunk holds
_NUMBERS_AT_ONCE = 2**18
_MOST_SHARED = 4
# A move is worth a descent if the new curve makes up for this share of what the old one explained.
_WORTH_A_DESCENT = E("WORTH", 0.3)


def guide_for(settings: Settings, objective: Objective, slots: int) -> "Guide | None":
    if not (settings.fits and isinstance(objective, Compiled)):
        return None
    spec, functions = settings.spec, objective.functions
    most_curves = _MOST_OPERATIONS / functions.step_operations(gram=True)
    if cost_of(functions.evaluator).uneven or not spec.exact.residual_jacobian:
        return None
    if spec.size > _MOST_PARAMETERS or most_curves < 64:
        return None
    return Guide(objective, slots, most_curves)


class Guide:
    """For the problems in so many slots, which are the lanes of `objective`."""

    def __init__(self, objective: Compiled, slots: int, most_curves: float) -> None:
        self._objective, self._most_curves = objective, most_curves
        self._slots = np.arange(slots)
        self._held = np.full(slots, None, object)  # each slot's dictionary
        self._numbers = np.full(slots, -1)  # the same for slots that share one
        self._weights: Any = np.ones((slots, min(objective.spec.n_residuals, 4096)), np.float32)
        self._origins = np.zeros(self._weights.shape, objective.spec.dtype)
        self._shared: list[tuple[Box, np.ndarray, Dictionary | None, np.ndarray]] = []

    def select(self, index: Batch) -> Self:
        chosen = copy.copy(self)
        chosen._slots = self._slots[index]
        return chosen

    def room(self, held: np.ndarray) -> int:
        """For how many more problems there is memory, beside those in the `held` slots."""
        own = [d.bytes for d in self._held[held & (self._numbers >= _MOST_SHARED)] if d]
        if not own:
            return len(held) if self._shared and (self._numbers < _MOST_SHARED).all() else 16
        return max(int((_MOST_BYTES - sum(own)) / max(np.mean(own), 1)), 0)

    def posed(self, state: State) -> State:
        """With what is known of each problem's structure. It must precede any evaluation."""
        posed, box = state.posed, state.posed.box
        self.attach(state)
        linear, period = np.zeros(box.lower.shape, bool), box.period.copy()
        components, baseline = posed.components.copy(), state.baseline.copy()
        reference = state.reference.copy()
        for found, some in self._groups(np.arange(len(self._slots))):
            linear[:, some], period[:, some] = found.terms.linear[:, None], found.period[:, None]
            components[some] = max(len(found.terms.components), 1)
            reference[some], baseline[some] = self._without_components(found, some, box)
        starts = box.outward(posed.starts)
        if box.logarithms is not None:
            # A linear parameter is solved for, whatever its order of magnitude.
            mask, low, high = box.logarithms
            lower, upper = np.where(linear, low, box.lower), np.where(linear, high, box.upper)
            box = Box(lower, upper, period, box.logarithms._replace(mask=mask & ~linear))
        starts = np.where(linear[:, None], starts, posed.starts)
        linear &= not self._objective.has_loss
        posed = posed._replace(box=box._replace(period=period), starts=starts, linear=linear)
        return state._replace(
            posed=posed._replace(components=components), baseline=baseline, reference=reference
        )

    def attach(self, state: State) -> None:
        """Give each of the problems, which have not begun, a dictionary if its model allows one."""
        box, count, slots = state.posed.box, len(self._slots), self._slots
        anchor = state.posed.starts[:, 0] if state.posed.starts.shape[1] else 0 * box.lower
        anchor = np.where(box.upper - box.lower < np.inf, 0, np.nan_to_num(anchor))
        self._held[slots], self._numbers[slots], self._weights[slots] = None, -1, 1
        left = np.flatnonzero(state.halt == 0)
        for number in range(_MOST_SHARED * (not self._objective.functions.alone)):
            if number == len(self._shared) and len(left):
                own = batches.take((box, anchor), left[:1])
                self._shared.append((*own, *self._neutral_dictionary(*own)))
            if len(left):
                left = self._share(number, batches.take((box, anchor), left), left)
            if not len(left) or (count > 1 and len(left) == count):
                break
        for problem in left.tolist():
            slot, own = slots[problem], batches.take((box, anchor), np.array([problem]))
            found = dictionary.build(self._linearizer(slot), *own, self._most_curves)
            self._held[slot], self._numbers[slot] = found, _MOST_SHARED + slot
            if found:
                self._origins[slot] = self._terms(
                    found, np.array([slot]), found.reference[:, None]
                )[0, -1]

    def starts(self, order: Order, owner: Batch) -> tuple[Batch, Batch]:
        """Each lane's start, and whether it is worth a descent."""
        box = order.posed.box
        x, worth = box.outward(order.centre).copy(), np.ones(len(owner), bool)
        low, high = _user_bounds(box)
        draws = random.uniform_for_each(order.key, 2, (3,), np.float32)
        fresh, number = order.role == Role.FRESH, order.number
        for found, lanes in self._groups(owner):
            count, slots = len(found.terms.components), self._slots[owner]
            new, moves = lanes[fresh[lanes]], lanes[~fresh[lanes]]
            x[:, new] = found.points[:, (draws[0, new] * found.points.shape[1]).astype(int)]
            x[:, lanes] = np.clip(x[:, lanes], low[:, lanes], high[:, lanes])
            # The first start takes the best of all curves, and later ones that of a random part.
            share = np.where(fresh & (number > 0), np.maximum(0.5 ** (1 + number // 2), 1 / 32), 1)
            share = np.where(found.is_fine, np.sqrt(share), share)
            subset = np.stack([order.key[1] | 1, (share * (2**32 - 1)).astype(np.uint32)], axis=1)
            likeness = np.where(
                fresh, 1e9, np.where(number < count, E("AWAY", 0.7), 0.05 + 0.9 * draws[1])
            )
            placed = np.zeros((count, len(owner)), bool) | ~fresh
            for turn in range(count + E("BACK", 0) * count * (count > 1)):
                some = lanes if turn == 0 else new
                which = (
                    number[some] + turn * np.where(number[some] // max(count, 1) % 2, -1, 1)
                ) % count
                for component in np.unique(which).tolist():
                    group = some[which == component]
                    at_once = max(_NUMBERS_AT_ONCE // (len(x) * self._weights.shape[1]), 16)
                    for part in np.array_split(group, -(-len(group) // at_once)):
                        x[:, part], explained = self._replaced(
                            *(found, component, slots[part], x[:, part], placed[:, part]),
                            *(low[:, part], high[:, part], likeness[part], subset[part]),
                        )
                        worth[part] = fresh[part] | (explained > _WORTH_A_DESCENT)
                    placed[component, group] = True
            worth[moves] |= order.leader.patterned[moves] | order.leader.flat[moves]
        return box.confined(box.inward(x)), worth

    def _groups(self, problems: np.ndarray) -> Iterator[tuple[Dictionary, np.ndarray]]:
        """Each dictionary, with the places in `problems` that have it."""
        slots = self._slots[problems]
        numbers = self._numbers[slots]
        for number in np.unique(numbers).tolist():
            some = np.flatnonzero(numbers == number)
            if (found := self._held[slots[some[0]]]) is not None:
                yield found, some

    def _linearizer(self, slot: int | None) -> terms.Linearize:
        """For the problem in a slot, or for the row of ones."""
        objective = self._objective.select(np.array([slot or 0]))
        if slot is None:
            objective.rows = [np.full_like(row, row.dtype != bool) for row in objective.rows]
        return lambda x: objective.select(np.zeros(x.shape[1], int)).linearized(x)

    def _neutral_dictionary(self, box: Box, anchor: np.ndarray) -> tuple[Dictionary | None, Any]:
        """And the derivatives by which a problem shows that it may share it."""
        linearize = self._linearizer(None)
        found = dictionary.build(linearize, box, anchor, self._most_curves)
        tests = box.outward(dictionary.points_in(box, anchor, 4)[:, 2:, None])[..., 0]
        tests[:, 0] = found.reference if found else tests[:, 0]
        return found, (tests, linearize(tests)[:, :-1][..., found.kept if found else slice(4096)])

    def _share(self, number: int, own: tuple[Box, np.ndarray], problems: np.ndarray) -> np.ndarray:
        """Give a shared dictionary to those that it fits, and return the others."""
        (box, anchor), (its_box, its_anchor, found, (tests, expected)) = own, self._shared[number]
        linear = found.terms.linear[:, None] if found else False
        same = (box.lower == its_box.lower) & (box.upper == its_box.upper) & (anchor == its_anchor)
        fits = np.where(linear, box.lower < box.upper, same).all(axis=0)
        low, high = _user_bounds(box)
        # Other values of the linear parameters would change the other parameters' columns.
        inside = ((low[:, None] <= tests[..., None]) & (tests[..., None] <= high[:, None])).all(
            axis=(0, 1)
        )
        largest = abs(expected).max(axis=2, keepdims=True)
        unit = np.where(largest > 0, 1 / largest, 0)
        at_once = max(_NUMBERS_AT_ONCE // expected.size, 1)
        for compared, chosen in (
            (np.ravel(linear | True), fits & inside),
            (np.ravel(linear), fits & ~inside),
        ):
            rows = np.flatnonzero(np.broadcast_to(compared, len(low)))
            scaled = (expected * unit)[:, rows].reshape(-1, expected.shape[2])
            power, candidates = (scaled * scaled).sum(axis=0), np.flatnonzero(chosen)
            for start in range(0, len(candidates), at_once):
                part = candidates[start : start + at_once]
                slots = self._slots[problems[part]]
                x = np.clip(tests[:, None], low[:, part, None], high[:, part, None]).reshape(
                    len(low), -1
                )
                matrix = self._objective.select(np.repeat(slots, 2)).linearized(x)
                matrix = matrix[..., found.kept if found else slice(4096)]
                seen = (
                    matrix.reshape(len(part), 2, *matrix.shape[1:])[:, :, rows] * unit[:, rows]
                ).reshape(len(part), *scaled.shape)
                weights = np.where(power > 0, np.einsum("pir,ir->pr", seen, scaled) / power, 1)
                size = np.einsum("pir,pir->p", seen, seen)
                explained = np.einsum("pr,pr,r->p", weights, weights, power)
                fits[part] = shares = size - explained <= 1e3 * np.finfo(x.dtype).eps * size
                slots = slots[shares]
                self._held[slots], self._numbers[slots] = _boxed(found), number
                self._weights[slots] = weights[shares]
                if found:
                    first = terms.terms_of(
                        matrix[::2][shares], x[:, ::2][:, shares], found.terms.linear
                    )
                    self._origins[slots] = first[:, -1]
        return problems[~fits]

    def _terms(self, found: Dictionary, slots: np.ndarray, x: np.ndarray) -> np.ndarray:
        matrix = self._objective.select(slots).linearized(x)[..., found.kept]
        return terms.terms_of(np.require(matrix, requirements="W"), x, found.terms.linear)

    def _without_components(
        self, found: Dictionary, problems: np.ndarray, box: Box
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least value with the constant terms alone; and that again if it means no signal."""
        slots, (low, high) = self._slots[problems], _user_bounds(batches.take(box, problems))
        target, constant = self._origins[slots].astype(float), np.flatnonzero(found.terms.constant)
        value = (target * target).sum(axis=1)
        if len(constant):
            x = np.clip(found.reference[:, None], low[:, :1], high[:, :1])
            own = self._numbers[slots[0]] >= _MOST_SHARED
            columns = self._linearizer(slots[0] if own else None)(x)[0, constant][:, found.kept]
            basis, _ = _orthonormal(columns[None] * self._weights[slots][:, None])
            value -= ((basis @ target[..., None]) ** 2).sum(axis=(1, 2))
        d, whole = len(low), isinstance(found.kept, slice) and not self._objective.has_loss
        removable = found.terms.components and all(d not in c.terms for c in found.terms.components)
        return value, np.where(whole and bool(removable), value, np.inf)

    def _replaced(
        self,
        found: Dictionary,
        number: int,
        slots: np.ndarray,
        x: np.ndarray,
        placed: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        likeness: np.ndarray,
        subset: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points with one component at its best atom, given those that are `placed`.

        Returns them, and what the new curve explains, as a share of what the old one did.
        """
        (linear, components, common, _), d = found.terms, len(x)
        own, matrix = components[number], self._terms(found, slots, x)
        weights = self._weights[slots]
        present = np.tile(np.append(linear, True)[:, None], len(slots))
        for other, is_placed in zip(components, placed, strict=True):
            present[other.terms] = is_placed
        present[own.terms] = False
        first = ~np.delete(placed, number, axis=0).any(axis=0)
        present[np.flatnonzero(common)] = ~first
        origin = self._origins[slots]
        target = -np.where(present[d, :, None], matrix[:, d], origin)
        old = np.zeros_like(target)
        for term in own.terms:
            old += x[term, :, None] * matrix[:, term] if term < d else matrix[:, d] - origin
        rows = np.flatnonzero((linear | common) & ~np.isin(np.arange(d), own.terms))
        others = matrix[:, rows] * present[rows].T[..., None]
        if self._objective.has_loss and placed.all():
            loss = self._objective.select(slots).loss_weights(x)[:, found.kept]
            target, old, others, weights = (
                target * loss,
                old * loss,
                others * loss[:, None],
                weights * loss,
            )
        basis, inverse = _orthonormal(others)
        along = (basis @ target[..., None])[..., 0]
        target = target - (along[:, None] @ basis)[:, 0]
        rest = old - ((basis @ old[..., None]).swapaxes(1, 2) @ basis)[:, 0]
        size, heaviest = _length(target), abs(weights).max(axis=1, keepdims=True)
        weights = weights / heaviest
        limits = np.stack(
            [np.vstack([side, np.ones(len(slots))])[own.terms].T for side in (low, high)], axis=1
        )
        question = scoring.Question(
            *(
                _single(v)
                for v in (
                    target / size * weights,
                    basis * weights[:, None],
                    old / _length(old) * weights,
                )
            ),
            _single(weights * weights),
            _single(np.sign(limits)),
            np.log(abs(limits) * (heaviest / size)[..., None]).astype(np.float32),
            _single(likeness),
            subset,
        )
        alone = self._objective.functions.alone or self._numbers[slots[0]] >= _MOST_SHARED
        answer = scoring.best_atoms(found.atoms[number], question, alone)
        moved = x.copy()
        chosen = found.points[:, answer.index]
        moved[own.own] = chosen[own.own]
        moved[common] = np.where(first, chosen[common], x[common])
        coefficients = (
            answer.coefficients * np.exp(-answer.scales.astype(float)) * (size / heaviest)
        )
        moved[own.terms[own.terms < d]] = coefficients.T[own.terms < d]
        solved = ((along - size * answer.overlaps)[:, None] @ inverse)[:, 0].T
        moved[rows] = np.where(common[rows, None], moved[rows], solved)
        moved = np.clip(np.where(np.isfinite(moved), moved, x), low, high)
        explained = (rest * target).sum(axis=1) ** 2 / ((rest * rest).sum(axis=1) * size[:, 0] ** 2)
        return moved, np.nan_to_num(answer.gain / explained, nan=np.inf)


def _boxed(found: Dictionary | None) -> np.ndarray:
    """NumPy would unpack a tuple."""
    box = np.empty((), object)
    box[()] = found
    return box


def _user_bounds(box: Box) -> tuple[np.ndarray, np.ndarray]:
    return (box.lower, box.upper) if box.logarithms is None else box.logarithms[1:]


def _length(vectors: np.ndarray) -> np.ndarray:
    length = np.sqrt(np.einsum("pr,pr->p", vectors, vectors))[:, None]
    return np.where(length > 0, length, 1)


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32)


def _orthonormal(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each lane, a basis of its (o, r) rows, and the (o, o) matrix that makes it of them."""
    gram = np.nan_to_num((rows @ rows.swapaxes(1, 2)).astype(float), posinf=0, neginf=0)
    diagonal = gram.diagonal(axis1=1, axis2=2)
    unit = np.where(diagonal > 0, diagonal**-0.5, 0)
    ridge = 1e3 * len(gram.T) * np.finfo(rows.dtype).eps
    identity = np.eye(gram.shape[1], dtype=bool)
    scaled = np.where(identity, 1 + ridge, np.clip(gram * unit[:, None] * unit[..., None], -1, 1))
    inverse = np.linalg.inv(np.linalg.cholesky(scaled)) * unit[:, None]
    return inverse @ rows, inverse
