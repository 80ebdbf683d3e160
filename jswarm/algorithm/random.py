"""Random numbers as an integer hash of (key, stream, index).

JAX's Threefry generator would take most of a swarm step on a CPU. This hash fuses into the
arithmetic that uses it, has no state to carry, and gives the same bits on every device.
A key is two uint32 words.
"""

import math
import secrets
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jswarm.runtime.batches import Batch, space_of
from jswarm.runtime.tracers import is_traced

_GOLDEN = np.uint32(0x9E3779B1)


def _mix(word: Array) -> Array:
    """A bijection in which every input bit flips half the output bits (Wellons' constants)."""
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def folded(key: Batch, counter: Batch) -> Batch:
    """A new key for each counter: three Feistel rounds, so that distinct keys stay distinct."""
    xp = space_of(key)
    left = key[0] ^ _mix(key[1] + (xp.asarray(counter).astype(np.uint32) + 1) * _GOLDEN)
    right = key[1] ^ _mix(left + _GOLDEN)
    return xp.stack([left ^ _mix(right), right])


@jax.jit
def fold(key: Array, counter: Array | int) -> Array:
    return folded(key, counter)


def _hashed(key: Batch, stream: int, index: Batch) -> Batch:
    offset = np.uint32(stream * 0x632BE5AB % 2**32)
    word = (index + (key[0] + offset)) * _GOLDEN
    return _mix((word ^ (word >> 15)) + (key[1] ^ offset))


def bits(key: Array, stream: int, shape: tuple[int, ...]) -> Array:
    """Uniform uint32 words. `key` comes from `fold`; its streams are independent."""
    return _hashed(key, stream, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))


def _fraction(word: Array, width: int, dtype: DTypeLike) -> Array:
    # CPUs convert signed integers to floats much faster than unsigned ones.
    return (word.astype(np.int32).astype(dtype) + 0.5) * 2.0**-width


def uniform(key: Array, stream: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    width = min(31, jnp.finfo(dtype).nmant)
    return _fraction(bits(key, stream, shape) >> (32 - width), width, dtype)


def uniform_for_each(keys: Batch, stream: int, shape: tuple[int, ...], dtype: DTypeLike) -> Batch:
    """`uniform` for each of (2, n) keys, along a last axis, in NumPy or traced."""
    index = space_of(keys).arange(math.prod(shape), dtype=np.uint32).reshape(*shape, 1)
    width = min(31, jnp.finfo(dtype).nmant)
    return _fraction(_hashed(keys, stream, index) >> (32 - width), width, dtype)


def uniform_pair(
    key: Array, stream: int, shape: tuple[int, ...], dtype: DTypeLike
) -> tuple[Array, Array]:
    """Two arrays of 16-bit uniform numbers for the price of one: enough for coefficients."""
    word = bits(key, stream, shape)
    return _fraction(word >> 16, 16, dtype), _fraction(word & 0xFFFF, 16, dtype)


def seed_key(seed: Any) -> Any:
    """The key for a user's seed. The integer n and `jax.random.key(n)` give the same one."""
    if seed is None:
        seed = secrets.randbits(31)
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and seed.shape == ():
        words = jax.random.key_data(seed)
        return words if words.shape == (2,) else words[:2] ^ fold(words[-2:], 0)
    if dtype == np.uint32 and seed.shape == (2,):
        return seed
    is_integer = dtype is not None and jnp.issubdtype(dtype, jnp.integer) and seed.shape == ()
    if is_integer and is_traced(seed):
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    if not (is_integer or type(seed) is int):
        raise TypeError(f"seed={seed!r} must be one integer, one JAX key or None")
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed={seed!r} is out of range; it must be from 0 to 2**64 - 1")
    return np.array(divmod(int(seed), 2**32), np.uint32)
