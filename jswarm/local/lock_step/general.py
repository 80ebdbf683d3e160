"""Any `Minimizer` in lock step, such as SQP: its update under `vmap`, as one small program."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.algorithm.ranking import choose
from jswarm.core.problem import ProblemSpec
from jswarm.evaluation.objective import Slopes
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import Minimizer
from jswarm.local.lock_step.interface import Goal, Verdict
from jswarm.local.needs import Needs
from jswarm.runtime import blocks
from jswarm.runtime.batches import Batch, space_of
from jswarm.runtime.caches import code_cache

# A block of lanes holds about so many numbers. Its loops last as long as its slowest lane's.
_NUMBERS_IN_BLOCK, _WIDEST = 2**16, 32
_ENDLESS = 2**30  # iterations, as the lanes end a descent that goes on for too long


class State(NamedTuple):
    minimizer: Any
    scale: Batch
    begun: Batch


@dataclasses.dataclass(frozen=True)
class General:
    spec: ProblemSpec
    minimizer: Minimizer

    @property
    def order(self) -> int:
        return self.minimizer.order

    def init(self, x: Batch, scale: Batch, goal: Goal) -> State:
        """Blank, as the first update begins the minimizer, in the same program."""
        xp, count = space_of(x), x.shape[1]
        blank = jax.tree.map(lambda t: xp.zeros((*t.shape, count), t.dtype), _types(self))
        return State(blank, scale, xp.zeros(count, bool))

    def update(
        self, state: State, goal: Goal, trial: Batch, found: Slopes
    ) -> tuple[State, Verdict]:
        lanes = state, goal, trial, found
        if space_of(trial) is jnp:
            return jax.vmap(self._update, -1, -1)(*lanes)
        return _program(self)(None, lanes)

    def _update(
        self, state: State, goal: Goal, trial: Batch, found: Slopes
    ) -> tuple[State, Verdict]:
        eps = float(np.finfo(trial.dtype).eps)
        tolerance = jnp.where(found.fun < goal.rival, eps**0.75, max(1e-6, eps**0.6))
        needs, limits = Needs(self.spec, self.minimizer), goal.limits or [trial[:0]] * 3
        local = needs.problem(
            goal.lower, goal.upper, state.scale, limits, _ENDLESS, tolerance.astype(trial.dtype)
        )
        before = choose(state.begun, state.minimizer, self.minimizer.init(trial, local))
        known = {name: getattr(found, name) for name in Slopes._fields[:5]}
        sample = needs.sample(Evaluation(**known))
        after = self.minimizer.update(before, local, sample)
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state.minimizer)
        done = after.done | (~state.begun & (found.fun == np.inf))
        unknown = jnp.full_like(found.fun, jnp.inf)
        return State(after, state.scale, jnp.asarray(True)), Verdict(after.trial, done, unknown)


@code_cache()
def _types(general: General) -> Any:
    return Needs(general.spec, general.minimizer).state_types()


@code_cache()
def _program(general: General) -> Callable:
    def descend(shared: None, lanes: tuple) -> tuple[State, Verdict]:
        return jax.vmap(general._update, -1, -1)(*lanes)

    numbers = sum(leaf.size for leaf in jax.tree.leaves(_types(general)))
    width = blocks.power_of_two(_NUMBERS_IN_BLOCK / numbers, 1, _WIDEST)
    return blocks.Blocks(descend, [width], axis=-1)
