"""One problem's swarm of descents inside the user's transformation, as loops with no callback."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.drivers.descents.handing_on import as_batch, earlier, only_row
from jswarm.drivers.descents.pool import STEPS_IN_A_CALL
from jswarm.drivers.driver import Earlier
from jswarm.evaluation.lanes import Inline, LaneFunctions
from jswarm.methods.auto.descents import lanes, search
from jswarm.methods.auto.descents.lanes import Lane
from jswarm.methods.auto.descents.state import LaneEnding, Outcome, Settings, State
from jswarm.runtime import batches
from jswarm.tracing.program import Data

# A CPU takes a generation's lanes so many at a time, as few of them are wanted as a rule.
_LANES_ON_A_CPU = 4


def descend(
    settings: Settings,
    functions: LaneFunctions,
    problem: ProblemData,
    dynamic_args: Data,
    brief: bool,
) -> tuple[Result, Earlier]:
    """The result, which is RUNNING if the problem is unsettled, and what to go on from then."""
    objective, count = Inline(functions, dynamic_args, []), len(settings.roles)
    width = _LANES_ON_A_CPU if functions.on_cpu else count
    steps = 1 if functions.on_cpu else STEPS_IN_A_CALL

    def to_their_ends(lane: Lane) -> Outcome:
        def step(_: int, changed: tuple) -> tuple:
            return lanes.step(settings, Lane(*lane[:-3], *changed), objective)[-3:]

        return lax.while_loop(
            lambda changed: (changed[-1].ending == LaneEnding.RUNNING).any(),
            lambda changed: lax.fori_loop(0, steps, step, changed),
            lane[-3:],
        )[-1]

    def generation(state: State) -> State:
        state = search.planned(settings, state)
        wanted = state.wanted[:, 0]
        order = jnp.argsort(~wanted, stable=True).astype(np.int32)

        def block(number: Array, outcomes: Outcome) -> Outcome:
            # Spare lanes repeat the last that is wanted, and so end with it.
            places = number * width + jnp.arange(width, dtype=np.int32)
            chosen = order[jnp.minimum(places, wanted.sum(dtype=np.int32) - 1)]
            lane, sampled = search.begun(settings, state, chosen, 0 * chosen, objective)
            return batches.put(outcomes, chosen, to_their_ends(lane)._replace(sampled=sampled))

        blocks = -(-wanted.sum(dtype=np.int32) // width)
        outcomes = lax.fori_loop(np.int32(0), blocks, block, search.no_outcomes(settings, state))
        return search.judged(settings, state, jax.tree.map(lambda a: a[..., None], outcomes))

    with jax.numpy_rank_promotion("allow"):
        state = search.init(settings, as_batch(problem, jnp), particles=not brief)
        state = search.verified(settings, search.sampled(settings, state, objective), objective)
        state = lax.while_loop(lambda s: search.goes_on(settings, s)[0], generation, state)
        return only_row((search.report(settings, state, not brief), earlier(settings, state)))
