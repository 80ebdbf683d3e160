"""The global optimizers of `compat.scipy`, each beside SciPy's own on the same call."""

import inspect
import math
import multiprocessing.pool
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from jswarm.compat import scipy as ours
from tests.support import Logged

BOX = [(-4, 6), (-5, 3)]
CENTRE = np.array([1.3, -2.1])
# With few evaluations, so that the tests are quick.
BRIEF = {
    "differential_evolution": {"bounds": BOX, "maxiter": 20, "seed": 0},
    "dual_annealing": {"bounds": BOX, "maxiter": 150, "seed": 0},
    "shgo": {"bounds": BOX, "n": 40},
    "direct": {"bounds": BOX, "maxfun": 600},
    "basinhopping": {"x0": [4, 2], "niter": 30, "seed": 0},
}
SEEDED = ["differential_evolution", "dual_annealing", "basinhopping"]


def dimples(x, centre=CENTRE):
    """Its minimum is 1, at `centre`, among many others. It takes points as columns too."""
    offset = (x.T - centre).T
    return 1 + np.sum(offset**2 + 2 * (1 - np.cos(3 * offset)), axis=0)


def slope(x, centre=CENTRE):
    return 2 * (x - centre) + 6 * np.sin(3 * (x - centre))


def call(name, fun=dimples, module=ours, **arguments):
    return getattr(module, name)(fun, **BRIEF[name] | arguments)


