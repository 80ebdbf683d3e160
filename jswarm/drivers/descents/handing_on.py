"""Between a driver's single problems and the swarm's batches of them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jswarm.algorithm.history import History
from jswarm.algorithm.stats import RunStats
from jswarm.algorithm.steps import Fingerprint, RunState
from jswarm.drivers.driver import Driver, Earlier
from jswarm.evaluation.cost import Cost
from jswarm.methods.auto.descents import search
from jswarm.methods.auto.descents.state import Settings, State
from jswarm.runtime.batches import space_of
from jswarm.runtime.tracers import Tree


def settings_of(driver: Driver, cost: Cost | None) -> Settings | None:
    """Those of the descents that go before the driver's algorithm. Host mode has no `cost`."""
    settings = driver.algorithm.descents(cost)
    if settings is None:
        return None
    return dataclasses.replace(settings, verifier=driver.verifier, recorder=driver.recorder)


def as_batch(tree: Tree, xp: Any = np) -> Tree:
    return jax.tree.map(lambda leaf: xp.array(leaf)[..., None], tree)


def only_row(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def earlier(settings: Settings, state: State) -> Earlier:
    """What each problem's next search goes on from, with a row for each."""
    xp, total, box = space_of(state.halt), state.tally, state.posed.box
    best = total.best._replace(x=box.outward(total.best.x))
    x, *values = state.fingerprint
    history = state.history and History(
        {name: xp.moveaxis(rows, -2, 0) for name, rows in state.history.items()},
        xp.minimum(state.generation + 1, settings.history_rows),
        1 + 0 * state.generation,
    )
    run: RunState = RunState(
        state=None,
        stats=RunStats(best, *total[1:], 0 * total.nfev, state.halt),
        fingerprint=Fingerprint(box.outward(x), *values),
        verification=state.verification,
        history=history,
        tolerance=state.posed.limits and state.posed.limits.tol,
    )
    result = search.report(settings, state._replace(history=None, particles=None), True)
    return Earlier(jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), run), result)
