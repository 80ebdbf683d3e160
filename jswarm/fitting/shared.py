"""Fits with `Shared` parameters: the global search of those, and of each data set's own ones.

A sample of the data sets is fitted with nothing shared. Its solutions and a design are the
candidates for the shared values, and the best of them descend. From each minimum that may be the
best, searches of all data sets with those values held take turns with joint descents, until neither
gains.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.core.box import Box
from jswarm.core.each import Each
from jswarm.core.ranges import Log, Shared
from jswarm.core.result import Result
from jswarm.evaluation.evaluator import Evaluator
from jswarm.fitting import alternatives, conclusion, twins, uncertainty
from jswarm.fitting.alternatives import Candidates, Symmetries, Witness
from jswarm.fitting.conclusion import Diagnostics
from jswarm.fitting.curves import TracedCurves
from jswarm.fitting.data import leading_rows, rows_of
from jswarm.fitting.joint import Minimum, Together
from jswarm.fitting.probes import Probes
from jswarm.fitting.task import FitProblem, refuse
from jswarm.methods.auto.descents import design
from jswarm.runtime.tracers import is_staging, is_traced

_SAMPLE, _STRONGEST = 25, 9
_DESIGN, _DESCENTS = 128, 6
_HOST_DESIGN, _HOST_DESCENTS = 16, 3  # for a model that runs as Python
_SCREENING_STEPS = 8
# The sample's minima go on to all the data if they are within so many variances of its best.
_FINALISTS, _FINAL_MARGIN = 3, 30
_MOST_TURNS = 6
_ROWS_AT_ONCE = 2**10

KeyPath = tuple[Any, ...]


def unwrapped(bounds: Any, path: KeyPath = ()) -> tuple[Any, list[KeyPath]]:
    """The bounds with each `Shared` replaced by its range, and the keys that lead to those."""
    if isinstance(bounds, Shared):
        if not path:
            raise TypeError("Shared marks one parameter, as in {'rate': Shared((0, 1)), ...}")
        return bounds.range, [path]
    if not (isinstance(bounds, Mapping) or (isinstance(bounds, list | tuple) and not path)):
        return bounds, []
    items = bounds.items() if isinstance(bounds, Mapping) else enumerate(bounds)
    found = {key: unwrapped(entry, (*path, key)) for key, entry in items}
    if not (paths := [each for _, own in found.values() for each in own]):
        return bounds, []
    plain = {key: entry for key, (entry, _) in found.items()}
    return plain if isinstance(bounds, Mapping) else list(plain.values()), paths


def _pinned(bounds: Any, path: KeyPath, x: Any) -> Any:
    """The bounds with the parameter at this path held at its value in x."""
    if path:
        changed = dict(bounds) if isinstance(bounds, Mapping) else list(bounds)
        changed[path[0]] = _pinned(bounds[path[0]], path[1:], x[path[0]])
        return changed
    if isinstance(bounds, Mapping):
        return {key: _pinned(entry, (), x[key]) for key, entry in bounds.items()}
    return type(bounds)(x, x) if isinstance(bounds, Log | Box) else (x, x)


class _JointFit(NamedTuple):
    together: Together
    minimum: Minimum
    result: Result  # of the last search
    met: list[Candidates]


def fit_together(task: FitProblem, paths: list[KeyPath]) -> Result:
    refuse(task.options, ("checkpoint", "max_evals", "target"), "Shared, which searches repeatedly")
    if is_staging() or is_traced(rows_of((task.data, task.bounds, task.options), ...)):
        raise TypeError(
            "Shared needs Python between its searches, which jit, vmap and grad rule out; call "
            "curve_fit outside them"
        )
    if task.space.integers:
        raise ValueError(
            "Shared needs a joint descent, in which an integer or a Choice cannot take part; fix "
            f"{task.space.layout.label(task.space.integers[0])}, and fit once for each value"
        )
    try:
        with np.errstate(all="ignore"):
            return _SharedFit(task, paths).result()
    except BaseException as error:
        # That of one search among several is no fit of the user's problem.
        vars(error).pop("result", None)
        raise


class _SharedFit:
    def __init__(self, task: FitProblem, paths: list[KeyPath]) -> None:
        self._task, self._paths, layout = task, paths, task.space.layout
        places = layout.unflatten(np.arange(layout.size))
        self._shared, self._count = np.zeros(layout.size, bool), len(task.data.y.values)
        for path in paths:
            entry = places
            for key in path:
                entry = entry[key]
            self._shared[np.concatenate([np.ravel(a) for a in jax.tree.leaves(entry)])] = True
        self._starts = task.starts()
        self._symmetries: Symmetries | None = None
        self._spent: dict[str, Any] = {
            name: np.zeros(self._count, np.int32) for name in ("nfev", "njev", "n_failed")
        }

    def result(self) -> Result:
        task, sound = self._task, self._sound()
        if not len(sound):
            return conclusion.fit_separately(task)
        if task.is_local and self._starts is not None:
            finalists = [np.median(self._starts[sound], axis=0)]
        else:
            finalists = self._finalists(sound)
        outcomes = [outcome for x in finalists if (outcome := self._completed(x))]
        if not outcomes:
            raise ValueError(
                "the model has no finite value at the shared parameters that were tried, for any "
                "data set; check it, and narrow the bounds to where it is defined"
            )
        most = max(len(each.together.fits) for each in outcomes)
        outcomes = [each for each in outcomes if len(each.together.fits) == most]
        return self._concluded(outcomes)

    def _sound(self) -> np.ndarray:
        """The data sets that have points and no value that rules a fit out, by rising signal."""
        found, signals = [], []
        for fits in np.array_split(np.arange(self._count), -(-self._count // _ROWS_AT_ONCE)):
            data = leading_rows(self._task.data, fits)
            used, wrong = data.used(), np.isinf(data.y)
            wrong |= data.y < 0 if self._task.fitting.model.loss == "poisson" else False
            wrong |= False if data.sigma is None else data.sigma <= 0
            sound = used.any(axis=1) & ~(used & wrong).any(axis=1)
            y = np.where(used, data.y / (1.0 if data.sigma is None else data.sigma), 0)[sound]
            found.append(fits[sound])
            signals.append(y.var(axis=1))
        return np.concatenate(found)[np.argsort(np.concatenate(signals), kind="stable")]

    def _searched(
        self, task: FitProblem, fits: np.ndarray, witness: Witness | None = None
    ) -> tuple[Result, np.ndarray, np.ndarray, Symmetries | None]:
        """A search of these fits, and its flat x and values. The first also probes the model."""

        def finish(evaluator: Evaluator, result: Result) -> Result:
            whole, solved = self._task, fits[np.isfinite(result.fun)]
            if self._symmetries is None and len(solved):
                blank = np.zeros((self._count, len(self._shared)), whole.fitting.dtype)
                misfit = whole.misfit(whole.curves(evaluator), whole.solutions(blank, blank[:, 0]))
                self._symmetries = whole.symmetries(misfit, solved, self._shared)
            return result

        result = task.search(finish, witness)
        for name, spent in self._spent.items():
            spent[fits] += getattr(result, name)
        return result, *task.flat(result), self._symmetries

    def _finalists(self, sound: np.ndarray) -> list[np.ndarray]:
        """Points whose shared values may be the best."""
        # Most data sets may be blank, so the strongest are among the sample.
        spread = np.linspace(0, len(sound) - 1, _SAMPLE - _STRONGEST).round().astype(int)
        fits = np.union1d(sound[spread], sound[-_STRONGEST:])
        _, x, fun, symmetries = self._searched(self._task.some(fits), fits)
        if symmetries is None:
            return []
        solved, misfit, shared = np.isfinite(fun), symmetries.misfit, self._shared
        apart = dataclasses.replace(symmetries, shared=shared & False)
        fits, x, _ = apart.relabelled(Candidates(fits[solved], x[solved], fun[solved]))
        together, traced = Together(misfit, fits, shared), isinstance(misfit.curves, TracedCurves)
        size, descents = (_DESIGN, _DESCENTS) if traced else (_HOST_DESIGN, _HOST_DESCENTS)
        shares = np.full((size, len(shared)), 0.5)
        shares[:, shared] = (
            design.shares(int(shared.sum()), size, 1, np.dtype(float)).places[..., 0].T
        )
        given = x[:0] if self._starts is None else self._starts[fits[:1]]
        values = np.concatenate(
            [x, [np.median(x, axis=0)], given, Probes(misfit, fits).points(shares)]
        )
        starts = np.where(shared, values[:, None], x).astype(x.dtype)
        screened = together.with_own(starts, False, _SCREENING_STEPS)
        totals = screened.fun.sum(axis=1)
        # Separate fits agree with each other, so the design has descents of its own.
        groups = np.split(np.arange(len(totals)), [len(totals) - size])
        chosen = np.concatenate(
            [g[np.argsort(totals[g], kind="stable")[:descents]] for g in groups]
        )
        minima = sorted(together.descended(screened.x[chosen]), key=lambda each: each.fun.sum())
        if not np.isfinite(least := minima[0].fun.sum()):
            return [np.median(x, axis=0)]
        for move in symmetries.moves:
            if move.moved[shared].any() and (shared[move.source] == shared).all():
                for rows, moved in twins.starts_from(misfit, move, fits, minima[0].x):
                    minima += together.descended(moved[None]) if len(rows) == len(fits) else []
        limit = (
            least + _FINAL_MARGIN * together.variance(minima[0].fun) + together.slack(minima[0].fun)
        )
        kept: list[Minimum] = []
        for each in sorted(minima, key=lambda each: each.fun.sum()):
            if each.fun.sum() <= limit and all(
                self._differences(together, k, each).any() for k in kept
            ):
                kept.append(each)
        return [each.x[0] for each in kept[:_FINALISTS]]

    def _completed(self, point: np.ndarray) -> _JointFit | None:
        """The minimum of all the data sets, from the shared values of this point."""
        task, layout, outcome = self._task, self._task.space.layout, None
        for _ in range(1 if task.is_local else _MOST_TURNS):
            bounds, options, witness = task.bounds, dict(task.options), Witness(layout)
            for path in self._paths:
                bounds = _pinned(bounds, path, layout.unflatten(point))
            if self._starts is not None:
                starts = layout.unflatten(np.where(self._shared, point, self._starts))
                options["x0"] = jax.tree.map(Each, starts)
            pinned = dataclasses.replace(task, bounds=bounds, options=options)
            result, x, fun, symmetries = self._searched(
                pinned, np.arange(self._count), None if task.is_local else witness
            )
            if outcome:
                fits, (old, values, _) = outcome.together.fits, outcome.minimum
                stands = ~(fun[fits] < values - outcome.together.misfit.slack(fits, values))
                if stands.all() and np.isfinite(fun).sum() <= len(fits):
                    return outcome._replace(met=witness.seen)
                x, fun = x.copy(), fun.copy()
                x[fits[stands]], fun[fits[stands]] = old[stands], values[stands]
            if symmetries is None or not len(fits := np.flatnonzero(np.isfinite(fun))):
                break
            together = Together(symmetries.misfit, fits, self._shared)
            outcome = _JointFit(together, together.descended(x[fits][None])[0], result, [])
            point = outcome.minimum.x[0]
        return outcome

    def _labelled(self, together: Together, minimum: Minimum) -> Minimum:
        assert self._symmetries is not None
        _, x, fun = self._symmetries.relabelled(Candidates(together.fits, *minimum[:2]))
        if not (x[:, self._shared] == x[0, self._shared]).all() or (x == minimum.x).all():
            return minimum
        return Minimum(x, fun, together.with_own(x[None], False, 1).gram[0])

    def _differences(self, together: Together, best: Minimum, other: Minimum) -> np.ndarray:
        """(1, d): the shared parameters in which the other is another solution."""
        assert self._symmetries is not None
        best, other = self._labelled(together, best), self._labelled(together, other)
        misfit, first, shared = together.misfit, together.fits[:1], self._shared
        varied, variance = misfit.varied(first), np.array([together.variance(best.fun)])
        stderr = alternatives.rough_errors(
            misfit.gram(first, best.x[:1]), varied & ~shared, variance
        )
        stderr[:, shared] = alternatives.rough_errors(best.gram[None], varied[:, shared], variance)
        return self._symmetries.differences(first, best.x[:1], stderr, other.x[:1]) & shared

    def _chosen(self, together: Together, minima: list[Minimum]) -> tuple[int, Minimum | None]:
        """Which of the minima is returned, and the best other one that is about as good."""
        assert self._symmetries is not None
        order = sorted(range(len(minima)), key=lambda i: minima[i].fun.sum())
        chosen, least = order[0], minima[order[0]].fun
        tie = least.sum() + together.slack(least)
        for i in order[1:]:
            best, other = minima[chosen], minima[i]
            differs = self._differences(together, best, other)
            prefers = self._symmetries.prefers(together.fits[:1], best.x[:1], other.x[:1], differs)
            chosen = i if other.fun.sum() <= tie and differs.any() and prefers[0] else chosen
        limit = tie + alternatives.MARGIN * together.variance(least)
        others = (minima[i] for i in order if minima[i].fun.sum() <= limit)
        distinct = (m for m in others if self._differences(together, minima[chosen], m).any())
        return chosen, next(distinct, None)

    def _concluded(self, outcomes: list[_JointFit]) -> Result:
        assert self._symmetries is not None
        task, together, ends = self._task, outcomes[0].together, None
        fits, misfit, level = together.fits, together.misfit, task.fitting.level
        outcomes = [each for each in outcomes if (each.together.fits == fits).all()]
        for _ in range(conclusion.MOST_RESTARTS):
            minima = [self._labelled(together, each.minimum) for each in outcomes]
            chosen, other = self._chosen(together, minima)
            best, others = self._own_choices(together, minima[chosen], outcomes[chosen].met)
            ends, start = together.profiled(best, level) if level else (None, None)
            if start is None:
                break
            found = together.descended(start[None])[0]
            if not found.fun.sum() < best.fun.sum() - together.slack(best.fun):
                break
            outcomes, ends = [*outcomes, outcomes[chosen]._replace(minimum=found, met=[])], None
        result = dataclasses.replace(outcomes[chosen].result, **self._spent)
        x, fun = (part.copy() for part in task.flat(result))
        x[fits], fun[fits] = best.x, best.fun
        solutions, findings = misfit.solutions(x, fun), Diagnostics.none(task, x)
        findings.note(others if other is None else Candidates(fits, other.x, other.fun))
        if findings.ends is not None and ends is not None:
            findings.ends[:, fits] = ends
        errors = uncertainty.errors(
            *(misfit.conventions, misfit.scale, misfit.curves, solutions, task.data),
            together.others(solutions),
        )
        return conclusion.report(task, result, solutions, errors, findings)

    def _own_choices(
        self, together: Together, minimum: Minimum, met: list[Candidates]
    ) -> tuple[Minimum, Candidates]:
        """Each data set's choice among its own minima at the shared values, and its alternative."""
        assert self._symmetries is not None
        misfit = together.misfit
        held = dataclasses.replace(misfit, bounds=misfit.bounds.holding(self._shared, minimum.x[0]))
        symmetries = dataclasses.replace(self._symmetries, misfit=held)
        best, others = alternatives.resolved(
            symmetries, Candidates(together.fits, *minimum[:2]), met
        )
        if best.fun.sum() < minimum.fun.sum() - together.slack(minimum.fun):
            return together.descended(best.x[None])[0], others
        return Minimum(best.x, best.fun, minimum.gram), others