def beside(name, fun=dimples, **arguments):
    """Our result, which must have SciPy's entries, and be as good."""
    found = call(name, fun, **arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = call(name, fun, optimize, **arguments)
    assert isinstance(found, optimize.OptimizeResult)
    for key in theirs.keys() - {"jac"}:
        assert np.ndim(found[key]) == np.ndim(theirs[key]), key
    assert found.fun <= theirs.fun + 1e-5
    return found


@pytest.mark.parametrize("name", [*BRIEF, "curve_fit"])
def test_the_signatures_are_scipys(name):
    def listed(module):
        parameters = inspect.signature(getattr(module, name)).parameters.values()
        return [(each.name, each.kind, each.default) for each in parameters]

    assert listed(ours) == listed(optimize)


@pytest.mark.parametrize("name", BRIEF)
def test_a_plain_call_finds_the_minimum_and_counts_its_calls(name):
    beside(name)
    fun = Logged(dimples)
    found = call(name, fun)
    assert (found.fun, *found.x) == pytest.approx([1, *CENTRE], abs=1e-4)
    assert (found.fun, found.nfev) == (dimples(found.x), fun.calls)


@pytest.mark.parametrize("name", BRIEF)
def test_args_and_a_bounds_object(name):
    given = {"args": (np.array([5.0, 4.0]),), "bounds": Bounds([-4, -5], [6, 3])}
    if name == "basinhopping":
        given = {"minimizer_kwargs": given | {"method": "L-BFGS-B"}}
    assert beside(name, **given).x[0] == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize("name", SEEDED)
def test_every_kind_of_seed_repeats(name):
    brief = {"niter": 3} if name == "basinhopping" else {"maxiter": 30}

    def points(**seed):
        fun = Logged(dimples)
        call(name, fun, **brief, **{"seed": None} | seed)
        return fun.points.tobytes()

    for make in (int, np.random.default_rng, np.random.RandomState):
        assert points(rng=make(1)) == points(seed=make(1)) != points(rng=make(2))
    np.random.seed(3)
    first, second = points(), points()
    np.random.seed(3)
    assert points() == first != second
    with pytest.raises(TypeError, match="pass only rng"):
        points(rng=1, seed=1)


@pytest.mark.parametrize(
    ("name", "limits", "most", "nit"),
    [
        ("differential_evolution", {"maxiter": 2, "popsize": 4, "polish": False}, 24, 2),
        ("differential_evolution", {"maxiter": 0, "polish": False}, 30, 0),
        ("dual_annealing", {"maxfun": 41}, 41, 10),
        pytest.param(
            "dual_annealing", {"maxiter": 5, "no_local_search": True}, 21, 5, marks=pytest.mark.slow
        ),
        ("shgo", {"options": {"maxfev": 30}}, 30, 1),
        ("direct", {"maxfun": 30}, 30, 3),
        ("direct", {"maxiter": 2}, 20, 2),
        ("basinhopping", {"niter": 0}, 60, 0),
    ],
)
def test_limits_are_budgets(name, limits, most, nit):
    fun = Logged(dimples)
    found = call(name, fun, **limits)
    assert found.nfev == fun.calls <= most
    assert (found.nit, found.success) == (nit, call(name, module=optimize, **limits).success)


@pytest.mark.parametrize(
    ("name", "tuning"),
    [
        ("differential_evolution", {"strategy": "rand1bin", "mutation": 0.7, "init": "sobol"}),
        ("dual_annealing", {"visit": 2.9, "initial_temp": 100}),
        ("shgo", {"sampling_method": "sobol", "options": {"symmetry": True}}),
        ("direct", {"locally_biased": False, "eps": 1e-3}),
        ("basinhopping", {"T": 2, "take_step": lambda x: x + 1}),
    ],
)
def test_what_tunes_scipys_algorithm_warns_once(name, tuning):
    with pytest.warns(OptimizeWarning, match="no effect") as caught:
        call(name, **tuning | ({"bounds": [(None, None)] * 2} if name == "shgo" else {}))
    assert [warning.filename for warning in caught] == [__file__]
    assert all(key in str(caught[0].message) for key in tuning)


def test_the_callbacks_of_differential_evolution(capsys):
    seen = []

    def by_name(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    found = beside("differential_evolution", callback=lambda x, convergence: None, disp=True)
    assert f"step {found.nit}:" in capsys.readouterr().out
    for callback in (by_name, lambda x, convergence: seen.append(x) or len(seen) == 3):
        seen.clear()
        found = call("differential_evolution", callback=callback)
        assert (found.success, found.nit, len(seen)) == (False, 3, 3)
    seen.clear()
    call("differential_evolution", callback=by_name)
    assert [(each.nit, each.fun) for each in seen] == [
        (nit, dimples(each.x)) for nit, each in enumerate(seen, 1)
    ]


def test_the_other_callbacks():
    seen = []
    found = call("dual_annealing", callback=lambda x, f, context: seen.append(f) or f < 1.5)
    assert (found.success, found.fun, sorted(seen)[::-1]) == (False, seen[-1], seen)
    for name in ("direct", "shgo"):
        points = Logged(lambda x: True)
        found = call(name, callback=points)
        assert points.points[-1] == pytest.approx(found.x, abs=1e-3)
        assert name == "shgo" or points.calls == found.nit
    seen.clear()
    found = call("basinhopping", callback=lambda x, f, accept: seen.append(f))
    assert (len(seen), found.nit) == (31, 30)
    assert call("basinhopping", callback=lambda x, f, accept: True).nit == 1
    assert call("basinhopping", niter=500, niter_success=3).nit < 30


@pytest.mark.slow
def test_a_population_to_start_from_and_to_go_on_with():
    fun, init = Logged(dimples), np.random.default_rng(0).uniform(-9, 9, (8, 2))
    found = call("differential_evolution", fun, init=init, x0=[1, 1], maxiter=40)
    assert fun.points[:8].tolist() == [[1, 1], *np.clip(init[1:], *np.transpose(BOX)).tolist()]
    assert (found.population.shape, found.population[0].tolist()) == ((8, 2), found.x.tolist())
    assert found.population_energies == pytest.approx(dimples(found.population.T))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "constraints"),
    [
        ("differential_evolution", LinearConstraint([[1, 1]], -np.inf, -2)),
        ("differential_evolution", NonlinearConstraint(lambda x: -x[0] - x[1], 2, 9)),
        ("shgo", {"type": "ineq", "fun": lambda x, c: c - x[0] - x[1], "args": (-2,)}),
        ("shgo", ({"type": "eq", "fun": lambda x: x[0] + x[1] + 2},)),
    ],
)
def test_constraints_hold(name, constraints):
    found = beside(name, lambda x: np.sum((x - CENTRE) ** 2), constraints=constraints)
    assert found.fun == pytest.approx(0.72, abs=1e-5)
    assert found.x.sum() <= -2 + 1e-6 * isinstance(constraints, tuple)
    assert found.get("maxcv", 0) == 0


@pytest.mark.slow
def test_bounds_as_a_constraint_and_constraints_that_cannot_be_met():
    assert call("differential_evolution", constraints=Bounds([2, -9], 9)).x[0] >= 2
    never = NonlinearConstraint(lambda x: x[0], 7, 8)
    found = call("differential_evolution", constraints=never)
    assert (found.success, found.maxcv) == (False, pytest.approx(1, abs=1e-3))
    assert not call("shgo", constraints=never).success


@pytest.mark.slow
def test_integers_may_lie_on_a_constraint():
    limits = {"constraints": LinearConstraint([1, 1], ub=-2), "integrality": True, "x0": [0.4, 0]}
    assert beside("differential_evolution", **limits).x.tolist() == [1, -4]


