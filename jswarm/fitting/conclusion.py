"""What follows the search of separate fits: labels, second solutions, intervals and errors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.core.result import Result
from jswarm.core.status import RAN_ITS_COURSE
from jswarm.evaluation.evaluator import Evaluator
from jswarm.fitting import alternatives, intervals, uncertainty
from jswarm.fitting.alternatives import Candidates, Symmetries, Witness
from jswarm.fitting.covariance import Errors, Solutions
from jswarm.fitting.task import FitProblem
from jswarm.formats import table
from jswarm.runtime.tracers import is_traced, namespace

# So many times may the profiles find a better fit, and begin again from there.
MOST_RESTARTS = 8


class Diagnostics(NamedTuple):
    """With a row for each fit, which is NaN until something is found."""

    other_x: np.ndarray
    other_fun: np.ndarray
    ends: np.ndarray | None  # (2, fits, d), of the intervals

    @classmethod
    def none(cls, task: FitProblem, x: np.ndarray) -> "Diagnostics":
        ends = np.full((2, *x.shape), np.nan, x.dtype) if task.fitting.level else None
        return cls(np.full_like(x, np.nan), np.full(len(x), np.nan, x.dtype), ends)

    def note(self, others: Candidates) -> None:
        self.other_x[others.fits], self.other_fun[others.fits] = others.x, others.fun


def fit_separately(task: FitProblem) -> Result:
    layout = task.space.layout
    witness = Witness(layout) if layout.numeric == layout and not task.is_local else None

    def finish(evaluator: Evaluator, result: Result) -> Result:
        fitting, curves = task.fitting, task.curves(evaluator)
        solutions, findings = task.solutions(*task.flat(result)), None
        if not is_traced(solutions):
            if witness and not task.batch:
                witness(np.zeros(1, int), result.info)
            x, fun = solutions.x.copy(), solutions.fun.copy()
            solutions, findings = solutions._replace(x=x, fun=fun), Diagnostics.none(task, x)
            ended = np.isin(np.ravel(result.status), list(RAN_ITS_COURSE)) & np.isfinite(fun)
            if ended.any() and (fitting.level or not task.is_local):
                fits, nothing = np.flatnonzero(ended), np.zeros(layout.size, bool)
                with np.errstate(all="ignore"):
                    symmetries = task.symmetries(task.misfit(curves, solutions), fits, nothing)
                    _settle(
                        task, symmetries, fits, solutions, findings, witness.seen if witness else []
                    )
        elif fitting.level:
            raise TypeError(
                "intervals need Python between their fits, which jit, vmap and grad rule out; "
                "call curve_fit outside them"
            )
        errors = uncertainty.errors(
            fitting.conventions, fitting.scale, curves, solutions, task.data
        )
        return report(task, result, solutions, errors, findings)

    return task.search(finish, witness)


def _settle(
    task: FitProblem,
    symmetries: Symmetries,
    fits: np.ndarray,
    solutions: Solutions,
    findings: Diagnostics,
    met: list[Candidates],
) -> None:
    """Change these rows of the solutions and the findings in place."""
    best, misfit = Candidates(fits, solutions.x[fits], solutions.fun[fits]), symmetries.misfit
    for _ in range(MOST_RESTARTS):
        if not task.is_local:
            best, others = alternatives.resolved(symmetries, symmetries.relabelled(best), met)
            findings.other_x[best.fits] = findings.other_fun[best.fits] = np.nan
            findings.note(others)
            met = [*met, others, best]
        fits = best.fits
        solutions.x[fits], solutions.fun[fits] = best.x, best.fun
        if findings.ends is None or task.fitting.level is None:
            return
        free = misfit.varied(fits).sum(axis=1)
        rise = intervals.rise_for(misfit, task.fitting.level, best.fun, misfit.counts(fits) - free)
        findings.ends[:, fits], better = intervals.profiled(misfit, best, rise)
        if not len(better.fits):
            return
        best = Candidates(better.fits, *misfit.descended(better.fits, better.x)[:2])
    # Their profiles are those of a worse point.
    solutions.x[best.fits], solutions.fun[best.fits] = best.x, best.fun
    if findings.ends is not None:
        findings.ends[:, best.fits] = np.nan


def report(
    task: FitProblem,
    result: Result,
    solutions: Solutions,
    errors: Errors,
    findings: Diagnostics | None,
) -> Result:
    """The result with all that in its `info`, and with the leading axes of ydata."""
    layout, batch, xp = task.space.layout, task.batch, namespace(solutions)

    def shaped(rows: Any) -> Any:
        array = rows.reshape(batch + rows.shape[1:])
        return array if is_traced(array) else array[()]

    if batch:
        result = jax.tree.map(shaped, result)
    info = {name: shaped(rows) for name, rows in errors._asdict().items()}
    for name in ("stderr", "at_bound", "undetermined", "fixed"):
        info[name] = layout.plain.unflatten(info[name])
    if (np.diff(rank := task.rank) < 0).any():
        info[table.ORDER] = shaped(np.tile(rank, (len(solutions.x), 1)))
    if findings is not None:
        x, fun, ends = findings
        info["ambiguous"] = shaped(np.isfinite(fun))
        info["alternative"] = {"x": layout.unflatten(shaped(x)), "fun": shaped(fun)}
        if ends is not None:
            info["lower"], info["upper"] = (layout.unflatten(shaped(end)) for end in ends)
    result = dataclasses.replace(result, info=result.info | info)
    if layout.choices and findings is None:
        return result
    solved = xp.isfinite(solutions.fun)[:, None] | bool(layout.choices)
    x = layout.unflatten(shaped(xp.where(solved, solutions.x, np.nan)))
    return dataclasses.replace(result, x=x, fun=shaped(solutions.fun))
