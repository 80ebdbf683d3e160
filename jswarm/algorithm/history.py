"""A record of progress whose size is fixed, however long the run."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.algorithm import ranking
from jswarm.algorithm.stats import RunStats
from jswarm.core.checks import MAX_COUNT
from jswarm.core.problem import ProblemSpec

ROWS = 999
PARTICLE_ROWS = 199
PARTICLE_NUMBERS = 2**22


class History(NamedTuple):
    rows: dict[str, Array]
    steps: Array
    stride: Array


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Keeps every stride-th step, and doubles the stride whenever its rows are full.

    Step s goes to row s mod P. As P is odd and the stride a power of two, the steps after a
    doubling overwrite exactly those that the new stride drops, so nothing is ever moved.
    """

    keeps_particles: bool

    def length(self, numbers: int) -> int:
        """The rows, for particles that hold so many numbers."""
        if not self.keeps_particles:
            return ROWS
        return max(3, min(PARTICLE_ROWS, PARTICLE_NUMBERS // numbers)) | 1

    def init(self, spec: ProblemSpec, particles: Array) -> History:
        length = self.length(math.prod(particles.shape))
        rows = {
            "nfev": jnp.full(length, MAX_COUNT, jnp.int32),
            "fun": jnp.zeros(length, spec.dtype),
            "violation": jnp.zeros(length, spec.dtype),
            "feasible": jnp.zeros(length, bool),
        }
        if self.keeps_particles:
            rows["particles"] = jnp.zeros((length, *particles.shape[::-1]), spec.dtype)
        return History(rows, jnp.int32(0), jnp.int32(1))

    def record(self, history: History, stats: RunStats, particles: Array) -> History:
        length = len(history.rows["nfev"])
        stride = jnp.where(history.steps // history.stride >= length, 2, 1) * history.stride
        kept, slot = history.steps % stride == 0, history.steps % length

        def write(rows: Array, row: Array) -> Array:
            row = jnp.where(kept, row, rows[slot])
            return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        rows = jax.tree.map(write, history.rows, self._row(stats, particles))
        return History(rows, history.steps + 1, stride.astype(jnp.int32))

    def report(self, history: History, stats: RunStats, particles: Array) -> dict[str, Array]:
        """The rows in order, and then the present, which also fills the unused ones."""
        order = jnp.argsort(history.rows["nfev"])
        used = jnp.append(history.rows["nfev"][order] < stats.nfev, False)
        order = jnp.append(order, 0)
        choose = jax.vmap(ranking.choose, (0, 0, None))
        ordered = jax.tree.map(lambda rows: rows[order], history.rows)
        return choose(used, ordered, self._row(stats, particles))

    def _row(self, stats: RunStats, particles: Array) -> dict[str, Array]:
        row = {"nfev": stats.nfev, "fun": stats.reported_fun, "violation": stats.violation}
        row["feasible"] = stats.feasible
        return row | {"particles": particles.T} if self.keeps_particles else row
