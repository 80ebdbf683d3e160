"""Multilevel coordinate search as the drivers see it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jswarm.core.algorithm import loosened
from jswarm.core.guide import Guide
from jswarm.core.problem import Task
from jswarm.local.search import Effort
from jswarm.methods.mcs.relay import Relay
from jswarm.methods.mcs.search import Local, MultilevelSearch
from jswarm.methods.mcs.settings import Settings


@dataclasses.dataclass(frozen=True)
class MCSAlgorithm(Relay):
    initialization: str | None  # None for the user's own list
    local: Local

    def guide(self, task: Task) -> Guide:
        return MultilevelSearch(task, self.shape, self.initialization, self.local)

    def effort(self, task: Task) -> Effort:
        settings: Settings = task.options
        minor_iterations = jnp.int32(max(30, 3 * self.shape.size))
        return Effort(settings.local_iterations, minor_iterations, settings.local_tolerance)

    def target(self, task: Task) -> Array:
        settings: Settings = task.options
        return loosened(task.target, settings.target_tolerance, settings.target_safeguard)
