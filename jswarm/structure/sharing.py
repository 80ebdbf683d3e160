"""Which dictionary each problem has.

Fits share one if their Jacobians differ only by a weight for each point, as they do with their own
`sigma` or missing points. That is tested for each against a row of data that is all ones, so no fit
depends on another.
"""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jswarm.core.problem import ProblemSpec
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.runtime import batches, turns
from jswarm.structure import dictionary, terms
from jswarm.structure.dictionary import MOST_POINTS, Density, Dictionary

NUMBERS_AT_ONCE = 2**18
_MOST_SHARED = 4
_MOST_BYTES = 2**27  # of the dictionaries that a chunk's problems do not share


class Residuals(Protocol):
    """A model less its data, with a lane for each problem."""

    spec: ProblemSpec

    @property
    def has_loss(self) -> bool:
        """Whether a loss transforms them, so that they are linear in nothing."""

    @property
    def tolerance(self) -> float:
        """The share of a derivative that may be rounding."""

    def select(self, index: np.ndarray) -> Self:
        """Some of those lanes."""

    def linearized(self, x: np.ndarray, columns: Any = True) -> np.ndarray:
        """As `terms.Linearize` at one point a lane, before any loss."""

    def loss_weights(self, x: np.ndarray) -> np.ndarray:
        """(lanes, r): by what the loss multiplies each residual."""


class Neutral(NamedTuple):
    """The dictionary of a row of ones in some box, and how a problem shows that it may share it."""

    box: LaneBox
    anchor: np.ndarray
    found: Dictionary | None
    tests: np.ndarray  # (d, 2) points, of which the first is the dictionary's reference
    derivatives: np.ndarray  # (2, d, r), there


class NeutralCache:
    """The neutral dictionaries of a sweep, which its threads build once."""

    def __init__(self) -> None:
        self.known: list[Neutral] = []
        self.lock = threading.Lock()


