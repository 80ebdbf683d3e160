"""Sines and cosines of doubles that a CPU computes eight at a time.

Before JAX 0.12, XLA calls the C library for each, which is then most of what a tone costs to fit.
Its later ones still take up to twice as long as these.
"""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_DEGREE = 14  # of the series, whose error is then about 1e-17 within pi / 4


def _parts_of_half_pi() -> list[float]:
    """Three of 20 bits, whose multiples are exact, and the rest (Cody and Waite, 1980)."""
    sums = [Fraction(round(_HALF_PI * 2**bits), 2**bits) for bits in (19, 39, 59)]
    return [float(b - a) for a, b in zip([Fraction(0), *sums], [*sums, _HALF_PI], strict=True)]


_PARTS = _parts_of_half_pi()


def _series(square: Array, first: int) -> Array:
    """Taylor's, less its first term. Economizing it saves a term or two (Lanczos, 1956)."""
    terms = (_DEGREE - first) // 2
    taylor = Polynomial([(-1) ** k / math.factorial(2 * k + first) for k in range(1, terms + 4)])
    exact = taylor.convert([0, (math.pi / 4) ** 2], Chebyshev)
    dropped = (exact - exact.truncate(terms)).convert(kind=Polynomial)
    total = jnp.zeros_like(square)
    for coefficient in (taylor - dropped).coef[terms - 1 :: -1].tolist():
        total = square * (total + coefficient)
    return total


@jax.jit
def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Right to the last bit or two up to 1e10, and beyond that to the last bit of the angle."""
    quarters = jnp.round(angle * (2 / math.pi))
    rest = angle
    for part in _PARTS:
        rest = rest - quarters * part
    rest = jnp.clip(rest, -0.8, 0.8)
    square = rest * rest
    sine, cosine = rest + rest * _series(square, 1), 1 + _series(square, 0)
    halves = jnp.floor(quarters * 0.5)
    odd, opposite = 2 * halves != quarters, 2 * jnp.floor(halves * 0.5) != halves
    sine, cosine = jnp.where(odd, cosine, sine), jnp.where(odd, -sine, cosine)
    return jnp.where(opposite, -sine, sine), jnp.where(opposite, -cosine, cosine)
