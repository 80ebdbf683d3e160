"""Putting one component where it explains most of what the others leave."""

from typing import NamedTuple

import jax
import numpy as np

from jswarm.runtime.batches import Batch
from jswarm.structure import scoring
from jswarm.structure.dictionary import Dictionary
from jswarm.structure.sharing import Dictionaries
from jswarm.structure.terms import Component

_SPLIT = 0.6  # the angle by which the halves of a curve turn, at most about


class Placing(NamedTuple):
    """Each array has a last axis for the lanes."""

    slots: np.ndarray
    x: np.ndarray  # (d,), in the user's units
    placed: np.ndarray  # (components,), whether each is in the model yet
    low: np.ndarray
    high: np.ndarray
    likeness: np.ndarray  # see `scoring.Question` for these two
    subset: np.ndarray


class Leftover(NamedTuple):
    """What the other terms leave to one component. Lanes lie along the first axis."""

    target: np.ndarray  # (r,)
    old: np.ndarray  # (r,), the component's present curve
    weights: np.ndarray  # (r,)
    basis: np.ndarray  # (o, r), orthonormal, of what the others' parameters can add
    inverse: np.ndarray  # (o, o), which makes that of their columns
    along: np.ndarray  # (o,), the part of the data in that basis

    def of(self, lanes: np.ndarray) -> "Leftover":
        return Leftover(*(part[lanes] for part in self))


class Standing(NamedTuple):
    """How much a fit needs one of its components."""

    share: np.ndarray  # of what the others leave, that it explains
    kurtosis: np.ndarray  # of the residuals
    distinct: np.ndarray  # the share of its curve that the others cannot make


def leftover(
    held: Dictionaries, found: Dictionary, number: int, lanes: Placing, matrix: np.ndarray | None
) -> Leftover:
    """`matrix` holds the terms at the lanes' points, unless no component is placed yet."""
    slots, x, placed = lanes[:3]
    (linear, components, common, constant, _), d = found.terms, len(x)
    own, weights, origin = components[number], held.weights[slots], held.origins[slots]
    if matrix is None:
        matrix = np.zeros((len(slots), d + 1, origin.shape[1]), x.dtype)
        matrix[:, np.flatnonzero(constant)] = found.constants * weights[:, None]
        matrix[:, d] = origin
    present = np.ones((d + 1, len(slots)), bool)
    present[np.flatnonzero(common)] = ~_is_first(placed, number)
    for other, is_placed in zip(components, placed, strict=True):
        present[other.terms] = present[other.own] = is_placed
    present[own.terms] = False
    rows = _adjustable(found, number)
    others = matrix[:, rows]
    if not present[rows].all():
        others = others * present[rows].T[..., None]
    target = -np.where(present[d, :, None], matrix[:, d], origin)
    old = _curve(own, x * linear[:, None], matrix, origin)
    if held.objective.has_loss and placed.all():
        loss = held.objective.select(slots).loss_weights(x)[:, found.kept]
        target, old, weights = target * loss, old * loss, weights * loss
        others = others * loss[:, None]

    basis, inverse = orthonormal(others)
    along = (basis @ target[..., None])[..., 0]
    return Leftover(target - (along[:, None] @ basis)[:, 0], old, weights, basis, inverse, along)


def standing(left: Leftover) -> Standing:
    target, old, weights, basis = left[:4]
    rest = old - ((basis @ old[..., None]).swapaxes(1, 2) @ basis)[:, 0]
    distinct = (_length(rest) / _length(old))[:, 0] ** 2
    rest /= _length(rest)
    part = (rest * target).sum(axis=1, keepdims=True)
    squares = (target - part * rest) ** 2
    kurtosis = (weights != 0).sum(axis=1) * (_length(squares)[:, 0] / squares.sum(axis=1)) ** 2
    return Standing((part / _length(target))[:, 0] ** 2, kurtosis, distinct)


def with_best_atom(
    held: Dictionaries, found: Dictionary, number: int, lanes: Placing, left: Leftover
) -> tuple[np.ndarray, np.ndarray]:
    """The points with the component's best curve, and the share of the target that it explains."""
    slots, x, placed, low, high = lanes[:5]
    target, old, weights, basis, inverse, along = left
    (linear, components, common, _, phases), d = found.terms, len(x)
    own, rows = components[number], _adjustable(found, number)
    size, heaviest = _length(target), abs(weights).max(axis=1, keepdims=True)
    weights = weights / heaviest
    sides, phases = np.ones((2, d + 1, len(slots))), [p for p in phases if p.place in own.terms]
    sides[:, :d] = low, high
    for index, amplitude, _ in phases:
        sides[:, index] = sides[:, amplitude] = abs(sides[:, amplitude]).max(axis=0) * [[-1], [1]]
    limits = sides[:, own.terms].transpose(2, 0, 1)
    unit = found.atoms[number].unit * heaviest / size
    question = scoring.Question(
        target=target / size * weights,
        others=basis * weights[:, None],
        old=old / _length(old) * weights,
        weights=weights * weights,
        limits=np.clip(limits * unit[:, None], -1e20, 1e20),
        likeness=lanes.likeness,
        subset=None,
    )
    question = jax.tree.map(np.float32, question)._replace(subset=lanes.subset.T)
    answer = scoring.best_atoms(found.atoms[number], question, alone=held.is_own(slots[0]))

    moved, chosen = x.copy(), found.points[:, answer.atom]
    coefficients = answer.coefficients / unit
    solved = ((along - size * answer.overlaps)[:, None] @ inverse)[:, 0].T
    moved[rows] = solved + x[rows] * ~linear[rows, None]
    moved[own.terms[own.terms < d]] = coefficients.T[own.terms < d]
    moved[own.own] = chosen[own.own]
    for index, amplitude, turn in phases:
        sign = np.where(high[amplitude] > 0, 1, -1)
        polar = sign * (moved[amplitude] + 1j * moved[index])
        moved[amplitude], moved[index] = (
            sign * abs(polar),
            chosen[index] + np.angle(polar) * turn / (2 * np.pi),
        )
    moved[common] = np.where(_is_first(placed, number), chosen[common], moved[common])
    moved = np.where(
        (found.period > 0)[:, None], low + (moved - low) % found.period[:, None], moved
    )
    return np.clip(np.where(np.isfinite(moved), moved, x), low, high), answer.gain


