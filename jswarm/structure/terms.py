"""Finding a model's linear parameters and components, from its Jacobian at a few points.

The residuals are then a sum of terms: a column for each linear parameter, times that parameter, and
a remainder. Structure only steers the search, so a test at a few points is enough.
"""

from typing import NamedTuple, Protocol

import numpy as np

_BASES = 3
_TURNS = 2 * np.pi, 360, 1  # in radians, degrees and cycles


class Linearize(Protocol):
    def __call__(self, x: np.ndarray, /, columns: np.ndarray | bool = True) -> np.ndarray:
        """The (n, d + 1, r) derivatives and residuals at (d, n) points.

        The derivatives by parameters that `columns` leaves out may be 0.
        """


class Component(NamedTuple):
    """Terms that some parameters change, and no other term: a peak, a decay, a tone."""

    terms: np.ndarray  # linear parameters, their phases, and d for the remainder
    own: np.ndarray  # those parameters


class PhaseParameter(NamedTuple):
    """A parameter that turns one term as a sinusoid. The two are solved for together."""

    place: int
    amplitude: int
    turn: float


class Terms(NamedTuple):
    linear: np.ndarray  # (d,), a largest set of parameters in which the model is jointly linear
    components: list[Component]
    common: np.ndarray  # (d,), the other free parameters, which no one component owns
    constant: np.ndarray  # (d,), the linear parameters whose columns never change
    phases: list[PhaseParameter]


def terms_of(matrix: np.ndarray, x: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The matrix with the remainder in place of the residuals. It is changed in place."""
    for index in np.flatnonzero(linear):
        matrix[:, -1] -= x[index, :, None] * matrix[:, index]
    return matrix


def find(
    linearize: Linearize,
    pilot: np.ndarray,
    matrix: np.ndarray,
    widths: np.ndarray,
    tolerance: float,
) -> Terms:
    """`matrix` is what the (d, n) `pilot` points give, and `widths` are those of the ranges.

    A column that changes by no more than a share `tolerance` stays the same.
    """
    d, free = len(pilot), widths > 0
    # Where a peak lies outside the data, say, everything seems linear.
    sizes = abs(matrix).max(axis=2)
    alive = (sizes > 1e-6 * np.median(np.nan_to_num(sizes, posinf=0), axis=0)).sum(axis=1)
    order = np.argsort(-alive * np.isfinite(sizes).all(axis=1), kind="stable")
    bases, others = pilot[:, order[:_BASES]], pilot[:, order[_BASES : 2 * _BASES]]
    points = np.where(np.eye(d, dtype=bool)[:, None], others[:, :, None], bases[:, :, None])
    moved = linearize(points.reshape(d, -1)).reshape(_BASES, d, d + 1, -1)
    still = matrix[order[:_BASES], None]

    def changes(after: np.ndarray, before: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (abs(after - before).max(axis=-1) > tolerance * size).any(axis=0)

    size = np.maximum(abs(moved).max(axis=-1), abs(still).max(axis=-1))
    depends = changes(moved, still, size) & free[:, None]  # [parameter, term]
    linear = _jointly_linear(depends[:, :d], free & (size[..., :d] > 0).any(axis=(0, 1)))
    parts = size[..., d] + (size[..., :d] * abs(points.transpose(1, 2, 0)) * linear).sum(axis=-1)
    after = terms_of(moved.reshape(-1, *matrix.shape[1:]).copy(), points.reshape(d, -1), linear)
    before = terms_of(still[:, 0].copy(), bases, linear)
    depends[:, d] = changes(after[:, d].reshape(_BASES, d, -1), before[:, None, d], parts)
    depends &= np.append(linear, True) & (free & ~linear)[:, None]
    constant = linear & ~depends[:, :d].any(axis=0)

    def turns(j: int, i: int, turn: float) -> bool:
        rate = 2 * np.pi / turn
        angle, slope = rate * (others[j] - bases[j])[:, None], still[:, 0, j] / bases[i, :, None]
        turned = still[:, 0, i] * np.cos(angle) + slope / rate * np.sin(angle)
        return widths[j] > 0.99 * turn and not changes(moved[:, j, i], turned, 1e3 * size[:, j, i])

    single = np.argwhere(depends[:, :d] & (depends.sum(axis=1) == 1)[:, None]).tolist()
    phases = {
        i: PhaseParameter(j, i, turn) for j, i in single for turn in _TURNS if turns(j, i, turn)
    }
    components, taken = _components(depends), [phase.place for phase in phases.values()]
    owned = np.isin(np.arange(d), [index for each in components for index in each.own])
    for place, (its_terms, own) in enumerate(components):
        solved = np.isin(own, taken)
        components[place] = Component(np.append(its_terms, own[solved]), own[~solved])
    return Terms(linear, components, free & ~linear & ~owned, constant, list(phases.values()))


def _jointly_linear(depends: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """In a * b * f(t) only one of a and b. Those with the fewest such partners go first."""
    coupled = depends | depends.T
    candidates = candidates & ~coupled.diagonal()
    linear = np.zeros_like(candidates)
    for index in np.argsort((coupled & candidates).sum(axis=1), kind="stable"):
        linear[index] = candidates[index] and not (coupled[index] & linear).any()
    return linear


def _components(depends: np.ndarray) -> list[Component]:
    """The smallest sets of terms that parameters change, as far as they do not overlap."""
    taken, found = np.zeros(depends.shape[1], bool), []
    for row in sorted(depends, key=np.count_nonzero):
        if row.any() and not (row & taken).any():
            taken |= row
            found.append(
                Component(np.flatnonzero(row), np.flatnonzero((depends == row).all(axis=1)))
            )
    if len(found) == 1:
        return [Component(np.flatnonzero(depends.any(axis=0)), np.flatnonzero(depends.any(axis=1)))]
    return found
