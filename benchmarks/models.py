"""Models that people fit, each with its bounds, the ranges of its true values, and its noise."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

TURN = (-np.pi, np.pi)


class Workload(NamedTuple):
    model: Callable  # of the predictors and the parameters, with `xp` for NumPy
    x: np.ndarray
    bounds: np.ndarray
    true_ranges: np.ndarray
    noise: float

    def signals(self, count, x=None, seed=0):
        random = np.random.default_rng(seed)
        truths = random.uniform(*self.true_ranges.T, (count, len(self.bounds)))
        curves = self.model(self.x if x is None else x, *truths.T[..., None], xp=np)
        return truths, curves + random.normal(0, self.noise, curves.shape)

    def residuals(self, parameters, signal, xp=np):
        return self.model(self.x, *parameters, xp=xp) - signal

    def loss(self, parameters, signal, xp=np):
        return xp.sum(self.residuals(parameters, signal, xp) ** 2)

    def local_fits(self, starts, signals, **options):
        """The sums of squares that SciPy reaches from these starts."""
        fit = functools.partial(least_squares, self.residuals, bounds=self.bounds.T, x_scale="jac")
        pairs = zip(starts, signals, strict=False)
        return np.array([2 * fit(start, args=(signal,), **options).cost for start, signal in pairs])

    def good_guesses(self, truths):
        """The truths, off by 2% of the range of true values."""
        spread = 0.02 * np.ptp(self.true_ranges, axis=1)
        return np.clip(np.random.default_rng(1).normal(truths, spread), *self.bounds.T)

    def enough(self, truths, signals):
        """The sums of squares that count as solved."""
        return (1 + 1e-4) * self.local_fits(truths, signals)


def workload(x, noise, *parameters):
    """Each parameter is given as its bounds and the range of its true values."""
    bounds, true_ranges = np.array(parameters, float).swapaxes(0, 1)
    return lambda model: Workload(model, x, bounds, true_ranges, noise)


def bell(x, centre, width, xp):
    return xp.exp(-0.5 * ((x - centre) / width) ** 2)


@workload(
    np.linspace(0, 2, 64),
    0.05,
    *[((0.1, 3), (0.5, 2.5)), ((0, 2), (0.2, 1.5)), ((1, 60), (3, 55)), (TURN, (-2.5, 2.5))],
)
def wave(t, height, rate, frequency, phase, xp=jnp):
    return height * xp.exp(-rate * t) * xp.cos(frequency * t + phase)


@workload(
    np.indices((7, 7), float).reshape(2, -1),
    15,
    ((0, 5000), (300, 1000)),
    *[((0, 6), (2, 4))] * 2,
    *[((0.3, 4), (0.8, 1.5)), ((0, 500), (10, 100))],
)
def spot(pixels, height, row, column, width, offset, xp=jnp):
    squared = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return offset + height * xp.exp(-squared / (2 * width**2))


@workload(
    np.linspace(0, 20, 100),
    0.02,
    *[((0, 10), (1, 3)), ((0.05, 50), (0.3, 1)), ((0, 10), (1, 3)), ((0.05, 50), (3, 8))],
    ((-1, 1), (0, 0.3)),
)
def decays(t, first, fast, second, slow, offset, xp=jnp):
    return first * xp.exp(-t / fast) + second * xp.exp(-t / slow) + offset


@workload(
    np.linspace(0, 2, 64),
    0.05,
    *[((0, 5), (1, 3)), ((0, 2), (0.2, 1.8))] * 2,
    *[((0.02, 0.5), (0.05, 0.15)), ((-1, 1), (-0.5, 0.5))],
)
def peaks(t, first, first_place, second, second_place, width, offset, xp=jnp):
    lorentzian = second / (1 + ((t - second_place) / width) ** 2)
    return first * bell(t, first_place, width, xp) + lorentzian + offset


@workload(
    np.linspace(0, 1, 128),
    0.1,
    *[((0, 5), (0.5, 2)), ((1, 40), (2, 38)), (TURN, (-2.5, 2.5))] * 2,
    ((-2, 2), (-1, 1)),
)
def tones(t, *p, xp=jnp):
    return p[6] + sum(p[i] * xp.sin(2 * np.pi * p[i + 1] * t + p[i + 2]) for i in (0, 3))


@workload(
    np.linspace(0, 10, 200),
    0.05,
    *[((-5, 5), (0, 1)), ((-1, 1), (-0.1, 0.1))],
    *[((0, 10), (1, 4)), ((0, 10), (1, 9)), ((0.05, 3), (0.15, 0.6))] * 3,
)
def gaussians(x, offset, slope, *p, xp=jnp):
    return offset + slope * x + sum(p[i] * bell(x, p[i + 1], p[i + 2], xp) for i in (0, 3, 6))


@workload(
    np.linspace(0, 100, 500),
    0.05,
    ((-5, 5), (0, 1)),
    *[((0, 10), (1, 5)), ((0, 100), (8, 92)), ((0.3, 15), (1, 4)), ((0, 1), (0.1, 0.9))] * 6,
)
def spectrum(x, total, *p, xp=jnp):
    """Six pseudo-Voigt peaks."""
    for height, centre, width, share in (p[i : i + 4] for i in range(0, len(p), 4)):
        squared = ((x - centre) / width) ** 2
        total = total + height * (
            share / (1 + squared) + (1 - share) * xp.exp(-np.log(2) * squared)
        )
    return total


@workload(
    np.geomspace(1e-3, 1e3, 24),
    0.02,
    *[((-1, 1), (0, 0.2)), ((0, 5), (0.7, 2)), ((1e-4, 1e4), (0.05, 20)), ((0.2, 6), (0.7, 2.5))],
)
def dose(c, bottom, rise, middle, steepness, xp=jnp):
    """Hill's curve."""
    return bottom + rise / (1 + (middle / c) ** steepness)


