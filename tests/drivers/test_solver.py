import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jswarm
from jswarm import Constraint, Solver, Status, Swarm
from tests.support import BOX, METHODS, assert_identical, sphere

SWARM = METHODS["swarm"]


@pytest.mark.slow
def test_told_constraints_and_maximization():
    options = {"method": SWARM, "seed": 0, "max_evals": 200}
    solver = Solver(BOX, constraints=Constraint(None, upper=[1, 2]), maximize=True, **options)
    while not solver.done:
        assert solver.wants == ("fun", "constraints")
        points = solver.ask()
        solver.tell(sphere(points), points)
    limits = Constraint(lambda x: x, upper=[1, 2])
    assert_identical(
        solver.result(), jswarm.maximize(sphere, BOX, constraints=limits, host=True, **options)
    )


@pytest.mark.slow
def test_told_derivatives():
    options = {"method": Swarm(local="newton", max_iterations=2), "seed": 0}
    functions = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess}
    solver = Solver(BOX, jac=True, hess=True, **options)
    while not solver.done:
        points = solver.ask()
        solver.tell(**{name: [functions[name](x) for x in points] for name in solver.wants})
    assert solver.result().njev > 0
    assert_identical(
        solver.result(), jswarm.minimize(bounds=BOX, host=True, **functions, **options)
    )


@pytest.mark.parametrize("matrix_free", [True, False])
@pytest.mark.slow
def test_told_products(matrix_free):
    options = {"method": jswarm.Multistart(matrix_free=matrix_free), "seed": 0, "max_evals": 150}
    functions = {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod}
    solver = Solver(BOX, jac=True, hessp=True, **options)
    while not solver.done:
        points = solver.ask()
        columns = dict.fromkeys(solver.wants, (points,))
        if "hessp" in columns:
            columns["hessp"] += (solver.directions,)
        solver.tell(**{name: list(map(functions[name], *c)) for name, c in columns.items()})
    assert solver.result().x == pytest.approx([1, 1], abs=1e-4)
    assert_identical(
        solver.result(), jswarm.minimize(bounds=BOX, host=True, **functions, **options)
    )


def test_named_points_come_as_columns():
    solver = Solver({"a": (0, 1), "b": (2, 3)}, method=SWARM, seed=0)
    points = solver.ask()
    assert points["a"].shape == points["b"].shape == (21,)
    solver.tell(points["b"])
    assert (solver.result().fun, solver.result().status) == (points["b"].min(), Status.RUNNING)


def test_mistakes_are_named_and_change_nothing():
    solver = Solver(BOX, method=SWARM, seed=0, max_evals=21)
    with pytest.raises(RuntimeError, match=r"call ask\(\) first"):
        solver.tell([1.0])
    values = sphere(solver.ask())
    with pytest.raises(RuntimeError, match="called twice"):
        solver.ask()
    for arguments, complaint in [
        ({"fun": values[1:]}, r"fun of shape \(20,\).*\(21,\)"),
        ({"fun": ["a"] * 21}, "real numbers"),
        ({}, "needs fun"),
        ({"fun": values, "jac": np.ones((21, 2))}, "without jac=True"),
        ({"fun": values, "constraints": values}, r"without a Constraint\(None"),
    ]:
        with pytest.raises((TypeError, ValueError), match=complaint):
            solver.tell(**arguments)
    solver.tell(values[:, None])
    assert (solver.done, solver.wants, solver.result().fun) == (True, (), values.min())
    with pytest.raises(RuntimeError, match="after the run ended"):
        solver.ask()


def test_a_solver_resumes_from_its_checkpoint(tmp_path):
    def finish(budget, **options):
        solver = Solver(BOX, method=SWARM, seed=0, max_evals=budget, **options)
        told = 0
        while not solver.done:
            points = solver.ask()
            told += len(points)
            solver.tell(sphere(points))
        return solver.result(), told

    finish(50, checkpoint=tmp_path / "run")
    resumed, told = finish(120, checkpoint=tmp_path / "run")
    assert told == 70
    assert_identical(resumed, finish(120)[0])
