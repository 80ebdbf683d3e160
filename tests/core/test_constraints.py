import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jswarm
from jswarm import Constraint

POINT = [(1, 1), (2, 2)]


def violations(constraints, host=True, **options):
    """At the only point of the box, (1, 2), where the objective's one argument is 10."""
    result = jswarm.minimize(
        lambda x, a: x[..., 0],
        POINT,
        args=(10,),
        constraints=constraints,
        method="swarm",
        host=host,
        **options,
    )
    return result.info["violations"].tolist()


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
def test_every_form_follows_its_own_rules(host, vectorized):
    constraints = [
        Constraint(lambda x, a: a * x, lower=[11, None], upper=[None, 18]),
        NonlinearConstraint(lambda x: x[0] * x[1], 5, 5),
        LinearConstraint(sparse.csr_array([[1, 1], [1, -1]]), -np.inf, [-1, 0]),
        {"type": "EQ", "fun": lambda x, b: x[0] - b, "args": (6,)},
        {"type": "ineq", "fun": lambda x: [x[0] - 7, x[1]]},
    ]
    assert violations(constraints, host, vectorized=vectorized) == [1, 2, 3, 4, 0, 5, 6, 0]


def test_an_infinite_value_meets_an_infinite_limit_and_nan_meets_none():
    values = np.array([np.inf, -np.inf, np.nan, 0, 0, 0, 0, 0])
    found = violations(Constraint(lambda x, a: values, lower=0))
    assert found[:3] == [0, np.inf, np.inf]


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("constraint", "complaint"),
    [
        (lambda x, a: x, r"constraints\[0\]=.* is not a constraint"),
        (Constraint(lambda x, a: x, 2, 1), r"limits of constraints\[0\], entry 0"),
        (Constraint(lambda x, a: x, [0, np.nan]), "entry 1"),
        (Constraint(lambda x, a: x, 0, tol=-1), r"constraints\[0\].tol=-1"),
        (Constraint(None, 0), "fun=None"),
        (Constraint(lambda x, a: x[0] < 1, 0), "returned a boolean"),
        (Constraint(lambda x, a: x, 0, jac=lambda x, a: np.eye(2)), "jac would never be called"),
        ({"type": "less", "fun": len}, r"\['type'\]='less'"),
        ({"type": "eq", "func": len}, "did you mean 'fun'"),
        (LinearConstraint(np.eye(3), 0), "needs 2 columns"),
        (NonlinearConstraint(len, 0, 1, keep_feasible=True), "skip_infeasible"),
    ],
)
def test_bad_constraints_are_named(host, constraint, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        violations(constraint, host)


@pytest.mark.parametrize("host", [False, True])
def test_limits_must_match_the_values(host):
    with pytest.raises(ValueError, match=r"constraints\[0\].*(3|\(3,\))"):
        violations(Constraint(lambda x, a: x, [0] * 3), host)


def test_a_constraint_needs_a_limit():
    with pytest.raises(ValueError, match="no limit"):
        Constraint(len)
