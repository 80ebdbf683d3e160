"""Boxes, and how they are cut along one variable.

A box is a `Side` for each variable, and shares all but one with its parent. A side carries what the
box's history says about its variable, so no step walks up the tree.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jswarm.methods.mcs import parabola
from jswarm.methods.mcs.domain import GOLDEN, Domain, golden_cut, subint

# An abscissa, and the value there less the box's. Such a difference is taken to survive moves
# along other variables, which makes the model exact for a separable quadratic.
Sample = tuple[float, float]


class Side(NamedTuple):
    base: float
    opposite: float
    splits: float  # in the box's history; infinite once the side is too short to cut
    samples: tuple[Sample, ...] = ()  # the latest two

    def forecast(self) -> tuple[float, float]:
        """The expected gain of a side that has been split before, and where to split for it."""
        if len(self.samples) < 2:
            return 0.0, self.base
        (a, at_a), (b, at_b) = self.samples
        fit = parabola.through((self.base, a, b), (0.0, at_a, at_b))
        far = subint(self.base, self.opposite)
        place = fit.minimizer(self.base + (far - self.base) / 10, far)
        gain = fit.change(place)
        return (gain, place) if math.isfinite(gain) else (0.0, self.base)


class SubBox:
    __slots__ = ("fun", "level", "number", "rank_level", "sides")

    def __init__(self, sides: tuple[Side, ...], fun: float, level: int) -> None:
        self.sides, self.fun, self.level = sides, fun, level
        self.number = 0  # in the order of creation, from 1
        # Once it has failed the test of gain: the level above which it is split by rank.
        self.rank_level = 0.0

    def base(self) -> np.ndarray:
        return np.array([side.base for side in self.sides])

    def child(self, i: int, side: Side, fun: float, rise: int) -> "SubBox":
        return SubBox((*self.sides[:i], side, *self.sides[i + 1 :]), fun, self.level + rise)


def cut_by_list(
    box: SubBox, i: int, places: Sequence[float], values: Sequence[float], domain: Domain
) -> list[SubBox]:
    """The children, from left to right, of a first split along variable `i`."""

    def child(own: int, towards: int, opposite: float, rise: int) -> SubBox:
        triple = range(len(places))[parabola.triple_around(own, len(places))]
        others = sorted((j for j in triple if j != own), key=lambda j: abs(j - towards))
        samples = _usable([(places[j], values[j] - values[own]) for j in others], places[own])
        return box.child(i, Side(places[own], opposite, 1, samples), values[own], rise)

    lower, upper, last = float(domain.lower[i]), float(domain.upper[i]), len(places) - 1
    children = [child(0, 1, lower, 1)] if lower < places[0] else []
    for j in range(last):
        cut = domain.rounded(golden_cut(places[j], places[j + 1], values[j], values[j + 1]))
        left, right = _rises(values[j], values[j + 1])
        children += [child(j, j + 1, cut, left), child(j + 1, j, cut, right)]
    if places[last] < upper:
        children.append(child(last, last - 1, upper, 1))
    return children


def can_cut(side: Side, place: float, domain: Domain) -> bool:
    """Whether the dtype has room for either golden section between the base and `place`."""
    cuts = (side.base + share * (place - side.base) for share in (GOLDEN**2, GOLDEN))
    return all(domain.rounded(cut) not in (side.base, place) for cut in cuts)


def cut_at(box: SubBox, i: int, place: float, value: float, domain: Domain) -> list[SubBox]:
    """The two or three children of a later split, given the `value` at the new `place`."""
    base, opposite, splits, samples = box.sides[i]
    cut = domain.rounded(golden_cut(base, place, box.fun, value))
    change = value - box.fun
    from_base = _usable([(place, change), *samples], base)
    from_place = _usable([(t, d - change) for t, d in ((base, 0.0), *samples)], place)
    near, far = _rises(box.fun, value)
    children = [
        box.child(i, Side(base, cut, splits + 1, from_base), box.fun, near),
        box.child(i, Side(place, cut, splits + 1, from_place), value, far),
    ]
    if place != opposite:
        rise = 1 if abs(opposite - place) > GOLDEN**2 * abs(place - base) else 2
        children.append(box.child(i, Side(place, opposite, splits + 1, from_place), value, rise))
    return children


def _rises(first: float, second: float) -> tuple[int, int]:
    """The smaller part of a golden section, which has the worse value, goes up two levels."""
    return (1, 2) if first <= second else (2, 1)


def _usable(samples: list[Sample], base: float) -> tuple[Sample, ...]:
    """The first two that are finite and at different places."""
    kept: list[Sample] = []
    for sample in samples:
        if (
            math.isfinite(sample[1])
            and sample[0] != base
            and not (kept and kept[0][0] == sample[0])
        ):
            kept.append(sample)
    return tuple(kept[:2])
