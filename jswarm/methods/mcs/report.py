"""The parts of a search as entries of `Result.info`: all variables, and the user's sign."""

import numpy as np

from jswarm.methods.mcs.basket import Basket
from jswarm.methods.mcs.boxes import SubBox
from jswarm.methods.mcs.domain import Domain
from jswarm.methods.mcs.initial_list import InitialList

_BASKET_ROWS_IN_A_SWEEP = 10


def basket(source: Basket, domain: Domain, sign: float, fixed_size: bool) -> dict[str, np.ndarray]:
    """In the order found. At a fixed size, the best come first and NaN fills the rest."""
    points, values = source.contents()
    if not fixed_size:
        return {"x": domain.embed(points), "fun": sign * values}
    best = values.argsort(kind="stable")[:_BASKET_ROWS_IN_A_SWEEP]
    missing = (0, _BASKET_ROWS_IN_A_SWEEP - len(best))
    return {
        "x": np.pad(domain.embed(points[best]), (missing, (0, 0)), constant_values=np.nan),
        "fun": np.pad(sign * values[best], missing, constant_values=np.nan),
    }


def box(source: SubBox, domain: Domain) -> dict[str, np.ndarray]:
    lower, upper, _ = _corners([source], domain)
    return {"lower": lower[0], "upper": upper[0]}


def leaves(boxes: list[SubBox], domain: Domain, sign: float) -> dict[str, np.ndarray]:
    lower, upper, bases = _corners(boxes, domain)
    return {
        "lower": lower,
        "upper": upper,
        "x": domain.embed(bases),
        "fun": sign * np.array([box.fun for box in boxes]),
        "level": np.array([box.level for box in boxes], np.int32),
    }


def initial_list(initial: InitialList | None, domain: Domain) -> dict[str, np.ndarray]:
    """Until the list is known, a free variable has no values."""
    places, index = initial or ([[]] * domain.size, [0] * domain.size)
    first = domain.embed([np.full(domain.size, np.nan)])[0]
    table = np.full((len(first), max([1, *map(len, places)])), np.nan)
    table[:, 0] = first
    sizes, indices = np.ones(len(first), np.int32), np.zeros(len(first), np.int32)
    for variable, row, own in zip(domain.free, places, index, strict=True):
        table[variable, : len(row)], sizes[variable], indices[variable] = row, len(row), own
    return {"initial_list": table, "list_sizes": sizes, "initial_index": indices}


def _corners(boxes: list[SubBox], domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper bounds, and the free part of the base points."""
    shape = (len(boxes), domain.size)
    bases, opposites, splits = (
        np.fromiter((side[field] for box in boxes for side in box.sides), float).reshape(shape)
        for field in range(3)
    )
    lower = np.where(splits > 0, np.minimum(bases, opposites), domain.lower)
    upper = np.where(splits > 0, np.maximum(bases, opposites), domain.upper)
    return domain.embed_bounds(lower), domain.embed_bounds(upper), bases
