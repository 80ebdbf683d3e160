"""Small operations on arrays, in the forms that XLA runs fastest."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Input is checked and prepared with NumPy, which compiles nothing, unless it is traced.
EitherArray = np.ndarray | Array
A = TypeVar("A", Array, np.ndarray)  # either, but the same throughout a call


def clip(x: A, lower: ArrayLike, upper: ArrayLike, xp: ModuleType = jnp) -> A:
    """Like `jnp.clip`, but NaN becomes `lower`, and each side is one CPU instruction."""
    x = xp.where(x > lower, x, lower)
    return xp.where(x < upper, x, upper)


def sums(terms: list[Array]) -> list[Array]:
    """Several sums over the first axis, in one pass."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def first(mask: Array | np.ndarray, limit: Array) -> Array:
    """`mask` with only its first `limit` true entries."""
    if isinstance(mask, np.ndarray):
        return (limit >= np.cumsum(mask, dtype=np.int32)) & mask
    return lax.cond(
        count(mask) <= limit,
        lambda: mask,
        lambda: mask & (jnp.cumsum(mask, dtype=jnp.int32) <= limit),
    )
