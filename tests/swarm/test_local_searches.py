"""The swarm coupled to its local minimizers. tests/local judges the minimizers themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jswarm
from jswarm import Constraint, Status, Swarm
from jswarm.problems import PROBLEMS, rosenbrock
from tests.support import BOX, Logged, ripples, sphere

POLISH = {"max_iterations": 1, "interior_iterations": 0, "exterior_tolerance": 1e-12}
ADAM = optax.adam(5e-2)


def run(fun, local, bounds=BOX, call=None, **options):
    method = Swarm(local=local, **{"spread_tolerance": 0} | options)
    return jswarm.minimize(fun, bounds, method=method, **{"seed": 0, "host": True} | (call or {}))


@pytest.mark.parametrize(
    ("local", "host"),
    [
        *((local, True) for local in ("nelder-mead", "BFGS", "newton")),
        *((local, False) for local in ("newton", "lbfgs")),
        pytest.param(ADAM, False, id="adam-False"),
    ],
)
@pytest.mark.slow
def test_every_minimizer_polishes_onto_a_bound(local, host):
    def valley(x):
        return (x[0] - 7) ** 2 + 10 * (x[1] - x[0] / 3) ** 2

    fun = Logged(valley) if host else valley
    result = run(
        fun, local, call={"host": host}, exterior_iterations=500, local_restriction=1, **POLISH
    )
    assert result.x == pytest.approx([5, 5 / 3], abs=1e-4)
    assert (result.njev > 0) == (not host)
    if host:
        assert result.nfev == fun.calls
        assert np.all((fun.points >= np.array(BOX)[:, 0]) & (fun.points <= np.array(BOX)[:, 1]))


@pytest.mark.parametrize("budget", range(40, 50))
def test_the_budget_is_firm_inside_a_search(budget):
    fun = Logged(rosen)
    result = run(fun, "bfgs", call={"max_evals": budget})
    assert result.nfev == fun.calls == budget
    assert result.fun == fun.values.min()


def extra_evaluations(fun, local="bfgs", **options):
    """The points of local searches, where the swarm alone would take 41."""
    logged = Logged(fun)
    run(logged, local, **{"max_iterations": 1} | options)
    return logged.points[41:]


@pytest.mark.parametrize(("phase", "other"), [("interior", "exterior"), ("exterior", "interior")])
def test_each_phase_has_its_own_limit_and_tolerance(phase, other):
    def cost(iterations, tolerance):
        options = {f"{phase}_iterations": iterations, f"{phase}_tolerance": tolerance}
        return len(extra_evaluations(rosen, **options, **{f"{other}_iterations": 0}))

    assert 0 == cost(0, 1e-10) < cost(2, 1e-10) < cost(100, 1e-10)
    assert cost(100, 1e-1) < cost(100, 1e-10)


@pytest.mark.slow
def test_the_simplex_gets_the_manuals_evaluations():
    assert len(extra_evaluations(rosen, "nelder-mead", exterior_iterations=0)) == 2 + 10
    assert len(extra_evaluations(rosen, "nelder-mead", interior_iterations=0)) == 2 * 2 + 15


@pytest.mark.parametrize(("phase", "other"), [("interior", "exterior"), ("exterior", "interior")])
@pytest.mark.slow
def test_minor_iterations_limit_the_subproblem(phase, other):
    def points(minor):
        options = {f"{phase}_minor_iterations": minor, f"{other}_iterations": 0}
        return extra_evaluations(rosen, "newton", **options)

    assert not np.array_equal(points(0), points(30))


def test_an_interior_search_leads_the_move_that_follows():
    still = {"cognitive": 0, "social": 1, "weight_max": 0, "weight_min": 0, "max_velocity": 4}
    logged = Logged(sphere)
    result = run(logged, "bfgs", max_iterations=1, exterior_iterations=0, **still)
    before = logged.points[21:41]
    share = (result.info["particles"] - before) / (0.3 - before)
    assert np.all((share > 0) & (share < 1))


def test_the_restriction_bounds_each_search():
    points = extra_evaluations(lambda x: x[0] + x[1], local_restriction=0.01, interior_iterations=0)
    assert (points[0] - points.min(axis=0)) == pytest.approx([0.05, 0.05], abs=1e-6)


@pytest.mark.slow
def test_a_search_marks_the_start_of_each_repulsion():
    def evaluations(**options):
        # On a flat function a search is one point and its two differences.
        calm = {"max_velocity": 1e-9, "max_iterations": 12, "exterior_iterations": 0}
        return run(lambda x: 1.0, "bfgs", **calm, **options).nfev

    assert evaluations(repulsion_start=3, repulsion_length=2) == evaluations() + 2 * 3


@pytest.mark.slow
def test_islands_polish_perturbed_copies_in_one_batch():
    batches = []

    def fun(points):
        batches.append(points)
        return ripples(points)

    result = run(fun, "bfgs", call={"vectorized": True}, islands=3, **POLISH)
    best, *copies = batches[2]
    assert best.tolist() in np.concatenate(batches[:2]).tolist()
    assert len(copies) == 2
    assert all(0 < np.abs(copy - best).max() <= 0.5 for copy in copies)
    assert result.fun < ripples(best)
    batches.clear()
    run(fun, "bfgs", call={"vectorized": True}, islands=3, exterior_starts=1, **POLISH)
    assert len(batches[2]) == 1


def test_the_exterior_search_follows_a_target_too():
    result = run(sphere, "bfgs", call={"target": 1.0}, interior_iterations=0)
    assert result.status == Status.TARGET_REACHED
    assert result.fun < 1e-8


@pytest.mark.slow
def test_a_minimizer_blind_to_constraints_cannot_spoil_a_feasible_best():
    fun = Logged(sphere)
    result = run(
        fun, "bfgs", call={"constraints": Constraint(lambda x: x[0], 1, tol=0)}, max_iterations=30
    )
    assert fun.values.min() < 0.1
    assert result.x[0] >= 1
    assert result.fun == fun.values[fun.points[:, 0] >= 1].min()


@pytest.mark.parametrize("local", ["bfgs", "newton", "nelder-mead"])
@pytest.mark.parametrize(
    "fun", [lambda x: np.floor(sphere(x)), lambda x: np.sqrt(abs(x)).sum()], ids=["steps", "cusp"]
)
def test_useless_derivatives_do_no_harm(local, fun):
    result = run(fun, local, [(-5, 5), (0, 6)], max_iterations=20, interior_iterations=0)
    assert result.fun <= min(result.info["memory"]["fun"])
    assert result.n_failed == 0


@pytest.mark.slow
def test_a_nan_gradient_from_autodiff_does_no_harm():
    def cusp(x):
        return jnp.sqrt(jnp.abs(x)).sum()

    assert not np.isfinite(jax.grad(cusp)(jnp.zeros(2))).any()
    result = run(cusp, "bfgs", [(-1, 1)] * 2, {"host": False}, max_iterations=2)
    assert (result.fun, result.n_failed) == (0, 0)


@pytest.mark.slow
def test_integers_stay_whole_in_the_polish():
    fun = Logged(lambda x: (x[0] - 2.6) ** 2 + (x[1] - 0.3) ** 2)
    result = run(
        fun, "bfgs", [(0.5, 4.5), (0, 1)], {"integrality": [True, False]}, max_iterations=9
    )
    assert result.x == pytest.approx([3, 0.3], abs=1e-5)
    assert set(fun.points[:, 0]) == {1, 2, 3, 4}


def looping(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + sphere(x)), (0, 0.0))[
        1
    ]


def calling_back(x):
    return jax.pure_callback(
        sphere, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )


@pytest.mark.parametrize(("fun", "differentiable"), [(looping, True), (calling_back, False)])
@pytest.mark.slow
def test_forward_mode_and_then_differences_stand_in_for_reverse_mode(fun, differentiable):
    result = run(fun, "bfgs", call={"host": False}, **POLISH)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-6)
    assert (result.njev > 0) == differentiable


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_sqp_reports_multipliers(sign):
    # At (1.5, 1.5) the gradient (-1, 1) is -1 times that of x0 - x1.
    solve = jswarm.minimize if sign > 0 else jswarm.maximize
    result = solve(
        lambda x: sign * ((x[0] - 2) ** 2 + (x[1] - 1) ** 2),
        [(0, 3)] * 2,
        constraints=Constraint(lambda x: x[0] - x[1], upper=0, tol=1e-8),
        method=Swarm(local="sqp", exterior_tolerance=1e-8, max_iterations=3),
        host=True,
        seed=0,
    )
    assert result.fun == pytest.approx(sign * 0.5, abs=1e-7)
    assert result.info["multipliers"] == pytest.approx([-sign], abs=1e-4)
    assert result.info["bound_multipliers"] == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.slow
def test_the_manuals_example_with_sqp():
    problem = PROBLEMS["constrained-schwefel"]
    call = {"constraints": problem.constraints, "target": -731.70709, "host": False}
    results = [
        run(problem.fun, "sqp", problem.bounds, call | {"seed": seed}, target_tolerance=1e-4)
        for seed in range(20)
    ]
    solved = [result for result in results if result.success]
    assert len(solved) >= 12
    assert np.median([result.nfev for result in solved]) < 1000
    assert all(result.x == pytest.approx([-394.15, -433.49], abs=0.5) for result in solved)


class TestSuppliedDerivatives:
    @pytest.mark.parametrize("second", [{"hess": rosen_hess}, {"hessp": rosen_hess_prod}])
    @pytest.mark.slow
    def test_they_are_used_in_host_mode(self, second):
        call = {name: Logged(function) for name, function in {"jac": rosen_der, **second}.items()}
        result = run(rosen, "newton", call=call, local_restriction=1, **POLISH)
        assert result.x == pytest.approx([1, 1], abs=1e-7)
        assert result.njev == call["jac"].calls == result.nfev - 41
        assert all(function.calls >= result.njev for function in call.values())

    @pytest.mark.slow
    def test_they_are_used_in_compiled_code(self):
        def hidden(x):
            return jax.lax.stop_gradient(rosenbrock(x))

        gradient = jax.grad(rosenbrock)
        call = {
            "jac": gradient,
            "hessp": lambda x, v: jax.jvp(gradient, (x,), (v,))[1],
            "host": False,
        }
        result = run(hidden, "newton", call=call, local_restriction=1, **POLISH)
        assert result.x == pytest.approx([1, 1], abs=1e-7)

    @pytest.mark.slow
    def test_a_wrong_gradient_is_named_unless_checks_are_off(self):
        call = {"jac": lambda x: rosen_der(x) * [1, 1.5], "hess": rosen_hess}
        with pytest.raises(ValueError, match=r"jac is wrong for x\[1\]") as caught:
            run(rosen, "newton", call=call)
        assert caught.value.result.status == Status.WRONG_DERIVATIVE
        assert run(rosen, "newton", call=call, verify_gradients="off", max_iterations=1).success

    @pytest.mark.slow
    def test_a_wrong_hessian_is_named(self):
        call = {"jac": rosen_der, "hess": lambda x: rosen_hess(x) * [[1, 1], [1, 3]]}
        with pytest.raises(
            ValueError, match=r"Hessian is wrong for \(x\[1\], x\[1\]\).* 600 .* 200"
        ):
            run(rosen, "newton", call=call)

    @pytest.mark.parametrize(
        ("level", "probes"), [("on", None), ("constraints", None), ("full", None), ("objective", 2)]
    )
    @pytest.mark.slow
    def test_each_level_checks_what_it_names(self, level, probes):
        wrong = Constraint(
            lambda x: x * x[0], upper=[9, 9], jac=lambda x: [[2 * x[0], 0], [7, x[0]]]
        )
        call = {"jac": rosen_der, "constraints": wrong}
        options = {"verify_gradients": level, "exterior_iterations": 0, **POLISH}
        if probes:
            assert run(rosen, "sqp", call=call, **options).nfev == 41 + 3 * probes
        else:
            with pytest.raises(
                ValueError, match=r"constraint value 1 is wrong for x\[0\]: it gives 7"
            ):
                run(rosen, "sqp", call=call, **options)

    @pytest.mark.slow
    def test_right_derivatives_of_rough_functions_pass_the_cheap_check(self):
        def slope(x):
            return 2 * (x - 1.7) + 20 * np.pi * np.sin(2 * np.pi * (x - 1.7))

        for seed in range(40):
            width = 10.0 ** (seed % 5)
            call = {"jac": slope, "seed": seed}
            assert run(
                ripples, "bfgs", [(-width, width)] * 2, call, exterior_iterations=0, **POLISH
            ).success

    @pytest.mark.slow
    def test_differences_of_constraints_do_not_call_an_objective_that_has_a_gradient(self):
        fun, limit = Logged(sphere), Logged(lambda x: x[0] + x[1])
        call = {"jac": lambda x: 2 * (x - 0.3), "constraints": Constraint(limit, 2, tol=1e-9)}
        result = run(fun, "sqp", call=call, verify_gradients="off", local_restriction=1, **POLISH)
        assert result.x == pytest.approx([1, 1], abs=1e-6)
        assert result.nfev == fun.calls == 41 + result.njev < limit.calls

    @pytest.mark.parametrize(
        ("local", "call", "complaint"),
        [
            (None, {"jac": rosen_der}, "jac would never be called"),
            ("bfgs", {"jac": rosen_der, "hess": rosen_hess}, "hess would never be called"),
            ("newton", {"hess": rosen_hess}, "need jac"),
            ("newton", {"hess": rosen_hess, "hessp": rosen_hess_prod}, "both given"),
            ("bfgs", {"jac": lambda x: np.ones(3)}, r"jac returned shape \(3,\)"),
            ("bfgs", {"noisy": True}, "finite differences of a noisy objective"),
        ],
    )
    def test_what_cannot_be_honoured_is_refused(self, local, call, complaint):
        with pytest.raises(ValueError, match=complaint):
            run(rosen, local, call=call)
