"""Going on without the method's saved state, from the result and the driver's own arrays."""

import dataclasses

import jax
import numpy as np

from jswarm.algorithm import noise
from jswarm.algorithm.history import History
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.stats import RunStats
from jswarm.algorithm.steps import RunState
from jswarm.core import units
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.drivers.runner import Runner
from jswarm.formats import archive
from jswarm.formats.archive import Content
from jswarm.storage import schema
from jswarm.storage.upgrades import Arrays


def saved_result(runner: Runner, fields: Content) -> Result:
    """With x in the user's own classes, and any new entries of `info` as they are at the start."""
    template = jax.tree.map(np.array, runner.result())
    found = {id(leaf): value for leaf, value in archive.paired(template, fields)}
    result: Result = jax.tree.map(lambda leaf: found.get(id(leaf), leaf[()]), template)
    return dataclasses.replace(
        result, status=Status(fields["status"]), info=fields["info"] | result.info
    )


def is_finished(runner: Runner, result: Result, arrays: Arrays) -> bool:
    confirming = runner.driver.spec.noisy and (
        arrays["shortlist.rounds"] < noise.rounds_in(int(runner.problem.reserve))
    )
    return result.status != Status.RUNNING and not confirming


def run_from(runner: Runner, result: Result, arrays: Arrays) -> RunState:
    """The run that `runner` has just begun, with all that still has meaning."""
    fresh = runner.now.run
    run = fresh._replace(
        stats=_stats(runner, result, arrays),
        fingerprint=schema.filled(fresh.fingerprint, arrays, "fingerprint."),
        history=fresh.history and _history(fresh.history, result.history or {}),
        shortlist=fresh.shortlist and _shortlist(runner, int(result.nfev), arrays),
    )
    with runner.precision():
        run = jax.device_put(run)._replace(tolerance=jax.device_put(arrays.get("tolerance")))
        run = run._replace(state=runner.driver.algorithm.inherit(runner.problem, run, result))
        return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), run, fresh)


def _stats(runner: Runner, result: Result, arrays: Arrays) -> RunStats:
    """From the result, as that includes the values of an unfinished batch."""
    spec, fresh = runner.driver.spec, runner.now.run
    violations = result.info.get("violations", arrays["stats.violations"])
    fun = np.asarray(runner.problem.sign) * result.fun
    failed = np.isnan(fun) or np.isinf(violations).any()
    excess = None
    if spec.n_constraints:
        least = np.finfo(spec.dtype).tiny
        excess = 0.0 if result.feasible else max(result.violation, least)
        excess = np.inf if np.isnan(excess) else excess
    x = units.inward(spec, runner.problem, spec.layout.flatten("x", result.x))
    best = Ranked(x, np.inf if failed else fun, excess)  # type: ignore[arg-type]
    return fresh.stats._replace(
        best=best,
        reported_fun=result.fun,
        violations=violations,
        nfev=result.nfev,
        njev=result.njev,
        n_failed=result.n_failed,
        n_skipped=jax.device_put(arrays["stats.n_skipped"]),
    )


def _history(empty: History, saved: Arrays) -> History:
    rows = {name: np.array(column) for name, column in empty.rows.items()}
    count = min(len(rows["nfev"]), len(saved["nfev"]))
    kept = np.linspace(0, len(saved["nfev"]) - 1, count).round().astype(int)
    for name, column in rows.items():
        archive.copy_overlap(column[:count], saved[name][kept])
    return empty._replace(rows=rows, steps=np.int32(count))  # type: ignore[arg-type]


def _shortlist(runner: Runner, nfev: int, arrays: Arrays) -> noise.Shortlist:
    """A race that has eaten into the reserve goes on. Otherwise it is yet to start."""
    fresh = runner.now.run.shortlist
    saved = schema.filled(fresh, arrays, "shortlist.") or fresh
    spent = nfev - int(runner.problem.max_evals)
    if spent <= 0 or not saved.rounds:
        return fresh._replace(draws=saved.draws)
    return saved._replace(rounds=max(saved.rounds, noise.rounds_in(spent)))