def _adjustable(found: Dictionary, number: int) -> np.ndarray:
    """The other components may still shift, or the error of a coarse one would draw this."""
    adjustable = np.append(found.terms.linear | found.terms.common, False)
    for index, each in enumerate(found.terms.components):
        adjustable[each.own] = adjustable[each.terms] = index != number
    return np.flatnonzero(adjustable[:-1])


def _is_first(placed: np.ndarray, number: int) -> Batch:
    return ~np.delete(placed, number, axis=0).any(axis=0)


def split(
    held: Dictionaries,
    found: Dictionary,
    number: int,
    lanes: Placing,
    matrix: np.ndarray,
    draws: np.ndarray,
) -> np.ndarray:
    """The points with this component and a partner on either side of where the partner was.

    The partner is the one that acts where this component, or the misfit, is largest. `draws` are
    (d + components + 1, lanes) uniform numbers.
    """
    x, components, d = lanes.x.copy(), found.terms.components, len(lanes.x)
    origin = held.origins[lanes.slots]
    residuals = matrix[:, d] + ((x.T * found.terms.linear)[:, None] @ matrix[:, :d])[:, 0]

    def profile(rows: np.ndarray) -> np.ndarray:
        return sum((row / _length(row)) ** 2 for row in rows.swapaxes(0, 1)) / rows.shape[1]

    where = profile(matrix[:, components[number].own]) + profile(residuals[:, None])
    others = np.flatnonzero(found.partners[number])
    overlaps = [(profile(matrix[:, components[each].own]) * where).sum(axis=1) for each in others]
    partner = others[(overlaps * (0.5 + draws[d + others])).argmax(axis=0)]
    for each in np.unique(partner):
        some, mine, its = np.flatnonzero(partner == each), components[number], components[each]
        curve = _curve(its, x[:, some] * found.terms.linear[:, None], matrix[some], origin[some])
        reach = _length(curve - curve.mean(axis=1, keepdims=True))[:, 0]
        for i, j in zip(mine.own, its.own, strict=False):
            step = np.minimum(reach / _length(matrix[some, j])[:, 0], abs(x[j, some]))
            step *= _SPLIT * (0.3 + draws[-1, some]) * (2 * draws[j, some] - 1)
            x[i, some], x[j, some] = x[j, some] + step, x[j, some] - step
        for i, j in zip(mine.terms[mine.terms < d], its.terms[its.terms < d], strict=False):
            x[i, some] = x[j, some] = x[j, some] / (1 + found.terms.linear[j])
    return np.clip(x, lanes.low, lanes.high)


def exchanged(found: Dictionary, pair: tuple[int, int], lanes: Placing) -> np.ndarray:
    """The points with the two components in each other's places."""
    x, (first, second) = lanes.x.copy(), (found.terms.components[each] for each in pair)
    for one, other in zip(first, second, strict=True):
        for i, j in zip(one[one < len(x)], other[other < len(x)], strict=False):
            x[[i, j]] = x[[j, i]]
    return np.clip(x, lanes.low, lanes.high)


def orthonormal(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each lane, a basis of its (o, r) rows, and the (o, o) matrix that makes it of them."""
    gram = np.nan_to_num((rows @ rows.swapaxes(1, 2)).astype(float), posinf=0, neginf=0)
    diagonal = gram.diagonal(axis1=1, axis2=2)
    unit = np.where(diagonal > 0, diagonal**-0.5, 0)
    ridge = max(1e3 * len(gram.T) * np.finfo(rows.dtype).eps, 1e-6)
    identity = np.eye(gram.shape[1], dtype=bool)
    scaled = np.where(identity, 1 + ridge, np.clip(gram * unit[:, None] * unit[..., None], -1, 1))
    inverse = np.linalg.inv(np.linalg.cholesky(scaled)) * unit[:, None]
    return inverse @ rows, inverse


def _curve(own: Component, x: np.ndarray, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
    parts = (
        x[t, :, None] * matrix[:, t] if t < len(x) else matrix[:, t] - origin for t in own.terms
    )
    return sum(parts, np.zeros_like(origin))


def _length(vectors: np.ndarray) -> np.ndarray:
    length = np.sqrt(np.einsum("pr,pr->p", vectors, vectors))[:, None]
    return np.where(length > 0, length, 1)
