"""The nine functions on which DIRECT and MCS were first compared, and MATLAB's peaks.

Each takes one point, as a NumPy or a JAX array, and computes with that library.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.runtime.arrays import A, EitherArray

_SHEKEL_CENTRES = np.array(
    [
        [4, 4, 4, 4],
        [1, 1, 1, 1],
        [8, 8, 8, 8],
        [6, 6, 6, 6],
        [3, 7, 3, 7],
        [2, 9, 2, 9],
        [5, 5, 3, 3],
        [8, 1, 8, 1],
        [6, 2, 6, 2],
        [7, 3.6, 7, 3.6],
    ]
)
_SHEKEL_OFFSETS = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
_HARTMAN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMAN_STEEPNESS = {
    3: np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    6: np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    ),
}
_HARTMAN_CENTRES = {
    3: np.array(
        [
            [0.3689, 0.117, 0.2673],
            [0.4699, 0.4387, 0.747],
            [0.1091, 0.8732, 0.5547],
            [0.03815, 0.5743, 0.8828],
        ]
    ),
    6: np.array(
        [
            [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
            [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
            [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.665],
            [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
        ]
    ),
}


def _library(x: EitherArray) -> ModuleType:
    return jnp if isinstance(x, jax.Array) else np


def peaks(x: A) -> A:
    a, b = x
    exp = _library(x).exp
    return (
        3 * (1 - a) ** 2 * exp(-(a**2) - (b + 1) ** 2)
        - 10 * (a / 5 - a**3 - b**5) * exp(-(a**2) - b**2)
        - exp(-((a + 1) ** 2) - b**2) / 3
    )


def shekel(x: A, wells: int) -> A:
    distances = ((x[None] - _SHEKEL_CENTRES[:wells]) ** 2).sum(axis=1)
    return -(1 / (distances + _SHEKEL_OFFSETS[:wells])).sum()


def hartman(x: A) -> A:
    """In three variables or in six."""
    exponents = ((x[None] - _HARTMAN_CENTRES[len(x)]) ** 2 * _HARTMAN_STEEPNESS[len(x)]).sum(axis=1)
    return -(_library(x).exp(-exponents) * _HARTMAN_DEPTHS).sum()


def goldstein_price(x: A) -> A:
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def branin(x: A) -> A:
    a, b = x
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * _library(x).cos(a) + 10


def camel(x: A) -> A:
    """The six-hump camel."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def shubert(x: A) -> A:
    k = np.arange(1.0, 6.0)[None]
    return (_library(x).cos(x[:, None] * (k + 1) + k) * k).sum(axis=1).prod()
