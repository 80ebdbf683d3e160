"""The curves that each component of a model can take, at a design as fine as the model needs."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jswarm.methods.auto.descents import design
from jswarm.methods.auto.descents.box import LaneBox
from jswarm.runtime import placement
from jswarm.runtime.blocks import power_of_two
from jswarm.structure import terms
from jswarm.structure.terms import Linearize, Terms

PILOT = 64
FEWEST_CURVES, _MOST_CURVES = 256, 2**17
_MOST_NUMBERS, _NUMBERS_AT_ONCE = 2**25, 2**21
MOST_POINTS = 4096  # of the data, on which curves are compared
_FINE = 300  # a parameter that changes its curve wholly so many times needs a scan of its own
_WIDE = 20  # half of the curves are even in the logarithm of a range whose ends differ so much
_MOST_EXCHANGES = 16
_SMALL_TURN = 8  # one curve in so many has small magnitudes, in case the box is far too wide


class Density(NamedTuple):
    """How many curves a dictionary may have."""

    in_a_cell: float  # for each way in which a curve can differ wholly from others
    usual: int  # at most, unless a parameter needs a fine scan
    most: float


class Atoms(NamedTuple):
    """The terms of one component at each of M points of the design."""

    curves: jax.Array  # (q, r, M), in float32, scaled to a largest entry of 1
    scales: jax.Array  # (q, M), what they were divided by, in the unit below
    unit: np.ndarray  # (q,), as float32 may not hold the scales themselves


class Dictionary(NamedTuple):
    terms: Terms
    period: np.ndarray  # (d,)
    points: np.ndarray  # (d, M), in the user's units
    atoms: list[Atoms]
    kept: np.ndarray | slice  # the residuals that the atoms hold
    reference: np.ndarray  # (d,), the point whose remainder they are measured from
    constants: np.ndarray  # (k, r), the columns that never change
    partners: np.ndarray  # [component, component], whether they may take the same places
    exchanges: list[tuple[int, int]]  # those pairs of them whose curves differ in shape
    is_fine: bool

    @property
    def bytes(self) -> int:
        return sum(atoms.curves.nbytes for atoms in self.atoms)


def points_in(box: LaneBox, anchor: np.ndarray, count: int, turn: int = _SMALL_TURN) -> np.ndarray:
    """(d, count) in the search's units, for a box with one column."""
    d, dtype = len(anchor), anchor.dtype
    places = design.shares(d, count, 1, dtype).places
    draws = np.random.RandomState(1).random_sample((2 * d + 1, count, 1)).astype(dtype)
    decades = design.decades_at(draws[d:]) * (np.arange(count) % turn == 1)[:, None]
    points = design.spread(box, anchor, places, decades.astype(dtype))
    lower, upper = box.lower[:, None], box.upper[:, None]
    wide = (lower > 0) & (upper > _WIDE * lower) & (upper < np.inf) & (draws[:d] < 0.5)
    if box.logarithms is not None:
        wide &= ~box.logarithms.mask[:, None]
    return box.confined(np.where(wide, lower * (upper / lower) ** places, points))[..., 0]


