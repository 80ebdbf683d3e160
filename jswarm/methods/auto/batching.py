"""How a run fills its batches: with one search at a time, or with several at once."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm.request import Request
from jswarm.core.problem import ProblemSpec
from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import Minimizer
from jswarm.local.quasi_newton.iteration import QuasiNewton
from jswarm.local.staggered import LENGTHS, StaggeredSearch
from jswarm.methods.auto import scan
from jswarm.methods.auto.descents.state import RAY
from jswarm.methods.auto.draws import SAMPLE_SIZE
from jswarm.runtime import arrays

_MOST_LANES = 32
_LEAST_BATCH = 16
# With differences a lane tries so many step lengths. Each has a stencil if so many lanes fit.
# Rounds, 64 workers: gains of 0.019 and of 0.011 ± 0.011.
_FEWEST_LENGTHS, _THOROUGH_LANES = 3, 3


@dataclasses.dataclass(frozen=True)
class Batching:
    """The static sizes of a run.

    Attributes:
        width: The points that can be evaluated in the time of one. Above 1, searches share batches.
        batch: The points in such a batch, a multiple of the width.
    """

    width: int
    batch: int
    lanes: StaggeredSearch

    @classmethod
    def of(cls, spec: ProblemSpec, minimizer: Minimizer, width: int) -> "Batching":
        if width == 1:
            return cls(1, SAMPLE_SIZE, StaggeredSearch(spec, minimizer))
        lanes = StaggeredSearch(spec, minimizer, eager=True)
        if isinstance(minimizer, QuasiNewton):
            lanes = dataclasses.replace(
                lanes, lengths=_FEWEST_LENGTHS if lanes.needs.differences else len(LENGTHS)
            )
            thorough = dataclasses.replace(lanes, stencils=lanes.lengths)
            lanes = thorough if _THOROUGH_LANES * thorough.points <= width else lanes
        batch = _rounded_up(max(lanes.points + RAY, _LEAST_BATCH), width)
        count = min(max(batch // (2 * lanes.points), 1), _MOST_LANES)
        return cls(width, batch, dataclasses.replace(lanes, count=count))

    @property
    def shared(self) -> bool:
        return self.width > 1

    @property
    def offered(self) -> int:
        """The most points that a global search adds to a shared batch."""
        return min(self.batch, _rounded_up(scan.POINTS, self.width))

    def pack(self, parts: Sequence[Request]) -> Request:
        """One batch of the points wanted, in order, as far as they fill whole widths."""
        points = jnp.concatenate([part.points for part in parts], axis=1)
        wanted = jnp.concatenate([jnp.asarray(part.mask) for part in parts])
        total = arrays.count(wanted)
        total = jnp.minimum(total, jnp.maximum(total // self.width, 1) * self.width)
        column = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, self.batch)
        sources = jnp.arange(len(wanted), dtype=jnp.int32)
        source = jnp.zeros(self.batch, jnp.int32).at[column].set(sources, mode="drop")
        memo = column, [(part.points, part.memo) for part in parts]
        return Request(points[:, source], jnp.arange(self.batch) < total, memo)

    def unpack(self, request: Request, values: Evaluation) -> list[tuple[Request, Evaluation]]:
        """Each part's request and values, with the points that were left out masked."""
        columns, parts = request.memo
        ends = np.cumsum([points.shape[1] for points, _ in parts])
        unpacked = []
        for (asked, memo), column in zip(parts, jnp.split(columns, ends[:-1]), strict=True):
            index = jnp.minimum(column, self.batch - 1)
            mask = values.mask[index] & (column < self.batch)
            own = columns_of(values, index)
            fun = jnp.where(mask, own.fun, jnp.inf)
            own = own.replace(mask=mask, fun=fun, failed=own.failed & mask)
            points = jnp.where(mask[None], request.points[:, index], asked)
            unpacked.append((Request(points, mask, memo), own))
        return unpacked


def columns_of(values: Evaluation, index: Array | slice) -> Evaluation:
    """The values at some of a batch's points."""
    rows = values.replace(violations=None).rows(index)
    return rows.replace(violations=values.violations[:, index])


def _rounded_up(count: int, width: int) -> int:
    return -(-count // width) * width
