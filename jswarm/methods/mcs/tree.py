"""The global phase: which box is split, along which variable, and where."""

import math

from jswarm.methods.mcs import boxes, parabola
from jswarm.methods.mcs.boxes import Side, SubBox
from jswarm.methods.mcs.domain import replaced, subint
from jswarm.methods.mcs.initial_list import InitialList
from jswarm.methods.mcs.levels import Levels
from jswarm.methods.mcs.objective import Asking, CachedObjective

# In many variables most splits need only known values, so max_evals would hardly limit time and
# memory. A tree that outgrows this allowance pays for its splits, as the original always does.
_FREE_BOXES, _BOXES_AN_EVALUATION = 50_000, 6


class Tree:
    def __init__(self, objective: CachedObjective, top: int, legacy: bool = False) -> None:
        self._legacy = legacy
        self._objective, self._domain = objective, objective.domain
        self.levels = Levels(top, renumbers=legacy)
        corners = zip(self._domain.lower.tolist(), self._domain.upper.tolist(), strict=True)
        self.current = SubBox(tuple(Side(low, high, 0) for low, high in corners), math.inf, 1)
        self.boxes = 1
        self.list_splits = 0
        self._lists: list[list[float]] = []
        self._list_gains: list[float] = []
        self._by_variability: list[int] = []

    def leaves(self) -> list[SubBox]:
        planted = bool(self._by_variability)
        return [*self.levels] if planted else [*self.levels, self.current]

    def lowest_level(self) -> int:
        level = self.levels.next_above(0)
        return level if self._by_variability else min(level, self.current.level)

    def plant(self, initial: InitialList) -> Asking[None]:
        """Split the root along each variable in turn, going on with the box of the best point."""
        self._lists = initial.places
        start = yield from self._objective.at(initial.point())
        sides = tuple(Side(t, t, 0) for t in start.x.tolist())
        self.current = SubBox(sides, start.fun, 1)
        spreads = []
        for i, (places, own) in enumerate(zip(self._lists, initial.start, strict=True)):
            values, children = yield from self._split_by_list(self.current, i)
            gain = min(values) - values[own]
            self._list_gains.append(gain if math.isfinite(gain) else 0.0)
            spreads.append(_variability(places, values))
            best = own if values[own] == min(values) else values.index(min(values))
            self.current = _most_promising(children, i, places, values, best)
            self.current.level = min(self.current.level, self.levels.top - 1)
            if self._legacy:
                children.sort(key=lambda child: child is self.current)
            goes_on = i + 1 < len(self._lists)
            self._add([child for child in children if not (goes_on and child is self.current)])
            self.boxes += goes_on
        self._by_variability = sorted(range(len(spreads)), key=lambda i: -spreads[i])

    def consider(self, level: int) -> Asking[None]:
        """Split the best box of a level, or else raise it to the next."""
        box = self.current = self.levels.best(level)
        choice = None if level <= box.rank_level else self._choose(box)
        children = []
        if choice is not None:
            children = yield from self._split(box, *choice)
        self.levels.remove_best(level)
        if children:
            self._add(children)
        else:
            box.level = level + 1 if box.rank_level < math.inf else self.levels.top
            self.levels.add(box)

    def _choose(self, box: SubBox) -> tuple[int, float] | None:
        """The variable and the place for a split, by rank or by expected gain."""
        fewest = min(side.splits for side in box.sides)
        rank_level = 2 * len(box.sides) * (fewest + 1)
        if box.level > rank_level:
            i = next(i for i in self._by_variability if box.sides[i].splits == fewest)
            base, opposite, _, _ = box.sides[i]
            return i, base + 2 * (subint(base, opposite) - base) / 3
        forecasts = [
            side.forecast() if side.splits else (gain, side.base)
            for side, gain in zip(box.sides, self._list_gains, strict=True)
        ]
        i = min(range(len(forecasts)), key=lambda i: forecasts[i][0])
        gain, place = forecasts[i]
        if gain < 0 and box.fun + gain < self._objective.best.fun:
            return i, place
        # The best value only falls, so this box would never pass the test.
        box.rank_level = rank_level
        return None

    def _split(self, box: SubBox, i: int, place: float) -> Asking[list[SubBox]]:
        """The children. There are none if the side is too short, and it is not tried again."""
        side, place = box.sides[i], self._domain.rounded(place)
        if not side.splits:
            return (yield from self._split_by_list(box, i))[1]
        if not boxes.can_cut(side, place, self._domain):
            box.sides = box.child(i, Side(side.base, side.opposite, math.inf), box.fun, 0).sides
            return []
        (value,) = yield from self._values_along(box, i, [place])
        return boxes.cut_at(box, i, place, value, self._domain)

    def _split_by_list(self, box: SubBox, i: int) -> Asking[tuple[list[float], list[SubBox]]]:
        places = self._lists[i]
        own = places.index(box.sides[i].base)
        values = yield from self._values_along(box, i, places[:own] + places[own + 1 :])
        values.insert(own, box.fun)
        self.list_splits += 1
        return values, boxes.cut_by_list(box, i, places, values, self._domain)

    def _values_along(self, box: SubBox, i: int, places: list[float]) -> Asking[list[float]]:
        base, objective = box.base(), self._objective
        outgrown = self.boxes > _FREE_BOXES + _BOXES_AN_EVALUATION * objective.evaluations
        return objective.values([replaced(base, i, t) for t in places], afresh=outgrown)

    def _add(self, children: list[SubBox]) -> None:
        for child in children:
            self.boxes += child.level < self.levels.top
            self.levels.add(child)


def _variability(places: list[float], values: list[float]) -> float:
    """The range of the parabolas through each three consecutive points of a list."""
    reached = []
    for j in range(len(places) - 2):
        fit = parabola.through(places[j : j + 3], values[j : j + 3])
        for shape in (fit, fit.negated()):
            reached.append(values[j] + fit.change(shape.minimizer(places[j], places[j + 2])))
    return max(reached) - min(reached) if all(map(math.isfinite, reached)) else math.inf


def _most_promising(
    children: list[SubBox], i: int, places: list[float], values: list[float], best: int
) -> SubBox:
    """Of the children based at the best place, the one towards the local parabola's minimum."""
    sharing = [child for child in children if child.sides[i].base == places[best]]
    triple = parabola.triple_around(best, len(places))
    fit = parabola.through(places[triple], values[triple])
    left, right = sharing[0].sides[i].opposite, sharing[-1].sides[i].opposite
    return sharing[0 if fit.minimizer(left, right) < places[best] else -1]
