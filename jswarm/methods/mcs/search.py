"""One whole search: initialization, then sweeps through the levels until it is time to stop."""

import functools
import math
from typing import Any, Literal

import jax
import numpy as np

from jswarm.algorithm.coroutine import Detail, Requests
from jswarm.core import units
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.status import Status
from jswarm.methods.mcs import initial_list, report
from jswarm.methods.mcs.basket import Basket, LocalSearch
from jswarm.methods.mcs.domain import Domain
from jswarm.methods.mcs.initial_list import InitialList
from jswarm.methods.mcs.local_search import local_search
from jswarm.methods.mcs.objective import Asking, CachedObjective, Point, lowest
from jswarm.methods.mcs.settings import Settings, list_fault
from jswarm.methods.mcs.tree import Tree

LocalKind = Literal["quadratic", "minimizer"] | None


class MultilevelSearch:
    """The coroutine of MCS. `initialization` is a list's name, or None for the user's own.

    A run resumed from the first release keeps its `legacy` rules, for ties between boxes and for
    the first step of a local search, so that every saved value is still of use.
    """

    def __init__(
        self,
        problem: ProblemData[Settings],
        spec: ProblemSpec,
        initialization: str | None,
        local: LocalKind,
        legacy: bool,
    ) -> None:
        self._legacy = legacy
        self._problem, self._initialization, self._local = problem, initialization, local
        self._dtype, self._spec = spec.dtype, spec
        self._settings = problem.options
        self._domain = Domain(
            problem.lower, problem.upper, self._dtype, float(self._settings.infinite_bound)
        )
        self._objective = CachedObjective(self._domain)
        self._tree = Tree(self._objective, int(self._settings.max_level), legacy)
        self._basket = Basket(self._objective)
        self._initial: InitialList | None = None
        self._sweeps = 0

    def requests(self) -> Requests:
        search, reply = self._search(), None
        while True:
            # Huge values may overflow in a fit, which is then dropped. The user's function runs
            # between requests, and keeps its own warnings.
            with np.errstate(all="ignore"):
                try:
                    request = search.send(reply)
                except StopIteration as end:
                    return end.value
            reply = yield request

    def info(self, detail: Detail) -> dict[str, Any]:
        tree, basket, domain = self._tree, self._basket, self._domain
        counters = {
            "boxes": tree.boxes,
            "local_evals": basket.local_evals,
            "local_starts": basket.starts,
            "sweeps": self._sweeps,
            "list_splits": tree.list_splits,
            "lowest_level": tree.lowest_level(),
        }
        info: dict[str, Any] = {name: np.int32(count) for name, count in counters.items()}
        if detail == "counters":
            return info
        sign = float(self._problem.sign)
        info["basket"] = report.basket(basket, domain, sign, fixed_size=detail == "memories")
        info["box"] = report.box(tree.current, domain)
        if detail != "memories":
            info |= report.initial_list(self._initial, domain)
        if detail == "everything":
            info["leaves"] = report.leaves(tree.leaves(), domain, sign)
        outward = functools.partial(units.outward, self._spec, self._problem)
        for part in filter(None, map(info.get, ("basket", "box", "leaves"))):
            part |= {name: outward(part[name]) for name in ("x", "lower", "upper") if name in part}
        if "initial_list" in info:
            info["initial_list"] = outward(info["initial_list"].T).T
        info["basket"]["x"] = self._spec.layout.unflatten(info["basket"]["x"])
        return jax.tree.map(lambda a: a.astype(self._dtype) if a.dtype == float else a, info)

    def _search(self) -> Requests:
        domain = self._domain
        if not self._input_is_valid():
            return Status.INVALID_INPUT
        if not domain.size:
            yield domain.embed([domain.lower])
            return Status.ALL_FIXED
        if (domain.lower == domain.upper).any():
            return Status.NO_INITIAL_LIST
        initial = self._initial = yield from self._initial_list()
        if not initial.is_finite(domain):
            return Status.NO_INITIAL_LIST
        if min(map(len, initial.places)) < 3:
            yield from self._objective.at(initial.point())
            return Status.NO_PROGRESS
        yield from self._tree.plant(initial)
        return (yield from self._sweep_until_done())

    def _sweep_until_done(self) -> Requests:
        tree, levels, objective = self._tree, self._tree.levels, self._objective
        search = self._local_search()
        static = 0
        while (level := levels.next_above(0)) < levels.top:
            if static >= self._static_limit():
                return Status.NO_IMPROVEMENT
            self._sweeps += 1
            before = objective.best.fun
            while level < levels.top:
                yield from tree.consider(level)
                level = levels.next_above(level)
                if level == levels.top:
                    yield from self._basket.offer(levels.take_candidates(), search)
                yield None
            static = 0 if objective.best.fun < before else static + 1
        return Status.FULLY_DIVIDED

    def _static_limit(self) -> float:
        if self._settings.max_static_sweeps:
            return int(self._settings.max_static_sweeps)
        # A target is no reason to go on with a function that has only ever failed.
        aiming = self._problem.target > -math.inf and self._objective.best.fun < math.inf
        return math.inf if aiming else 3 * self._domain.size

    def _local_search(self) -> LocalSearch | None:
        if self._local != "quadratic":
            return self._objective.descend if self._local else None
        reference = self._objective.best.fun
        return functools.partial(
            local_search,
            self._objective,
            iterations=int(self._settings.local_iterations),
            tolerance=float(self._settings.local_tolerance),
            reference=reference if reference < math.inf else -math.inf,
            legacy=self._legacy,
        )

    def _initial_list(self) -> Asking[InitialList]:
        domain, name = self._domain, self._initialization
        starts = list(np.asarray(self._problem.starts, float).T[:, domain.free])
        if name == "line-search":
            start = yield from self._best_of(starts or [domain.nearest_origin])
            return (yield from initial_list.by_line_searches(self._objective, start))
        if name == "random":
            largest = int(self._settings.max_list_size)
            points = initial_list.random_points(domain, np.asarray(self._problem.key), largest)
            initial, starts = initial_list.from_rows(list(points.T), domain), starts or list(points)
        elif name is None:
            initial = initial_list.from_rows(self._given_rows(), domain)
        else:
            initial = initial_list.simple(domain, on_boundary=name == "boundary")
        if not starts or not initial.is_finite(domain):
            return initial
        return initial.including((yield from self._best_of(starts)).x, domain)

    def _best_of(self, points: list[np.ndarray]) -> Asking[Point]:
        points = [self._domain.admit(x) for x in points]
        return lowest(*map(Point, points, (yield from self._objective.values(points))))

    def _given_rows(self) -> list[np.ndarray]:
        table = np.asarray(self._settings.given_list)[self._domain.free]
        return [row[~np.isnan(row)] for row in table]

    def _input_is_valid(self) -> bool:
        """The checks that a sweep's traced numbers have escaped."""
        problem, domain = self._problem, self._domain
        if self._initialization is None:
            bounds = (np.asarray(side)[domain.free] for side in (problem.lower, problem.upper))
            if any(map(list_fault, self._given_rows(), *bounds)):
                return False
        return bool(self._settings.max_level >= domain.size + 3)
