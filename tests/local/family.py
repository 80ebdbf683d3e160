"""One family of problems in four variables, as data, so that a minimizer compiles once a dtype."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats

from jswarm.core.layout import Layout
from jswarm.local.gradient_steps import GradientSteps
from jswarm.local.nelder_mead import NelderMead
from jswarm.local.quasi_newton.bfgs import BFGS
from jswarm.local.quasi_newton.lbfgs import LBFGS
from jswarm.local.trust_region.controls import Controls, defaults
from jswarm.local.trust_region.minimizer import TrustRegion
from jswarm.local.trust_region.subproblem import Preconditioner
from jswarm.tracing.program import Keyed
from tests.local.driving import make_goal, search

CONTROLLED = {
    "trb": TrustRegion("hessian", direct=False, norm="diagonal"),
    "products": TrustRegion("products", direct=False, norm="identity"),
    "limited": TrustRegion("lbfgs", direct=False, norm="identity"),
}
MINIMIZERS = {
    "nelder-mead": NelderMead(),
    "bfgs": BFGS(),
    "lbfgs": LBFGS(),
    "newton": TrustRegion(),
    "sr1": TrustRegion("sr1"),
    **CONTROLLED,
    "momentum": GradientSteps(optax.sgd(0.05, momentum=0.5)),
}
LAYOUT = Layout(jax.tree.structure(0), ("",), ((4,),))

ZERO, ONE = np.zeros(4), np.ones(4)
CENTRE = np.array([1.3, -0.7, 2.1, 0.4])
START = np.array([-2.0, 3.0, -1.5, 2.5])
ROTATION = stats.ortho_group.rvs(4, random_state=0)


class Problem(NamedTuple):
    """In terms of z = x / units, a quadratic about `centre` plus the terms that are turned on."""

    hessian: np.ndarray = 2 * np.eye(4)
    centre: np.ndarray = CENTRE
    rosenbrock: float = 0.0
    root: float = 0.0  # times sqrt(|z[0]|), whose derivative at 0 is infinite
    schwefel: float = 0.0  # times Schwefel's function of z[0], whose derivative at 0 is NaN
    cosine: float = 0.0  # times cos(z[0])
    wall: float = np.inf  # the value is +inf where z[0] exceeds it
    stairs: float = 0.0  # if not zero, z is rounded down
    gradient_error: np.ndarray = ZERO
    units: np.ndarray = ONE
    factor: float = 1.0
    offset: float = 0.0
    preconditioner: np.ndarray = np.eye(4)  # for "products"


@jax.jit
def objective(x, p):
    z = jnp.where(p.stairs != 0, jnp.floor(x / p.units), x / p.units)
    value = 0.5 * (z - p.centre) @ p.hessian @ (z - p.centre)
    value += p.rosenbrock * jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)
    value += p.root * jnp.sqrt(jnp.abs(jnp.where(p.root != 0, z[0], 1)))
    value += p.schwefel * z[0] * jnp.sin(jnp.sqrt(jnp.abs(jnp.where(p.schwefel != 0, z[0], 1))))
    value += p.cosine * jnp.cos(z[0])
    value += p.gradient_error @ (z - jax.lax.stop_gradient(z))
    return jnp.where(z[0] > p.wall, jnp.inf, p.factor * value + p.offset)


BOWL = Problem()
ROSENBROCK = Problem(hessian=np.zeros((4, 4)), rosenbrock=1.0)


def conditioned(condition):
    return Problem(hessian=ROTATION * np.geomspace(1, condition, 4) @ ROTATION.T)


@partial(jax.jit, static_argnums=0)
def compiled(name, start, goal, problem):
    minimizer = MINIMIZERS[name]
    if name == "products":
        function = Keyed(lambda x, vector: problem.preconditioner @ vector, start, start)
        minimizer = replace(minimizer, preconditioner=Preconditioner(function, LAYOUT))
    return search(minimizer, objective, start, goal, (problem,))


def solve(name, problem, start=START, lower=-5, upper=5, dtype=np.float64, controls=None, **limits):
    limits = {"max_iterations": 5000, "tolerance": 1e-9} | limits
    if name in CONTROLLED:
        # Unless a test sets controls, these too stop by the tolerance.
        changes = {"absolute_gradient": 0, "relative_gradient": 0} if controls is None else controls
        limits["controls"] = Controls(*map(dtype, defaults(dtype)._replace(**changes)))
    goal = make_goal(lower * ONE, upper * ONE, dtype=dtype, **limits)
    problem = Problem(*(np.asarray(field, dtype) for field in problem))
    run = jax.tree.map(np.asarray, compiled(name, np.asarray(start, dtype), goal, problem))
    assert run.state.done
    assert not run.strayed
    assert run.state.iterations <= goal.max_iterations
    return run


def bounded_least_squares(problem, lower, upper):
    root = np.linalg.cholesky(problem.hessian).T
    return optimize.lsq_linear(root, root @ problem.centre, (lower, upper), "bvls", tol=1e-14).x
