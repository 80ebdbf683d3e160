"""The descents of some problems, advanced from Python. Lanes that have ended leave the pool.

On a CPU the steps are NumPy's, and only the user's functions are compiled. An accelerator gets the
same steps traced, several to a call.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jswarm.evaluation.lanes import Compiled, Inline, LaneFunctions
from jswarm.evaluation.objective import Objective
from jswarm.methods.auto.descents import lanes, search
from jswarm.methods.auto.descents.lanes import Lane
from jswarm.methods.auto.descents.starts import Guide
from jswarm.methods.auto.descents.state import LaneEnding, Outcome, Settings, State
from jswarm.runtime import batches
from jswarm.runtime.batches import Batch
from jswarm.runtime.blocks import Blocks
from jswarm.runtime.caches import code_cache

# An accelerator waits for the host once in so many steps.
STEPS_IN_A_CALL = 8


class Pool(NamedTuple):
    state: State
    outcomes: Outcome  # of all of its problems' lanes, as `search.no_outcomes` lays them out
    lanes: Lane | None  # those that are running
    places: Batch  # theirs among the outcomes

    @classmethod
    def of(cls, settings: Settings, state: State) -> "Pool":
        return cls(state, search.no_outcomes(settings, state), None, np.zeros(0, int))

    @property
    def owners(self) -> Batch:
        return self.places % len(self.state.halt)

    @property
    def busy(self) -> Batch:
        """Which problems have a lane running."""
        return np.bincount(self.owners, minlength=len(self.state.halt)) > 0

    def outcomes_of(self, lanes: Batch, problems: Batch) -> Outcome:
        return batches.take(self.outcomes, lanes[:, None] * len(self.state.halt) + problems)


@dataclasses.dataclass(frozen=True)
class Descents:
    """The steps of a pool, whose arrays they change in place. `objective` has a lane a problem."""

    settings: Settings
    objective: Objective
    guide: Guide | None = None

    def launched(self, pool: Pool, problems: Batch, state: State) -> Pool:
        """With the lanes that these problems' `state` has planned."""
        lane, owner = np.nonzero(state.wanted)
        objective, guide = self.objective.select(problems[owner]), self.guide
        guide = guide and guide.select(problems)
        begun, sampled = search.begun(self.settings, state, lane, owner, objective, guide)
        places = lane * len(pool.state.halt) + problems[owner]
        batches.put(pool.outcomes.sampled, places, sampled)
        new, places = _still_running(pool, begun, places)
        if pool.lanes is not None and new is not None:
            new, places = batches.joined((pool.lanes, pool.places), (new, places))
        return pool if new is None else pool._replace(lanes=new, places=places)

    def descended(self, pool: Pool, steps: int) -> Pool:
        """After about so many steps. How they are grouped changes no result."""
        assert pool.lanes is not None
        running, objective = pool.lanes, self.objective.select(pool.owners)
        if isinstance(objective, Compiled) and not objective.functions.on_cpu:
            program = _steps_program(self.settings, objective.functions)
            rows = [np.moveaxis(row, 0, -1) for row in objective.rows]
            running = Lane(*running[:-3], *program(objective.shared, (rows, running)))
        else:
            for _ in range(steps):
                running = lanes.step(self.settings, running, objective)
                if 8 * np.count_nonzero(running.outcome.ending) > len(pool.places):
                    break
        left, places = _still_running(pool, running, pool.places)
        return pool._replace(lanes=left, places=places)

    def judged(self, pool: Pool, problems: Batch) -> State:
        """The state of problems whose lanes have all ended."""
        state = batches.take(pool.state, problems)
        lanes = np.flatnonzero(state.wanted.any(axis=1) | (state.particles is not None))
        return search.judged(self.settings, state, pool.outcomes_of(lanes, problems), lanes)

    def planned(self, state: State) -> State:
        """With a next generation for each run that goes on."""
        state = search.planned(self.settings, state)
        return state._replace(wanted=state.wanted & search.goes_on(self.settings, state))


def so_far(pool: Pool) -> State:
    """The state with the evaluations of the generation that is under way."""
    if pool.lanes is not None:
        batches.put(pool.outcomes._replace(sampled=None), pool.places, pool.lanes.outcome)  # type: ignore[arg-type]
    return search.counted(pool.state, pool.outcomes_of(*map(np.arange, pool.state.wanted.shape)))


def _still_running(pool: Pool, running: Lane, places: Batch) -> tuple[Lane | None, Batch]:
    """Those lanes, once the outcomes of the others have been entered."""
    ended = np.flatnonzero(running.outcome.ending != LaneEnding.RUNNING)
    if not len(ended):
        return running, places
    outcomes = pool.outcomes._replace(sampled=None)  # type: ignore[arg-type]
    batches.put(outcomes, places[ended], batches.take(running.outcome, ended))
    kept = np.flatnonzero(running.outcome.ending == LaneEnding.RUNNING)
    return batches.take(running, kept) if len(kept) else None, places[kept]


@code_cache()
def _steps_program(settings: Settings, functions: LaneFunctions) -> Callable:
    def descend(shared: Any, block: tuple[list[Batch], Lane]) -> tuple:
        rows, lane = block
        objective = Inline(functions, shared, [jax.numpy.moveaxis(row, -1, 0) for row in rows])

        def step(_: int, changed: tuple) -> tuple:
            return lanes.step(settings, Lane(*lane[:-3], *changed), objective)[-3:]

        with jax.numpy_rank_promotion("allow"):
            return lax.fori_loop(0, STEPS_IN_A_CALL, step, lane[-3:])

    operations = functions.step_operations(settings.fits)
    return Blocks(descend, functions.widths(operations), axis=-1)
