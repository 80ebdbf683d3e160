"""The user's functions as descents in lock step call them. Lanes lie along the last axis."""

import abc
from typing import Any, NamedTuple, Self

import numpy as np

from jswarm.core.problem import ProblemSpec
from jswarm.runtime.batches import Batch, space_of

# An infinite derivative, as of a root at zero, counts as removing its residual within this share
# of the span.
_INFINITE_SLOPE_STEP = 1e-6


class Slopes(NamedTuple):
    """What is known at each lane's points, in the user's units. What was not asked for is None."""

    fun: Batch
    constraints: Batch  # (m, ...)
    gradient: Batch = None  # (d,)
    jacobian: Batch = None  # (m, d)
    hessian: Batch = None  # (d, d)
    gram: Batch = None  # (d + 1, d + 1), of the residuals' derivatives, and the residuals last
    serial: Batch = None  # the sum of the products of neighbouring residuals
    residuals: Batch = None  # (r, ...)
    stencil: Any = None  # the points that differences took, their values, and which were taken


class Objective(abc.ABC):
    """The functions of some problems, one for each lane."""

    spec: ProblemSpec

    @abc.abstractmethod
    def select(self, index: Batch) -> Self:
        """The functions of some of those lanes."""

    @abc.abstractmethod
    def values(self, points: Batch, mask: Batch, residuals: bool = False) -> Slopes:
        """At (d, n, lanes) points, or (d, n, 1) that all share, where the (n, lanes) mask holds."""

    @abc.abstractmethod
    def derivatives(self, x: Batch, active: Batch, order: int) -> Slopes:
        """At one point a lane, with the exact derivatives up to `order`."""

    @abc.abstractmethod
    def exact_gram(self, x: Batch, active: Batch, span: Batch) -> Slopes:
        """At one point a lane, for residuals that have an exact Jacobian."""

    def gram(
        self, x: Batch, active: Batch, share: Batch, span: Batch, lower: Batch, upper: Batch
    ) -> Slopes:
        """The same for any residuals, which if need be are `differenced`."""
        if self.spec.exact.residual_jacobian:
            return self.exact_gram(x, active, span)
        rows, (points, found, mask) = self.differenced(x, active, share, span, lower, upper)
        gram, serial = gram_of(rows)
        return Slopes(
            found.fun[0],
            found.constraints[:, 0],
            gram=gram.transpose(1, 2, 0),
            serial=serial,
            stencil=(points[:, 1:], found.fun[1:], mask[1:]),
        )

    def differenced(
        self, x: Batch, active: Batch, share: Batch, span: Batch, lower: Batch, upper: Batch
    ) -> tuple[Batch, tuple[Batch, Slopes, Batch]]:
        """What is `stacked`, by steps of a `share` of each variable's size, or none for a share of
        0; and the points, their values and which were taken."""
        xp, eps = space_of(x), float(np.finfo(x.dtype).eps)
        step = share * xp.minimum(xp.maximum(abs(x), 0.01 * span), span)
        step = xp.maximum(step, 16 * eps * abs(x) * (share > 0))
        forward = (x + step <= upper) | (upper - x >= x - lower)
        moved = xp.clip(xp.where(forward, x + step, x - step), lower, upper)
        axes = xp.eye(len(x), len(x) + 1, 1, dtype=bool)[:, :, None]
        points = xp.where(axes, moved[:, None], x[:, None])
        mask = xp.concatenate([active[None], active & (moved != x)])
        found = self.values(points, mask, residuals=True)
        centre = found.residuals[:, 0]
        columns = (found.residuals[:, 1:] - centre[:, None]) / (moved - x)
        rows = stacked(centre.T, xp.where(mask[1:], columns, 0).transpose(2, 1, 0), span.T)
        return rows, (points, found, mask)


def stacked(residuals: Batch, columns: Batch, span: Batch) -> Batch:
    """(lanes, d + 1, r): the derivatives made finite, and below them the residuals."""
    xp, residuals = space_of(residuals), residuals[:, None]
    steep = xp.sign(columns) * abs(residuals) / (_INFINITE_SLOPE_STEP * span[:, :, None])
    columns = xp.where(xp.isfinite(columns), columns, xp.where(xp.isnan(columns), 0, steep))
    return xp.concatenate([columns, residuals], axis=1)


def gram_of(rows: Batch) -> tuple[Batch, Batch]:
    """For each lane, the Gram matrix of what is `stacked`, and the residuals' serial product."""
    return rows @ rows.swapaxes(1, 2), (rows[:, -1:, 1:] @ rows[:, -1, :-1, None])[:, 0, 0]
