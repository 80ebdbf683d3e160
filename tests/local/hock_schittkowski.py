"""Constrained test problems with their published starts and optima.

From W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming Codes, Lecture Notes in
Economics and Mathematical Systems 187, Springer, 1981, under the numbers they have there.

Each function returns the objective followed by the constraints. They are plain NumPy, so they
need no compiling, and analytic, so a complex step gives their derivatives to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp, inf, log, pi, sin, sqrt


class Problem(NamedTuple):
    function: Callable
    start: np.ndarray
    optimum: float
    lower: np.ndarray
    upper: np.ndarray
    constraint_lower: np.ndarray
    constraint_upper: np.ndarray

    def values(self, x):
        """The objective and the constraints, as one vector."""
        with np.errstate(all="ignore"):
            return np.array(self.function(*x), float)

    def derivatives(self, x):
        """The gradient and the Jacobian, as one matrix."""
        points = x[:, None] + 1e-100j * np.eye(len(x))
        with np.errstate(all="ignore"):
            return (
                np.array([value + 0 * points[0] for value in self.function(*points)]).imag * 1e100
            )

    def violation(self, constraints):
        excess = np.maximum(
            self.constraint_lower - constraints, constraints - self.constraint_upper
        )
        return np.max(excess, initial=0)


ZERO = (0, 0)
POSITIVE = (0, inf)
PROBLEMS = {}


def define(function, start, optimum, limits=(), lower=-inf, upper=inf):
    """A problem whose constraints have these (lower, upper) limits."""
    start = np.array(start, float)
    lower, upper = np.full_like(start, lower), np.full_like(start, upper)
    limits = np.array(limits, float).reshape(-1, 2)
    return Problem(function, np.clip(start, lower, upper), optimum, lower, upper, *limits.T)


def _published(*args, **kwargs):
    def register(function):
        PROBLEMS[function.__name__] = define(function, *args, **kwargs)

    return register


@_published([-2, 1], 0, lower=[-inf, -1.5])
def hs1(a, b):
    return [100 * (b - a**2) ** 2 + (1 - a) ** 2]


@_published([0, 0], -sqrt(3) / 2 - pi / 3, lower=[-1.5, -3], upper=[4, 3])
def hs5(a, b):
    return [sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1]


@_published([-1.2, 1], 0, [ZERO])
def hs6(a, b):
    return (1 - a) ** 2, 10 * (b - a**2)


@_published([2, 2], -sqrt(3), [ZERO])
def hs7(a, b):
    return log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 - 4


@_published([2, 1], -1, [ZERO] * 2)
def hs8(a, b):
    return -1, a**2 + b**2 - 25, a * b - 9


@_published([-10, 10], -1, [POSITIVE])
def hs10(a, b):
    return a - b, -3 * a**2 + 2 * a * b - b**2 + 1


@_published([4.9, 0.1], -8.498464223, [POSITIVE])
def hs11(a, b):
    return (a - 5) ** 2 + b**2 - 25, b - a**2


@_published([0, 0], -30, [POSITIVE])
def hs12(a, b):
    return a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, 25 - 4 * a**2 - b**2


@_published([2, 2], 9 - 2.875 * sqrt(7), [POSITIVE, ZERO])
def hs14(a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, 1 - a**2 / 4 - b**2, a - 2 * b + 1


@_published([-2, 1], 306.5, [POSITIVE] * 2, upper=[0.5, inf])
def hs15(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, a * b - 1, a + b**2


@_published([2, 2], 5, [(25, inf)] * 2, lower=[2, 0], upper=50)
def hs18(a, b):
    return a**2 / 100 + b**2, a * b, a**2 + b**2


@_published([20.1, 5.84], -6961.81381, [(100, inf), (-inf, 82.81)], lower=[13, 0], upper=100)
def hs19(a, b):
    return (a - 10) ** 3 + (b - 20) ** 3, (a - 5) ** 2 + (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2


@_published([3, 1], 2, [POSITIVE] * 5, lower=-50, upper=50)
def hs23(a, b):
    return a**2 + b**2, a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a


@_published([-2.6, 2, 2], 0, [ZERO])
def hs26(a, b, c):
    return (a - b) ** 2 + (b - c) ** 4, (1 + b**2) * a + c**4 - 3


@_published([2, 2, 2], 0.04, [ZERO])
def hs27(a, b, c):
    return (a - 1) ** 2 / 100 + (b - a**2) ** 2, a + c**2 + 1


@_published([1, 1, 1], -16 * sqrt(2), [(-inf, 48)])
def hs29(a, b, c):
    return -a * b * c, a**2 + 2 * b**2 + 4 * c**2


@_published([0.1, 0.7, 0.2], 1, [POSITIVE, ZERO], lower=0)
def hs32(a, b, c):
    return (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, 6 * b + 4 * c - a**3 - 3, 1 - a - b - c


@_published([0, 1.05, 2.9], -log(log(10)), [POSITIVE] * 2, lower=0, upper=[100, 100, 10])
def hs34(a, b, c):
    return -a, b - exp(a), c - exp(b)


@_published([0.5] * 3, 1 / 9, [(-inf, 3)], lower=0)
def hs35(a, b, c):
    quadratic = 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
    return 9 - 8 * a - 6 * b - 4 * c + quadratic, a + b + 2 * c


@_published([10] * 3, -3456, [(0, 72)], lower=0, upper=42)
def hs37(a, b, c):
    return -a * b * c, a + 2 * b + 2 * c


@_published([-3, -1, -3, -1], 0, lower=-10, upper=10)
def hs38(a, b, c, d):
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return [valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)]


@_published([2] * 4, -1, [ZERO] * 2)
def hs39(a, b, c, d):
    return -a, b - a**3 - c**2, a**2 - b - d**2


@_published([0.8] * 4, -0.25, [ZERO] * 3)
def hs40(a, b, c, d):
    return -a * b * c * d, a**3 + b**2 - 1, a**2 * d - c, d**2 - b


@_published([0] * 4, -44, [POSITIVE] * 3)
def hs43(a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    )


@_published([sqrt(2) / 2, 1.75, 0.5, 2, 2], 0, [ZERO] * 2)
def hs46(a, b, c, d, e):
    objective = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return objective, a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2


@_published([2] * 5, 176 / 43, [ZERO] * 3, lower=-10, upper=10)
def hs53(a, b, c, d, e):
    objective = (a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2
    return objective, a + 3 * b, c + d - 2 * e, b - e


@_published([2] * 3, 0.03256820025, [ZERO], lower=-10, upper=10)
def hs60(a, b, c):
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)


@_published([2] * 3, 961.7151721, [ZERO] * 2, lower=0)
def hs63(a, b, c):
    objective = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return objective, 8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25


@_published([1] * 3, 6299.842428, [(-inf, 1)], lower=1e-5)
def hs64(a, b, c):
    return 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, 4 / a + 32 / b + 120 / c


@_published([-5, 5, 0], 0.9535288567, [(-inf, 48)], lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5])
def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a**2 + b**2 + c**2


@_published([1, 5, 5, 1], 17.0140173, [(25, inf), (40, 40)], lower=1, upper=5)
def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, a * b * c * d, a**2 + b**2 + c**2 + d**2


@_published(
    [0] * 4,
    5126.4981,
    [(-0.55, 0.55), ZERO, ZERO, ZERO],
    lower=[0, 0, -0.55, -0.55],
    upper=[1200, 1200, 0.55, 0.55],
)
def hs74(a, b, c, d):
    return (
        3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        d - c,
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
    )


@_published([2] * 5, 0.24150513, [ZERO] * 2)
def hs77(a, b, c, d, e):
    return (
        (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        a**2 * d + sin(d - e) - 2 * sqrt(2),
        b + c**4 * d**2 - 8 - sqrt(2),
    )


@_published([-2, 1.5, 2, -1, -1], -2.91970041, [ZERO] * 3)
def hs78(a, b, c, d, e):
    sphere = a**2 + b**2 + c**2 + d**2 + e**2 - 10
    return a * b * c * d * e, sphere, b * c - 5 * d * e, a**3 + b**3 + 1


@_published([2] * 5, 0.0787768209, [ZERO] * 3)
def hs79(a, b, c, d, e):
    return (
        (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4,
        a + b**2 + c**3 - 2 - 3 * sqrt(2),
        b - c**2 + d + 2 - 2 * sqrt(2),
        a * e - 2,
    )


@_published(
    [78, 33, 27, 27, 27],
    -30665.53867,
    [(0, 92), (90, 110), (20, 25)],
    lower=[78, 33, 27, 27, 27],
    upper=[102, 45, 45, 45, 45],
)
def hs83(a, b, c, d, e):
    return (
        5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141,
        85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e,
        80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2,
        9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d,
    )


@_published([1, 2, 0, 4, 0, 1, 1], 680.6300573, [POSITIVE] * 4)
def hs100(a, b, c, d, e, f, g):
    separable = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        separable + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    )


# The book prints 7049.330923. This lower value is the one CEC 2006 gives for it, as g10.
@_published(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.24802,
    [POSITIVE] * 6,
    lower=[100, 1000, 1000] + [10] * 5,
    upper=[10000] * 3 + [1000] * 5,
)
def hs106(a, b, c, d, e, f, g, h):
    return (
        a + b + c,
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    )


@_published([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091, [POSITIVE] * 8)
def hs113(a, b, c, d, e, f, g, h, i, j):
    first = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    second = 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2
    return (
        first + second + 45,
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
        -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
        -((a - 8) ** 2) / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f + 30,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    )
