"""Test problems with known optima, which a config can name."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jswarm.core.constraints import Constraint


@dataclasses.dataclass(frozen=True)
class Problem:
    """A function, its usual box and constraints, and its minimum there."""

    fun: Callable[[Array], Array]
    bounds: list[tuple[float, float]]
    minimum: float
    constraints: tuple[Constraint, ...] = ()


def schwefel(x: Array) -> Array:
    return jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def schwefel_constraints(x: Array) -> Array:
    """The three constraint functions of the example in NAG's e05sbc manual."""
    a, b = x
    return jnp.stack([3 * a - 2 * b, a**2 - b**2 + 3 * a * b, jnp.cos((a / 200) ** 2 + b / 100)])


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 * a**2 / (4 * jnp.pi**2) + 5 * a / jnp.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * jnp.pi)) * jnp.cos(a) + 10


def camel(x: Array) -> Array:
    """The six-hump camel."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


PROBLEMS = {
    "schwefel": Problem(schwefel, [(-500, 500)] * 2, -837.965775),
    "constrained-schwefel": Problem(
        schwefel,
        [(-500, 500)] * 2,
        -731.706393,
        (Constraint(schwefel_constraints, [-1e6, -1, -0.9], [10, 5e5, 0.9]),),
    ),
    "rosenbrock": Problem(rosenbrock, [(-5, 5)] * 2, 0.0),
    "branin": Problem(branin, [(-5, 10), (0, 15)], 0.3978873577),
    "camel": Problem(camel, [(-3, 3), (-2, 2)], -1.0316284535),
}