class Dictionaries:
    """For the problems in so many slots, which are the lanes of `objective`.

    Attributes:
        weights: (slots, r), by which each problem's curves differ from its dictionary's.
        origins: (slots, r), its remainder at the dictionary's reference.
    """

    def __init__(
        self, objective: Residuals, slots: int, density: Density, shared: NeutralCache | None
    ) -> None:
        self.objective, self._density, self._shared = objective, density, shared
        self._held: list[Dictionary | None] = [None] * (_MOST_SHARED + slots)
        self._numbers = np.full(slots, -1)  # each slot's place in that list
        self.weights = np.ones((slots, min(objective.spec.n_residuals, MOST_POINTS)), np.float32)
        self.origins = np.zeros(self.weights.shape, objective.spec.dtype)

    def is_own(self, slot: int) -> bool:
        return bool(self._numbers[slot] >= _MOST_SHARED)

    def room(self, held: np.ndarray) -> int:
        """For how many more problems there is memory, beside those in the `held` slots."""
        if 0 <= self._numbers.max() < _MOST_SHARED:
            return len(held)
        numbers = self._numbers[held & (self._numbers >= _MOST_SHARED)]
        own = [found.bytes for number in numbers if (found := self._held[number])]
        return max(int((_MOST_BYTES - sum(own)) / max(own)), 0) if any(own) else 16

    def groups(self, slots: np.ndarray) -> Iterator[tuple[Dictionary, np.ndarray]]:
        """Each dictionary, with the places in `slots` that have it."""
        numbers = self._numbers[slots]
        for number in np.unique(numbers[numbers >= 0]).tolist():
            if found := self._held[number]:
                yield found, np.flatnonzero(numbers == number)

    def terms_at(self, found: Dictionary, slots: np.ndarray, x: np.ndarray) -> np.ndarray:
        matrix = self.objective.select(slots).linearized(x)[..., found.kept]
        return terms.terms_of(np.require(matrix, requirements="W"), x, found.terms.linear)

    def attach(
        self, slots: np.ndarray, box: LaneBox, anchor: np.ndarray, wanted: np.ndarray
    ) -> None:
        """Give each new problem a dictionary, if its model allows one."""
        self._numbers[slots], self.weights[slots] = -1, 1
        left = np.flatnonzero(wanted)
        for number in range(_MOST_SHARED if self._shared else 0):
            if not len(left):
                break
            own = batches.take((box, anchor), left)
            neutral = self._neutral(number, *batches.take(own, np.zeros(1, int)))
            self._held[number], alike = neutral.found, _has_box_of(neutral, *own)
            sharing = left[alike]
            self._share(number, neutral, slots[sharing], batches.take(box, sharing))
            left = left[~alike]
        for problem in np.flatnonzero(wanted & (self._numbers[slots] < 0))[:, None]:
            slot = slots[problem]
            linearize = _linearizer(self.objective.select(slot))
            found = self._build(linearize, *batches.take((box, anchor), problem))
            self._numbers[slot] = _MOST_SHARED + slot
            self._held[_MOST_SHARED + slot.item()] = found
            if found:
                self.origins[slot] = self.terms_at(found, slot, found.reference[:, None])[:, -1]

    def _build(
        self, linearize: terms.Linearize, box: LaneBox, anchor: np.ndarray
    ) -> Dictionary | None:
        return dictionary.build(linearize, box, anchor, self._density, self.objective.tolerance)

    def _neutral(self, number: int, box: LaneBox, anchor: np.ndarray) -> Neutral:
        """The one with this number, which is built in this box if there is none yet."""
        assert self._shared is not None
        with turns.waiting(), self._shared.lock:
            if number == len(self._shared.known):
                objective: Any = self.objective.select(np.zeros(1, int))
                objective.rows = [np.full_like(row, row.dtype != bool) for row in objective.rows]
                linearize = _linearizer(objective)
                found = self._build(linearize, box, anchor)
                tests = box.outward(dictionary.points_in(box, anchor, 4)[:, 2:, None])[..., 0]
                tests[:, 0] = found.reference if found else tests[:, 0]
                derivatives = linearize(tests)[:, :-1][..., _kept(found)]
                self._shared.known.append(Neutral(box, anchor, found, tests, derivatives))
            return self._shared.known[number]

    def _share(self, number: int, neutral: Neutral, slots: np.ndarray, box: LaneBox) -> None:
        """Give the dictionary to those of these problems whose derivatives allow it."""
        found, tests, (low, high) = neutral.found, neutral.tests, box.user_bounds
        x = np.clip(tests[:, None], low[..., None], high[..., None])
        unmoved = (x == tests[:, None]).all(axis=(0, 2))
        # Other values of the linear parameters would change the other parameters' columns.
        for chosen, rows in ((unmoved, slice(None)), (~unmoved, found and found.terms.linear)):
            some = np.flatnonzero(chosen)
            at_once = max(NUMBERS_AT_ONCE // neutral.derivatives.size, 1)
            for part in (some[start : start + at_once] for start in range(0, len(some), at_once)):
                objective = self.objective.select(np.repeat(slots[part], 2))
                matrix = objective.linearized(x[:, part].reshape(len(x), -1))[..., _kept(found)]
                matrix = matrix.reshape(len(part), 2, *matrix.shape[1:])
                weights, shares = _weights(
                    matrix[:, :, :-1][:, :, rows], neutral.derivatives[:, rows]
                )
                sharing = slots[part[shares]]
                self._numbers[sharing], self.weights[sharing] = number, weights[shares]
                if found:
                    at = x[:, part[shares], 0]
                    self.origins[sharing] = terms.terms_of(
                        matrix[shares, 0], at, found.terms.linear
                    )[:, -1]


def _linearizer(objective: Residuals) -> terms.Linearize:
    """For an objective with one lane."""

    def linearize(x: np.ndarray, columns: np.ndarray | bool = True) -> np.ndarray:
        return objective.select(np.zeros(x.shape[1], int)).linearized(x, columns)

    return linearize


def _kept(found: Dictionary | None) -> np.ndarray | slice:
    return found.kept if found else slice(MOST_POINTS)


def _has_box_of(neutral: Neutral, box: LaneBox, anchor: np.ndarray) -> np.ndarray:
    """The bounds of a linear parameter do not matter, as long as it is free."""
    same = (box.lower == neutral.box.lower) & (box.upper == neutral.box.upper)
    linear = neutral.found.terms.linear[:, None] if neutral.found else False
    return np.where(linear, box.lower < box.upper, same & (anchor == neutral.anchor)).all(axis=0)


def _weights(seen: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each problem, the weights that best make its derivatives of those expected, and whether
    they do."""
    largest = abs(expected).max(axis=-1, keepdims=True)
    unit = np.where(largest > 0, 1 / largest, 0)
    expected = (expected * unit).reshape(-1, expected.shape[-1])
    seen = (seen * unit).reshape(len(seen), *expected.shape)
    power = (expected * expected).sum(axis=0)
    weights = np.where(power > 0, np.einsum("pir,ir->pr", seen, expected) / power, 1)
    size = np.einsum("pir,pir->p", seen, seen)
    return weights, size - (weights * weights) @ power <= 1e3 * np.finfo(seen.dtype).eps * size
