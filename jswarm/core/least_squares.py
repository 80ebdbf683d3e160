"""An objective that is a sum of squares."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.each import Each

A = TypeVar("A", jax.Array, np.ndarray)

# SciPy's losses rho(z), for z = (r / scale)**2 > 0, as rho(z) / z and as rho'(z).
LOSSES: dict[str, Callable | None] = {
    "linear": None,
    "soft_l1": lambda z, xp: (2 / (xp.sqrt(1 + z) + 1), 1 / xp.sqrt(1 + z)),
    "huber": lambda z, xp: (
        xp.where(z > 1, (2 * xp.sqrt(z) - 1) / z, 1),
        xp.where(z > 1, 1 / xp.sqrt(z), 1),
    ),
    "cauchy": lambda z, xp: (xp.log1p(z) / z, 1 / (1 + z)),
    "arctan": lambda z, xp: (xp.arctan(z) / z, 1 / (1 + z * z)),
}


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """The objective `sum(residuals(x, *args) ** 2)`, with its residuals open to the method.

    Use it in place of your own sum of squares. `Auto` then descends by Levenberg-Marquardt, which
    needs far fewer steps, and every other method and plot takes it as an ordinary function. A
    `jac` that is passed with it gives the Jacobian of the residuals.

    Args:
        residuals: Returns an array of any shape. Real and imaginary parts count as separate
            residuals.
        loss: "linear", or one of SciPy's robust losses: "soft_l1", "huber", "cauchy" or "arctan".
            The value is then `sum(scale**2 * rho((r / scale) ** 2))`, twice SciPy's `cost`.
        scale: The size beyond which a residual counts as an outlier, SciPy's `f_scale`.

    >>> import numpy as np
    >>> misfit = jswarm.LeastSquares(lambda x: x - np.array([3.0, 4.0]))
    >>> float(misfit(np.zeros(2)))
    25.0
    """

    residuals: Callable
    _: dataclasses.KW_ONLY
    loss: str = "linear"
    scale: float = 1.0

    def __post_init__(self) -> None:
        checks.function("residuals", self.residuals)
        object.__setattr__(self, "loss", checks.choice("loss", self.loss, LOSSES))
        if isinstance(self.scale, Each):
            raise TypeError("scale cannot be swept; divide the residuals by an argument instead")
        checks.number("scale", self.scale, 0, above=True)

    @property
    def _plain(self) -> Callable | None:
        """The residuals before the loss, in which a model's structure shows, if it has a loss."""
        return None if self.loss == "linear" else self.residuals

    def __call__(self, x: object, *args: object) -> jax.Array | np.ndarray:
        returned = self.residuals(x, *args)
        xp = jnp if any(isinstance(r, jax.Array) for r in jax.tree.leaves(returned)) else np
        values = np.ma.filled(returned, 0) if np.ma.isMaskedArray(returned) else returned
        return (weighted(self, real_parts(xp.asarray(values).ravel(), -1))[0] ** 2).sum()


def real_parts(values: A, axis: int) -> A:
    """Complex values as their real parts and then their imaginary ones, along an axis."""
    if not np.issubdtype(values.dtype, np.complexfloating):
        return values
    return _namespace(values).concatenate([values.real, values.imag], axis)


def weighted(objective: LeastSquares, residuals: A) -> tuple[A, A | None]:
    """Residuals whose squares add up to the robust sum, and their slopes in the plain ones."""
    loss, xp = LOSSES[objective.loss], _namespace(residuals)
    if loss is None:
        return residuals, None
    with np.errstate(all="ignore"):
        z = (residuals / objective.scale) ** 2
        # Below this every loss is linear to rounding, and the formulas would divide 0 by 0.
        share, slope = loss(xp.maximum(z, xp.finfo(z.dtype).eps), xp)
        weight = xp.sqrt(share)
        return residuals * weight, slope / weight


def _namespace(array: object) -> ModuleType:
    return jnp if isinstance(array, jax.Array) else np