@workload(
    np.linspace(0.25, 24, 32),
    0.03,
    *[((0, 100), (3, 10)), ((0.01, 10), (0.8, 3)), ((0.01, 10), (0.08, 0.4))],
)
def absorption(t, amount, uptake, loss, xp=jnp):
    """Bateman's concentration of a drug."""
    return amount * uptake / (uptake - loss) * (xp.exp(-loss * t) - xp.exp(-uptake * t))


@workload(
    np.linspace(0, 10, 150),
    0.02,
    *[((0, 2), (0.3, 1)), ((0.5, 20), (2, 8)), ((0, 25), (2, 20)), ((0, 2), (0.05, 0.5))],
    *[(TURN, (-2.5, 2.5)), ((-1, 2), (0.3, 0.7))],
)
def chirp(t, height, lifetime, frequency, drift, phase, offset, xp=jnp):
    return offset + height * xp.exp(-t / lifetime) * xp.sin((frequency + drift * t) * t + phase)


@workload(
    np.linspace(-10, 10, 120),
    0.03,
    ((-5, 5), (-1, 1)),
    *[((-5, 5), (0.7, 2)), ((-10, 10), (-7, 7)), ((0.05, 5), (0.15, 0.5))] * 2,
)
def edges(x, offset, *p, xp=jnp):
    return offset + sum(p[i] * xp.tanh((x - p[i + 1]) / p[i + 2]) for i in (0, 3))


@workload(
    np.linspace(0, 10, 160),
    0.03,
    *[((0, 5), (0.2, 1)), ((-5, 5), (-3, 3)), ((0, 10), (2, 8)), ((0.02, 3), (0.1, 0.4))],
    *[((0, 10), (1, 3)), ((0.2, 20), (2, 6))],
)
def resonance(x, height, asymmetry, centre, width, background, reach, xp=jnp):
    """Fano's line on a falling background."""
    reduced = (x - centre) / width
    return height * (asymmetry + reduced) ** 2 / (1 + reduced**2) + background * xp.exp(-x / reach)


@workload(
    np.linspace(0.02, 0.6, 100),
    0.03,
    *[((1, 100), (15, 60)), ((-5, 10), (1, 4)), ((1e-6, 0.1), (1e-3, 1e-2))],
)
def scattering(q, radius, scale, floor, xp=jnp):
    """The logarithm of what spheres scatter, which is linear in no parameter."""
    u = q * radius
    return xp.log(xp.exp(scale) * (3 * (xp.sin(u) - u * xp.cos(u)) / u**3) ** 2 + floor)


def _by_name(*workloads):
    return {each.model.__name__: each for each in workloads}


SEVEN = _by_name(wave, spot, decays, peaks, tones, gaussians, spectrum)
OTHERS = _by_name(dose, absorption, chirp, edges, resonance, scattering)