def build(
    linearize: Linearize, box: LaneBox, anchor: np.ndarray, density: Density, tolerance: float
) -> Dictionary | None:
    """For a box with one column, or None if the model shows nothing to use."""

    def outward(points: np.ndarray) -> np.ndarray:
        return box.outward(points[..., None])[..., 0]

    inner = points_in(box, anchor, PILOT + 1)[:, 1:]
    pilot, widths = outward(inner), np.diff(box.user_bounds, axis=0).ravel()
    first = linearize(pilot[:, :1])
    d, r = len(pilot), first.shape[2]
    kept: np.ndarray | slice = slice(None)
    if r > MOST_POINTS:
        kept = np.sort(np.random.RandomState(0).permutation(r)[:MOST_POINTS])
    at_once = max(_NUMBERS_AT_ONCE // first.size, 1)

    def in_parts(points: np.ndarray, columns: np.ndarray | bool = True) -> np.ndarray:
        parts = np.array_split(points, math.ceil(points.shape[1] / at_once), axis=1)
        return np.concatenate([linearize(part, columns)[..., kept] for part in parts])

    matrix = in_parts(pilot)
    usable = np.isfinite(matrix).all(axis=(1, 2))
    if usable.sum() < 8:
        return None
    inner, pilot, matrix = inner[:, usable], pilot[:, usable], matrix[usable]
    found = terms.find(in_parts, pilot, matrix, widths, tolerance)
    matrix = terms.terms_of(matrix, pilot, found.linear)
    reference = int(abs(matrix[:, d]).max(axis=1).argsort()[len(matrix) // 2])
    origin = matrix[reference, d].copy()
    matrix[:, d] -= origin

    stretch = 1 if box.logarithms is None else np.where(box.logarithms.mask, pilot, 1)
    rates = _rates(found, matrix, pilot) * stretch
    lengths = np.array([_path(inner[j], rates[j])[1][-1] for j in range(d)])
    fine = lengths > _FINE
    if not (found.linear.any() or fine.any()):
        return None
    cells = max((np.maximum(lengths[c.own], 1).prod() for c in found.components), default=1)
    held = matrix.shape[2] * max(sum(len(c.terms) for c in found.components), 1)
    most = min(_MOST_CURVES if fine.any() else density.usual, _MOST_NUMBERS // held, density.most)
    # Much of a box is of no use if it is far too wide.
    careless = np.isfinite(rates).sum(axis=1).min() < PILOT / 2 and not fine.any()
    count = power_of_two(
        most if careless else min(density.in_a_cell * cells, most), FEWEST_CURVES, _MOST_CURVES
    )
    points = _design(box, anchor, found, count, 3 if careless else _SMALL_TURN)
    for j in np.flatnonzero(fine).tolist():
        points[j] = _warped(box, j, points[j], inner[j], rates[j], found, count)
    points = outward(points)

    curves = [
        np.empty((len(c.terms), matrix.shape[2], count), np.float32) for c in found.components
    ]
    scales = [np.empty((len(c.terms), count)) for c in found.components]
    solved = found.linear | np.isin(np.arange(d), [phase.place for phase in found.phases])
    for start in range(0, count if curves else 0, at_once):
        part = slice(start, start + at_once)
        block = terms.terms_of(in_parts(points[:, part], solved), points[:, part], found.linear)
        block[:, d] -= origin
        for index, amplitude, turn in found.phases:
            block[:, index] *= turn / (2 * np.pi * points[amplitude, part, None])
        for component, whole, scale in zip(found.components, curves, scales, strict=True):
            own = block[:, component.terms]
            largest = abs(own).max(axis=2)
            alive = (largest > 0) & (largest < np.inf)
            own = np.where(alive[..., None], own / largest[..., None], 0)
            # Denormal numbers would slow the products down.
            whole[..., part] = np.where(abs(own) > 1e-15, own, 0).transpose(1, 2, 0)
            scale[:, part] = np.where(alive, largest, 0).T
    atoms = list(map(_atoms, curves, scales))
    period = _periods(lambda x: in_parts(outward(x), False)[:, d], box, inner[:, reference])
    for index, _, turn in found.phases:
        period[index] = turn * (widths[index] < np.inf)
    pairs = _pairs(found, points, curves)
    constants = matrix[reference, :d][found.constant]
    return Dictionary(
        found, period, points, atoms, kept, pilot[:, reference], constants, *pairs, bool(fine.any())
    )


def _atoms(curves: np.ndarray, scales: np.ndarray) -> Atoms:
    unit = np.quantile(scales, 0.75, axis=1)
    unit, device = np.where(unit > 0, unit, 1), placement.device()
    scales = np.clip(scales / unit[:, None], 1e-15, 1e15).astype(np.float32)
    return Atoms(jax.device_put(curves, device), jax.device_put(scales, device), unit)


def _pairs(found: Terms, points: np.ndarray, curves: list[np.ndarray]) -> tuple[np.ndarray, list]:
    """A Gaussian and a Lorentzian, say, may each have settled on the other's peak."""

    def are_unlike(a: int, b: int) -> bool:
        first, second = (curves[each][..., :PILOT] for each in (a, b))
        return first.shape != second.shape or not np.allclose(first, second, atol=1e-3)

    def share_ranges(a: int, b: int) -> bool:
        pairs = zip(found.components[a].own, found.components[b].own, strict=False)
        return all(
            points[[i, j]].min(1).max() < np.median(points[[i, j]], 1).min() for i, j in pairs
        )

    pairs = [pair for pair in itertools.combinations(range(len(curves)), 2) if share_ranges(*pair)]
    partners = np.zeros((len(curves),) * 2, bool)
    for pair in pairs:
        partners[pair] = partners[pair[::-1]] = True
    return partners, [pair for pair in pairs if are_unlike(*pair)][:_MOST_EXCHANGES]


def _design(box: LaneBox, anchor: np.ndarray, found: Terms, count: int, turn: int) -> np.ndarray:
    """Each component's parameters take the sequence's first coordinates, the most even."""
    points = points_in(box, anchor, count, turn)
    for component in (each for each in found.components if len(each.own)):
        some = np.append(component.own, np.flatnonzero(found.common))
        own_box, own_anchor = jax.tree.map(lambda leaf, some=some: leaf[some], (box, anchor))
        points[component.own] = points_in(own_box, own_anchor, count, turn)[: len(component.own)]
    return points


def _rates(found: Terms, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(d, n): the angle by which a unit of each parameter turns its curve, or NaN."""
    rates, weights = np.zeros(x.shape), np.vstack([x * found.linear[:, None], np.ones(x.shape[1])])
    # A level that all of its curves share does not make them alike.
    varying = matrix - matrix.mean(axis=-1, dtype=float, keepdims=True)
    for component in found.components:
        columns, slopes = varying[:, component.terms], varying[:, component.own]
        power = ((weights[component.terms].T[:, None] @ columns) ** 2).sum(axis=(1, 2))
        # What the solved parameters can make up for does not count.
        basis = np.linalg.qr(columns.swapaxes(1, 2)).Q
        across = ((slopes - slopes @ basis @ basis.swapaxes(1, 2)) ** 2).sum(axis=2)
        # The tail of a peak that lies outside the data turns fast, and is of no interest.
        size = (columns[:, 0] ** 2).sum(axis=1)
        seen = size > 1e-4 * np.quantile(size, 0.75)
        rates[component.own] = np.where(seen, np.sqrt(across.T / power), np.nan)
    return rates


def _path(places: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in order, and the angle that a curve has turned by at each."""
    order = np.argsort(places)
    places, rates = places[order], np.nan_to_num(rates[order], posinf=0)
    padded = np.pad(rates, 1, mode="edge")
    smooth = np.median([padded[:-2], rates, padded[2:]], axis=0)
    return places, np.append(0, np.cumsum(np.diff(places) * np.sqrt(smooth[1:] * smooth[:-1])))


def _warped(
    box: LaneBox,
    j: int,
    values: np.ndarray,
    places: np.ndarray,
    rates: np.ndarray,
    found: Terms,
    count: int,
) -> np.ndarray:
    """Most values of a parameter spread evenly in that angle, if its own value decides the rate.

    So a period is scanned evenly in frequency.
    """
    known = rates > 0
    ranks = [np.argsort(np.argsort(part[known])) for part in (places, rates)]
    if known.sum() < 16 or not abs(np.corrcoef(np.array(ranks, float))[0, 1]) > 0.9:
        return values
    ends = [values.min(), values.max()]
    nearest = [rates[known][abs(places[known] - end).argmin()] for end in ends]
    places, angles = _path(np.append(places[known], ends), np.append(rates[known], nearest))
    shares = (np.argsort(np.argsort(values)) + 0.5) / count
    even = np.interp(shares * angles[-1], angles, places)
    return np.where(np.arange(count) % 7 == 0, values, even)


def _periods(residuals: Callable, box: LaneBox, base: np.ndarray) -> np.ndarray:
    points = design.seam_points(box, base[:, None])[..., 0]
    found = residuals(points)
    mixture = np.random.RandomState(0).standard_normal(found.shape[1])
    return design.periods(box, (found * mixture).sum(axis=1)[:, None])[:, 0]