@pytest.mark.slow
def test_workers_and_vectorized_change_no_result():
    def columns(x):
        assert x.shape[0] == 2
        assert x.ndim == 2
        return dimples(x)

    serial = call("differential_evolution")
    with multiprocessing.pool.ThreadPool(2) as pool:
        for way in ({"workers": 2}, {"workers": pool.map}, {"vectorized": True}):
            fun = columns if "vectorized" in way else dimples
            found = call("differential_evolution", fun, updating="deferred", **way)
            assert (found.nfev, *found.x) == pytest.approx([serial.nfev, *serial.x])
        assert call("shgo", workers=pool.map).fun == call("shgo").fun
    below = LinearConstraint([1, 1], ub=-2)
    assert call("differential_evolution", columns, vectorized=True, constraints=below).maxcv == 0


def test_a_polish_of_the_users_own():
    def exact(fun, x0, bounds, constraints):
        return optimize.OptimizeResult(x=CENTRE, fun=fun(CENTRE), success=True, nfev=1)

    assert call("differential_evolution", maxiter=0, polish=exact).x.tolist() == CENTRE.tolist()


def test_shgo_lists_the_minima_in_order():
    def wells(x):
        return (x[0] ** 2 - 4) ** 2 + x[0] + ((x[1] + 1) ** 2 - 4) ** 2 + x[1] / 2

    found = beside("shgo", wells, n=200)
    wells_of = [[-2, -3], [-2, 1], [2, -3], [2, 1]]
    assert found.xl == pytest.approx(np.array(wells_of), abs=0.04)
    assert found.funl == pytest.approx(
        [optimize.minimize(wells, x).fun for x in wells_of], abs=1e-5
    )
    assert beside("shgo", optimize.rosen, bounds=[(None, None)] * 2).fun < 1e-6


@pytest.mark.parametrize("tolerance", [{"len_tol": 1e-3}, {"vol_tol": 1e-6}])
def test_a_loose_tolerance_ends_direct_sooner(tolerance):
    options = {"fun": lambda x: np.sum((x - CENTRE) ** 2), "maxfun": 5000} | tolerance
    found, theirs = beside("direct", **options), call("direct", module=optimize, **options)
    assert (found.status, found.success, found.nfev < 2500) == (theirs.status, True, True)


def test_a_known_minimum_ends_the_search():
    found = beside("direct", f_min=1, f_min_rtol=1e-6, maxfun=5000)
    assert (found.status, found.success, found.nfev < 5000) == (3, True, True)
    assert call("shgo", n=2, options={"f_min": 1, "f_tol": 1e-6}).fun == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("paired", [False, True])
def test_a_users_gradient_is_used(paired):
    fun = Logged((lambda x: (dimples(x), slope(x))) if paired else dimples)
    local = {"method": "L-BFGS-B", "jac": paired or slope}
    found = call("basinhopping", fun, minimizer_kwargs=local)
    assert (found.fun, found.njev > 0) == (pytest.approx(1), True)
    assert found.lowest_optimization_result.x.tolist() == found.x.tolist()
    assert found.nfev == fun.calls
    assert (found.njev == found.nfev) == paired


@pytest.mark.parametrize(("centre", "stepsize"), [(0, 500), (0, 1e-4), (1000, 0.5)])
def test_stepsize_is_the_unit_of_basinhoppings_search(centre, stepsize):
    def wells(x):
        steps = (x - centre) / stepsize
        return -np.exp(-np.sum((steps - 2) ** 2)) - np.exp(-np.sum(steps**2)) / 2

    assert beside("basinhopping", wells, x0=[centre] * 2, stepsize=stepsize).fun < -1


@pytest.mark.slow
def test_basinhopping_leaves_its_first_minimum_in_a_short_run():
    def rastrigin(x):
        return np.sum((x - 1.7) ** 2 + 20 * np.sin(np.pi * (x - 1.7)) ** 2)

    starts = np.random.default_rng(0).uniform(-5, 5, (20, 6))
    runs = [ours.basinhopping(rastrigin, x0, niter=30, rng=n) for n, x0 in enumerate(starts)]
    assert sum(found.fun < 1e-4 for found in runs) >= 10


def test_basinhopping_keeps_to_what_accept_test_allows():
    def right_half(**step):
        return bool(step["x_new"][0] > 2.9)

    found = beside("basinhopping", accept_test=right_half, niter=20)
    assert found.x[0] > 2.9


