"""The 24 BBOB functions (Hansen et al., 2009) for JAX or NumPy, with instances of our own.

Each is `core(second @ warp(first @ (x - optimum)))`. The penalties outside [-5, 5] are left out,
as no solver here goes there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

PEAKS = 101


class Instance(NamedTuple):
    optimum: Any
    minimum: Any
    first: Any
    second: Any
    third: Any  # for the cores that rotate again
    centres: Any  # these three describe Gallagher's peaks
    curvatures: Any
    heights: Any


class Landscape(NamedTuple):
    """`first`, `second` and `third` are products of the rotations R and Q, and of conditionings."""

    core: Callable
    warp: Callable
    first: str = ""
    second: str = ""
    third: str = "Q"

    def __call__(self, x, instance):
        z = self.warp((x - instance.optimum) @ instance.first.T) @ instance.second.T
        return self.core(z, instance) + instance.minimum


def _xp(z):
    return z.__array_namespace__()


def _ramp(z):
    return np.arange(z.shape[-1]) / (z.shape[-1] - 1)


def plain(z):
    return z


def wavy(z):
    xp = _xp(z)
    size = xp.log(xp.where(z == 0, 1, abs(z)))
    waves = xp.sin(xp.where(z > 0, 10, 5.5) * size) + xp.sin(xp.where(z > 0, 7.9, 3.1) * size)
    return z * xp.exp(0.049 * waves)


def skewed(z, strength=0.5):
    positive = _xp(z).where(z > 0, z, 1)
    return _xp(z).where(z > 0, positive ** (1 + strength * _ramp(z) * positive**0.5), z)


def wavy_and_skewed(z):
    return skewed(wavy(z), 0.2)


def sphere(z, _):
    return (z**2).sum(-1)


def ellipsoid(z, _):
    return (1e6 ** _ramp(z) * z**2).sum(-1)


def rastrigin(z, _):
    return (z**2 + 10 - 10 * _xp(z).cos(2 * np.pi * z)).sum(-1)


def bueche(z, _):
    return rastrigin(_xp(z).where((z > 0) & (np.arange(z.shape[-1]) % 2 == 0), 10 * z, z), _)


def slope(z, _):
    return (10 ** _ramp(z) * abs(z)).sum(-1)


def sector(z, instance):
    return wavy(sphere(_xp(z).where(z * instance.optimum > 0, 100 * z, z), instance)) ** 0.9


def steps(z, instance):
    xp = _xp(z)
    rounded = xp.where(abs(z) > 0.5, xp.round(z), xp.round(10 * z) / 10) @ instance.third.T
    return 0.1 * xp.maximum(abs(z[..., 0]) / 1e4, (100 ** _ramp(z) * rounded**2).sum(-1))


def _valleys(z):
    z = max(1, z.shape[-1] ** 0.5 / 8) * z + 1
    return 100 * (z[..., :-1] ** 2 - z[..., 1:]) ** 2 + (z[..., :-1] - 1) ** 2


def rosenbrock(z, _):
    return _valleys(z).sum(-1)


def discus(z, _):
    return 1e6 * z[..., 0] ** 2 + sphere(z[..., 1:], _)


def cigar(z, _):
    return z[..., 0] ** 2 + 1e6 * sphere(z[..., 1:], _)


def ridge(z, _):
    return z[..., 0] ** 2 + 100 * sphere(z[..., 1:], _) ** 0.5


def powers(z, _):
    return (abs(z) ** (2 + 4 * _ramp(z))).sum(-1) ** 0.5


def weierstrass(z, _):
    xp, order = _xp(z), np.arange(12.0)
    turns = 3**order * (z[..., None] + 0.5)
    waves = (0.5**order * (xp.cos(2 * np.pi * (turns - xp.round(turns))) + 1)).sum(-1)
    return 10 * waves.mean(-1) ** 3


def schaffer(z, _):
    radius = (z[..., 1:] ** 2 + z[..., :-1] ** 2) ** 0.5
    return (radius**0.5 * (1 + _xp(z).sin(50 * radius**0.2) ** 2)).mean(-1) ** 2


def griewank(z, _):
    return 10 * (_valleys(z) / 4000 - _xp(z).cos(_valleys(z))).mean(-1) + 10


def schwefel(z, instance):
    xp = _xp(z)
    z = 2 * xp.sign(instance.optimum) * z
    z = z + 0.25 * z @ np.eye(z.shape[-1], k=1)
    z = 10 ** (_ramp(z) / 2) * z + 2 * abs(instance.optimum)
    beyond = 100 * sphere(xp.maximum(abs(z) - 5, 0), instance)
    return 4.189828872724339 - (z * xp.sin(10 * abs(z) ** 0.5)).mean(-1) + beyond


def gallagher(z, instance):
    distances = (instance.curvatures * (z[..., None, :] - instance.centres) ** 2).mean(-1)
    return wavy(10 - (instance.heights * _xp(z).exp(-distances / 2)).max(-1)) ** 2


def katsuura(z, _):
    xp, d, scales = _xp(z), z.shape[-1], 2.0 ** np.arange(1, 33)
    teeth = (abs(scales * z[..., None] - xp.round(scales * z[..., None])) / scales).sum(-1)
    return 10 / d**2 * xp.expm1(10 / d**1.2 * xp.log1p(np.arange(1, d + 1) * teeth).sum(-1))


def lunacek(z, instance):
    xp, d = _xp(z), z.shape[-1]
    z = 2 * xp.sign(instance.optimum) * z
    width = 1 - 1 / (2 * (d + 20) ** 0.5 - 8.2)
    decoy = d + width * sphere(z + 2.5 + (5.25 / width) ** 0.5, instance)
    ripples = (1 - xp.cos(2 * np.pi * z @ instance.third.T)).sum(-1)
    return xp.minimum(sphere(z, instance), decoy) + 10 * ripples


LANDSCAPES = {
    1: Landscape(sphere, plain),
    2: Landscape(ellipsoid, wavy),
    3: Landscape(rastrigin, wavy_and_skewed, second="10"),
    4: Landscape(bueche, wavy, second="10"),
    5: Landscape(slope, plain),
    6: Landscape(sector, plain, "Q 10 R"),
    7: Landscape(steps, plain, "10 R"),
    8: Landscape(rosenbrock, plain),
    9: Landscape(rosenbrock, plain, "R"),
    10: Landscape(ellipsoid, wavy, "R"),
    11: Landscape(discus, wavy, "R"),
    12: Landscape(cigar, skewed, "R", "R"),
    13: Landscape(ridge, plain, "Q 10 R"),
    14: Landscape(powers, plain, "R"),
    15: Landscape(rastrigin, wavy_and_skewed, "R", "R 10 Q"),
    16: Landscape(weierstrass, wavy, "R", "R 0.01 Q"),
    17: Landscape(schaffer, skewed, "R", "10 Q"),
    18: Landscape(schaffer, skewed, "R", "1000 Q"),
    19: Landscape(griewank, plain, "R"),
    20: Landscape(schwefel, plain),
    21: Landscape(gallagher, plain, "R"),
    22: Landscape(gallagher, plain, "R"),
    23: Landscape(katsuura, plain, "Q 100 R"),
    24: Landscape(lunacek, plain, third="Q 100 R"),
}


def draw(function, size, seed):
    """An instance of a function. Unlike in BBOB, the optima of 9 and 19 are shifted too."""
    rng = np.random.default_rng([function, size, seed])
    rotations = {name: np.linalg.qr(rng.normal(size=(size, size)))[0] for name in "RQ"}
    ramp = np.linspace(0, 1, size)

    def product(factors):
        matrix = np.eye(size)
        for name in factors.split():
            factor = rotations[name] if name in rotations else np.diag(float(name) ** (ramp / 2))
            matrix = matrix @ factor
        return matrix

    optimum = rng.uniform(-4, 4, size) * (0.75 if function in (8, 9, 19) else 1)
    if function == 4:
        optimum[::2] = abs(optimum[::2])
    if function in (5, 20, 24):
        optimum = np.sign(optimum) * {5: 5, 20: 4.2096874633 / 2, 24: 1.25}[function]

    count, sharpest = (21, 1e6) if function == 22 else (PEAKS, 1e3)
    heights, conditions = np.zeros(PEAKS), np.ones(PEAKS)
    heights[:count] = 10, *np.linspace(1.1, 9.1, count - 1)
    conditions[:count] = sharpest, *rng.permutation(np.geomspace(1, 1e6, count - 1))
    curvatures = rng.permuted(conditions[:, None] ** (ramp / 2 - 0.25), axis=1)
    centres = (rng.uniform(-4.9, 4.9, (PEAKS, size)) - optimum) @ rotations["R"].T
    centres[0] = 0

    matrices = map(product, LANDSCAPES[function][2:])
    minimum = np.float64(rng.uniform(-200, 200))
    return Instance(optimum, minimum, *matrices, centres, curvatures, heights)
