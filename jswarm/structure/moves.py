"""Leaving a minimum by one component: putting it elsewhere, or splitting a neighbour with it."""

from typing import NamedTuple

import numpy as np

from jswarm.runtime import batches
from jswarm.structure import placing
from jswarm.structure.dictionary import Dictionary
from jswarm.structure.placing import Placing
from jswarm.structure.sharing import Dictionaries

# A descent follows if the new curve explains so much more than it has in common with the old.
_MARGIN = 0.05
# A component is weak if the others could do without it at the cost of so many variances.
_WEAK = 1000
_SPIKY = 20  # four standard errors of the residuals' kurtosis, times the root of their number
# It overlaps the others if they can make all but this share of its curve. With no split for such a
# one, 12 of 2,048 fits of three Gaussians ended wrong, and with it 5.
_DISTINCT = 0.3


class ComponentMove(NamedTuple):
    """Each array has a last axis for the lanes."""

    component: np.ndarray
    round: np.ndarray  # how many times it has been moved from this minimum
    patterned: np.ndarray  # whether the minimum's residuals are unlike noise
    draws: np.ndarray  # see `placing.split`


def made(
    held: Dictionaries, found: Dictionary, lanes: Placing, move: ComponentMove
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lane's start, whether it is worth a descent, and whether it casts doubt on the minimum.

    The lanes of one problem all begin at its leader, so what they see there is found once.
    """
    _, first, owner = np.unique(lanes.slots, return_index=True, return_inverse=True)
    leaders, points = batches.take(lanes, first), held.weights.shape[1]
    matrix = held.terms_at(found, leaders.slots, leaders.x)
    x, (worth, doubts) = lanes.x.copy(), np.zeros((2, len(owner)), bool)
    for number in np.unique(move.component).tolist():
        part = np.flatnonzero(move.component == number)
        left = placing.leftover(held, found, number, leaders, matrix)
        share, kurtosis, distinct = batches.take(placing.standing(left), owner[part])
        doubts[part] = ~(share > _WEAK / (_WEAK + points)) | (kurtosis > 3 + _SPIKY / points**0.5)
        patterned, rounds = move.patterned[part], move.round[part]
        doubtful = doubts[part] | patterned
        # Overlapping components have minima that no move of a single one leaves. Two that each have
        # a place and a width, say, may also fit well with their roles swapped.
        swaps = (distinct < _DISTINCT) & (len(found.terms.components[number].own) > 1)
        splits = np.where(doubtful, (rounds > 0) & ((rounds % 3 > 0) | ~patterned), swaps)
        splits &= found.partners[number].any()
        worth[part] = doubtful | splits
        if len(some := part[splits]):
            own, draws = batches.take((lanes, move.draws), some)
            x[:, some] = placing.split(held, found, number, own, matrix[owner[some]], draws)
        if len(some := part[~splits]):
            own = batches.take(lanes, some)
            x[:, some], gain = placing.with_best_atom(
                held, found, number, own, left.of(owner[some])
            )
            worth[some] |= gain > (own.likeness + _MARGIN) * share[~splits]
    return x, worth, doubts