@pytest.mark.slow
def test_a_jitted_function_is_compiled_in_doubles():
    traces = []

    @jax.jit
    def bowl(x):
        traces.append(x.dtype)
        return jnp.sum((x - CENTRE) ** 2)

    with jax.enable_x64(False):
        found = call("dual_annealing", bowl)
    assert (found.njev > 10, set(traces)) == (True, {np.dtype(float)})
    assert found.x == pytest.approx(CENTRE, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("differential_evolution", {"bounds": [(0, np.inf)] * 2}),
        ("differential_evolution", {"x0": [9, 9]}),
        ("differential_evolution", {"init": np.zeros((6, 3))}),
        ("dual_annealing", {"bounds": [(1, 0)] * 2}),
        ("direct", {"f_min_rtol": 2}),
        ("direct", {"maxiter": -1}),
        ("shgo", {"bounds": [(1, 0)] * 2}),
    ],
)
def test_what_scipy_refuses_is_refused(name, arguments):
    for module in (ours, optimize):
        with pytest.raises(ValueError):
            call(name, module=module, **arguments)


@pytest.mark.parametrize("name", BRIEF)
def test_an_array_of_args_is_read_as_scipy_reads_it(name):
    if name == "basinhopping":
        found = beside(name, minimizer_kwargs={"args": np.array([2.0, 1.0])})
    else:
        run = call if name == "direct" else beside
        found = run(name, lambda x, a, b: dimples(x, np.array([a, b])), args=np.array([2.0, 1.0]))
    assert found.x == pytest.approx([2, 1], abs=1e-3)


@pytest.mark.parametrize("name", ["differential_evolution", "direct", "basinhopping"])
def test_a_function_may_fail_where_scipy_does_not_go(name):
    def fun(x):
        return (x[0] - 4) ** 2 - math.log(x[0] + 4) + (x[1] - 2) ** 2 - math.log(3 - x[1]) / 9

    start = {"stepsize": 0.2, "x0": [4, 1.9]} if name == "basinhopping" else {}
    assert call(name, fun, **start).fun == pytest.approx(optimize.direct(fun, BOX).fun, abs=1e-3)
    with pytest.raises(ValueError, match=r"domain|positive"):
        call(name, lambda x: math.log(-1))


@pytest.mark.slow
def test_differential_evolution_calls_only_at_feasible_points():
    fun = Logged(lambda x: math.sqrt(-2 - x[0] - x[1]) + np.sum((x - CENTRE) ** 2))
    found = call(
        "differential_evolution",
        fun,
        constraints=LinearConstraint([[1, 1]], -np.inf, -2),
        maxiter=100,
    )
    assert (fun.points.sum(axis=1) <= -2).all()
    assert (found.fun, found.nfev) == (pytest.approx(0.72, abs=1e-3), fun.calls)


@pytest.mark.parametrize("tolerance", [{"tol": 0.1}, {"tol": 0, "atol": 0.1}, {}])
def test_the_tolerances_end_a_noisy_search(tolerance):
    random = np.random.default_rng(0)
    fun = Logged(lambda x: 10 + np.sum((x - CENTRE) ** 2) + random.normal(0, 0.01))
    found = call("differential_evolution", fun, maxiter=1000, **tolerance)
    assert found.success
    assert found.nfev == fun.calls < 1000
    assert found.x == pytest.approx(CENTRE, abs=0.4)


@pytest.mark.slow
def test_a_descent_that_ends_just_outside_a_limit_is_kept():
    """Hock and Schittkowski's problem 18."""
    limits = [lambda x: x[0] * x[1] - 25, lambda x: x @ x - 25]
    local = {"method": "SLSQP", "constraints": [{"type": "ineq", "fun": g} for g in limits]}
    box = [(2, 50), (0, 50)]

    def fun(x):
        return x[0] ** 2 / 100 + x[1] ** 2

    for found in (
        ours.basinhopping(fun, [26, 25], niter=0, minimizer_kwargs=local | {"bounds": box}),
        ours.shgo(fun, box, constraints=local["constraints"], n=1),
    ):
        assert found.fun == pytest.approx(5, abs=1e-4)
        assert min(g(found.x) for g in limits) >= 0


def test_shgo_loses_none_of_scipys_minima():
    def eggholder(x):
        a, b = x[0], x[1] + 47
        return -b * np.sin(np.sqrt(abs(a / 2 + b))) - a * np.sin(np.sqrt(abs(a - b)))

    found = beside("shgo", eggholder, bounds=[(-512, 512)] * 2, n=64, sampling_method="sobol")
    assert found.fun == pytest.approx(-959.6407, abs=1e-3)
