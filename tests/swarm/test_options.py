"""Each option's default, range and effect. The reference test covers the boundaries."""

import numpy as np
import pytest

import jswarm
from jswarm import Constraint, Status, Swarm
from tests.support import BOX, Logged, ripples, slow, sphere

EPS = 2.0**-53


def run(fun=ripples, bounds=BOX, *, call=None, **options):
    """The result, and the result after each iteration."""
    seen = []
    call = {"seed": 0, "host": True, "callback": seen.append} | (call or {})
    method = Swarm(**{"spread_tolerance": 0} | options)
    return jswarm.minimize(fun, bounds, method=method, **call), seen


def series(seen, name):
    return np.array([result.info[name] for result in seen])


def flat(x):
    return 1.0


def test_the_defaults_are_the_manuals():
    manual = Swarm(
        cognitive=2.0, social=2.0, boundary="FLOATING", constraint_norm="L1",
        max_constraint_scale=1e6, constraint_scaling="INITIAL", constraint_superiority=0.01,
        constraint_tolerance=1e-4, constraint_warning=True, distance_scaling=True,
        distance_tolerance=1e-4, max_static_iterations=100, static_particles=0, max_velocity=0.25,
        objective_scale=1.0, objective_scaling="MAXIMUM", repulsion_particles=0,
        spread_tolerance=0.1, target_tolerance=0.0, target_warning=False, verify_gradients="ON",
        weight_decrease="INTEREST", weight_max=1.0, weight_min=0.1, weight_reset="MAXIMUM",
        weight_rate=0.01, local_restriction=0.5, interior_tolerance=1e-4, exterior_tolerance=1e-4,
    )  # fmt: skip
    assert Swarm() == manual
    result, _ = run(call={"host": False, "callback": None}, max_static_iterations=None)
    assert (len(result.info["particles"]), result.nit) == (20, 2000)


@pytest.mark.parametrize(
    "options",
    [
        {"particles": 4}, {"particles": 7.5}, {"particles": 9, "islands": 2}, {"islands": 0},
        {"cognitive": 0, "social": 0}, {"social": np.nan}, {"cognitive": "2"}, {"social": [1, 2]},
        {"max_velocity": 0}, {"boundary": "wrap"}, {"hook": 1}, {"max_iterations": 0},
        {"max_static_iterations": 0}, {"static_particles": -1}, {"max_converged": 0},
        {"spread_tolerance": -1}, {"spread_tolerance": None}, {"target_tolerance": -1},
        {"target_safeguard": EPS}, {"target_warning": "on"}, {"function_precision": 0},
        {"function_precision": 1.5}, {"distance_tolerance": 0}, {"distance_scaling": 1},
        {"max_resets": 0}, {"weight_decrease": "fast"}, {"weight_rate": 0.34},
        {"weight_rate": -0.1}, {"weight_max": 1.1}, {"weight_max": 0.05}, {"weight_min": -0.1},
        {"weight_initial": 0.05}, {"weight_initial": 0.9, "weight_max": 0.8},
        {"weight_start": "low"}, {"weight_reset": "low"}, {"repulsion_start": 1},
        {"repulsion_length": 1, "repulsion_start": 2}, {"repulsion_length": 5},
        {"repulsion_particles": -1, "repulsion_start": 2}, {"constraint_norm": "l3"},
        {"constraint_tolerance": -1}, {"constraint_superiority": 0}, {"constraint_scaling": "on"},
        {"max_constraint_scale": 1}, {"constraint_warning": None}, {"objective_scaling": "min"},
        {"objective_scale": 0}, {"merge_interval": 5}, {"merge_interval": 0, "islands": 2},
        {"subswarms": -1}, {"local": "slsqp"}, {"local": 3}, {"interior_iterations": 5},
        {"local_restriction": 1.5, "local": "sqp"}, {"exterior_iterations": -1, "local": "sqp"},
        {"interior_tolerance": 0, "local": "sqp"}, {"exterior_starts": 0, "local": "sqp"},
        {"interior_minor_iterations": 5, "local": "bfgs"}, {"verify_gradients": "cheap"},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Swarm(**options)


def test_a_misspelt_word_gets_the_nearest():
    with pytest.raises(ValueError, match="did you mean 'hyperspherical'"):
        Swarm(boundary="hypersphere")


def test_the_first_point_is_the_centre_unless_x0_comes_before():
    fun = Logged(ripples)
    run(fun, max_iterations=1)
    assert fun.points[0].tolist() == [0, 1]
    fun, starts = Logged(ripples), [[1.7, 1.7], [-5, 6]]
    result, _ = run(fun, call={"x0": starts}, max_iterations=1, particles=7)
    assert fun.points[:3].tolist() == [*starts, [0, 1]]
    assert result.info["memory"]["x"][0].tolist() == result.x.tolist() == starts[0]
    assert result.info["particles"].shape == (7, 2)


@pytest.mark.parametrize("name", ["cognitive", "social"])
def test_each_coefficient_pulls_towards_its_own_point(name):
    idle = {"cognitive": 0, "social": 0, "weight_max": 0, "weight_min": 0, "max_velocity": 4}
    _, seen = run(flat, max_iterations=3, distance_tolerance=1e-12, **idle | {name: 0.5})
    goal = seen[1].info["memory"]["x"] if name == "cognitive" else seen[1].x
    before, after = series(seen, "particles")[:2]
    share = (after - before) / (goal - before)
    assert share.min() > 0
    assert 0.4 < share.max() < 0.5


@pytest.mark.parametrize("cap", [0.25, 0.01])
def test_max_velocity(cap):
    _, seen = run(bounds=[(0, 10), (0, 1000)], max_iterations=5, max_velocity=cap)
    steps = np.abs(np.diff(series(seen, "particles"), axis=0))
    assert steps.max(axis=(0, 1)) == pytest.approx([10 * cap, 1000 * cap])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 0.99 ** np.arange(1, 6)),
        ({"weight_rate": 0.3, "weight_min": 0.3}, [0.7, 0.49, 0.343, 0.3, 0.3]),
        ({"weight_decrease": "off", "weight_max": 0.8}, [0.8] * 5),
        ({"weight_decrease": "linear", "weight_min": 0.5}, [0.9, 0.8, 0.7, 0.6, 0.5]),
        ({"weight_decrease": "off", "weight_initial": 0.6}, [0.6] * 5),
        ({"weight_decrease": "off", "weight_initial": 0.6, "weight_start": "maximum"}, [1] * 5),
        ({"weight_decrease": "off", "weight_start": "initial"}, [1] * 5),
    ],
)
def test_weight_schedules(options, expected):
    _, seen = run(max_iterations=5, **options)
    np.testing.assert_allclose(series(seen, "weights"), np.tile(expected, (20, 1)).T)


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({"weight_start": "randomized"}, 0.1, 1),
        ({"weight_start": "randomized", "weight_initial": 0.7}, 0.7, 1),
        ({"distance_tolerance": 9, "weight_initial": 0.4}, 1, 1),
        (
            {
                "distance_tolerance": 9,
                "weight_initial": 0.4,
                "weight_start": "maximum",
                "weight_reset": "initial",
            },
            0.4,
            0.4,
        ),
        ({"distance_tolerance": 9, "weight_min": 0.5, "weight_reset": "randomized"}, 0.5, 1),
    ],
)
def test_weight_starts_and_resets(options, low, high):
    weights = [
        run(call={"seed": seed}, max_iterations=1, weight_decrease="off", **options)[0].info[
            "weights"
        ]
        for seed in range(10)
    ]
    assert (np.min(weights), np.max(weights)) == pytest.approx((low, high), abs=0.03)
    assert np.mean(weights) == pytest.approx((low + high) / 2, abs=0.05)


def test_distance_tolerance_and_scaling():
    def resets(**options):
        return run(bounds=[(0, 1000)] * 2, max_iterations=3, **options)[0].info["resets"]

    assert resets() == 0
    assert resets(distance_tolerance=2) == 60
    assert resets(distance_tolerance=2, distance_scaling=False) == 0
    assert resets(distance_tolerance=2000, distance_scaling=False) == 60


def test_max_resets_is_firm_and_a_particle_that_stays_converges_once():
    result, seen = run(flat, max_iterations=6, distance_tolerance=9, max_resets=27)
    assert series(seen, "resets").tolist() == [20, 27, 27, 27, 27, 27]
    assert result.info["converged"] == 27 + 20


def test_the_stop_on_spread():
    result, seen = run(sphere, spread_tolerance=1.5)
    distances = result.info["particles"] - result.x
    assert result.status == Status.SMALL_SPREAD
    assert result.info["spread"] == pytest.approx(np.sqrt((distances**2).sum(axis=1).mean()))
    assert result.info["spread"] < 1.5 <= series(seen, "spread")[:-1].min()


def test_the_stop_on_converged_particles():
    result, _ = run(flat, distance_tolerance=9, max_converged=50)
    assert (result.status, result.nit, result.info["converged"]) == (Status.CONVERGED, 3, 60)


def test_the_stop_on_static_iterations_waits_for_static_particles():
    result, _ = run(flat, max_static_iterations=4, distance_tolerance=9)
    assert (result.status, result.nit) == (Status.NO_IMPROVEMENT, 4)
    assert (result.info["static_iterations"], result.info["improvements"]) == (4, 0)
    result, _ = run(flat, max_static_iterations=4, distance_tolerance=9, static_particles=140)
    assert (result.status, result.nit) == (Status.NO_IMPROVEMENT, 7)


def test_the_stops_on_iterations_and_evaluations():
    result, _ = run(max_iterations=7)
    assert (result.status, result.nit, result.success) == (Status.MAX_ITERATIONS, 7, True)
    result, _ = run(call={"max_evals": 21 + 20 + 5})
    assert (result.status, result.nfev, result.nit) == (Status.MAX_EVALS, 46, 1)


@pytest.mark.parametrize(
    ("target", "options", "reached"),
    [
        (1.0, {}, True),
        (1 - 8 * EPS, {}, True),
        (1 - 14 * EPS, {}, False),
        (0.99, {"target_tolerance": 0.011}, True),
        (0.99, {"target_tolerance": 0.0100}, False),
        (0.0, {"target_tolerance": 1e6}, False),
        (0.0, {"target_safeguard": 1.0}, True),
    ],
)
def test_the_target_with_its_tolerance_and_safeguard(target, options, reached):
    result, _ = run(flat, call={"target": target}, max_iterations=1, **options)
    assert result.success == reached
    assert result.status == (Status.TARGET_REACHED if reached else Status.MAX_ITERATIONS)


def test_target_warning():
    early, _ = run(sphere, call={"target": 5}, target_warning=True)
    late, seen = run(sphere, call={"target": 1e-4}, target_warning=True)
    assert (early.status, early.success) == (Status.TARGET_REACHED_EARLY, True)
    assert late.status == Status.TARGET_REACHED
    assert late.fun <= 1e-4 < seen[-2].fun


def test_function_precision():
    def faint(x):
        return 1000 + 1e-6 * sphere(x)

    assert run(faint, max_iterations=30)[0].info["improvements"] > 0
    assert run(faint, max_iterations=30, function_precision=1e-7)[0].info["improvements"] == 0


def test_repulsion_drives_particles_away_once_enough_have_converged():
    def spreads(**options):
        calm = {"cognitive": 0, "social": 0.5, "weight_max": 0, "weight_min": 0}
        return series(run(flat, max_iterations=9, **calm, **options)[1], "spread")

    def grows(**options):
        return (np.flatnonzero(np.diff(spreads(**options)) > 0) + 2).tolist()

    assert grows() == []
    assert grows(repulsion_start=3) == [3, 4, 5, 6, 7, 8, 9]
    assert grows(repulsion_start=3, repulsion_length=2) == [3, 4, 5, 8, 9]
    assert grows(repulsion_start=3, repulsion_particles=1) == []


def test_only_a_repulsion_that_took_place_restarts_the_static_count():
    options = {"repulsion_start": 5, "repulsion_length": 2, "max_static_iterations": 12}
    options |= {"max_iterations": 20, "distance_tolerance": 1e-12}
    waiting, repelled = (run(flat, repulsion_particles=n, **options)[0] for n in (1, 0))
    assert (waiting.status, waiting.info["static_iterations"]) == (Status.NO_IMPROVEMENT, 12)
    assert (repelled.status, repelled.info["static_iterations"]) == (Status.MAX_ITERATIONS, 6)


def test_maximize_keeps_the_users_sign():
    method = Swarm(spread_tolerance=0)
    result = jswarm.maximize(
        lambda x: 7 - sphere(x), BOX, method=method, target=6.999, host=True, seed=0
    )
    assert result.status == Status.TARGET_REACHED
    assert 6.999 <= result.fun <= 7
    memory = result.info["memory"]
    np.testing.assert_allclose(memory["fun"], 7 - sphere(memory["x"]))


def test_a_warm_start_takes_the_memories_and_evaluates_only_their_best():
    first, _ = run(max_iterations=30)
    fun = Logged(ripples)
    second, _ = run(fun, call={"seed": 1}, warm_start=first, max_iterations=1)
    assert fun.calls == 2 + 20
    assert fun.points[1].tolist() == first.x.tolist()
    assert second.fun <= first.fun
    assert np.all(second.info["memory"]["fun"] <= first.info["memory"]["fun"])


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"x": np.zeros((20, 3))}, r"warm_start\['x'\] has shape \(20, 3\)"),
        ({"fun": np.zeros(19)}, r"warm_start\['fun'\] has shape"),
        ({"x": np.full((20, 2), 9.0)}, r"x\[0\] to 9.0, outside"),
        ({"x": np.zeros((3, 2)), "fun": np.zeros(3)}, "3 particles"),
    ],
)
def test_a_warm_start_must_fit(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        run(warm_start={"x": np.zeros((20, 2)), "fun": np.zeros(20)} | change)


class TestConstraints:
    """Every point violates two constraints, by amounts that each test chooses."""

    @staticmethod
    def run(violations, fun=flat, tol=None, **options):
        limits = Constraint(lambda x: np.array(violations(x), float), upper=[0, 0], tol=tol)
        return run(fun, call={"constraints": limits}, **{"max_iterations": 1} | options)[0]

    @pytest.mark.parametrize(
        ("norm", "size"),
        [("l1", 3.5), slow("l2", 2.5), slow("Euclidean", 2.5), slow("l2sq", 12.5), slow("lmax", 4)],
    )
    def test_norms_and_tolerance(self, norm, size):
        options = {"constraint_norm": norm, "constraint_scaling": "off"}
        assert self.run(lambda x: [3, 4], constraint_tolerance=size, **options).feasible
        assert not self.run(lambda x: [3, 4], constraint_tolerance=size - 1e-9, **options).feasible

    def test_the_users_own_tolerance_replaces_the_scaled_one(self):
        assert self.run(lambda x: [3, 4], tol=4).feasible
        assert not self.run(lambda x: [3, 4], tol=3.9, constraint_tolerance=100).feasible

    def test_the_warning_and_the_count_of_violated_constraints(self):
        loud, quiet = (self.run(lambda x: [3, -1], constraint_warning=w) for w in (True, False))
        assert (loud.status, quiet.status) == (Status.INFEASIBLE, Status.MAX_ITERATIONS)
        assert (quiet.success, quiet.info["violated"]) == (False, 1)
        assert quiet.info["violations"].tolist() == [3, 0]

    @pytest.mark.parametrize(
        ("options", "scales"),
        [
            ({}, [0.5, 1e6]),
            ({"max_constraint_scale": 100}, [0.5, 100]),
            ({"constraint_scaling": "off"}, [1, 1]),
        ],
    )
    def test_constraint_scales(self, options, scales):
        assert (
            self.run(lambda x: [0.5, 1e9], **options).info["constraint_scales"].tolist() == scales
        )

    @pytest.mark.parametrize(
        ("options", "summary"),
        [
            ({}, np.max),
            ({"objective_scaling": "mean"}, np.mean),
            ({"objective_scaling": "user", "objective_scale": 7}, lambda values: 7),
            ({"constraint_scaling": "off"}, lambda values: 1),
        ],
    )
    def test_objective_scales(self, options, summary):
        fun = Logged(lambda x: x[0] - 3)
        result = self.run(lambda x: [1, 1], fun, **options)
        assert result.info["objective_scale"] == pytest.approx(summary(np.abs(fun.values[:21])))

    def test_adaptive_scales_follow_the_memories(self):
        def scales(mode):
            calm = {"max_iterations": 60, "weight_max": 0.5, "distance_tolerance": 1e-12}
            info = self.run(lambda x: [sphere(x), 1], sphere, constraint_scaling=mode, **calm).info
            return np.array([info["objective_scale"], *info["constraint_scales"]])

        initial, adaptive = scales("initial"), scales("adaptive")
        assert np.all(adaptive[:2] < initial[:2] / 100)
        assert adaptive[2] == initial[2]

    @pytest.mark.parametrize(("superiority", "replaced"), [(0.4, True), (0.6, False)])
    def test_superiority_lets_less_violation_beat_a_better_value(self, superiority, replaced):
        start = {"x": np.zeros((20, 2)), "fun": np.full(20, -1e6), "violations": np.ones((20, 2))}
        options = {"constraint_superiority": superiority, "constraint_scaling": "off"}
        result = self.run(lambda x: [0.5, 0.5], warm_start=start, **options)
        assert np.all(result.info["memory"]["fun"] == (1 if replaced else -1e6))

    def test_find_feasible_stops_at_the_first_feasible_point(self):
        small_disc = Constraint(lambda x: np.array([sphere(x), x[0]]), upper=[0.01, 0.3], tol=0)
        result = jswarm.find_feasible(small_disc, BOX, method="swarm", host=True, seed=0)
        assert (result.status, result.success, result.fun) == (Status.FEASIBLE_FOUND, True, 0)
        assert sphere(result.x) <= 0.01
        assert 0 < result.nit < 100


def test_a_swarm_too_large_for_the_cache_keeps_each_value_with_its_point():
    centre = np.linspace(-1, 2, 53)

    def bowl(x):
        return ((x - centre) ** 2).sum()

    method = jswarm.Swarm(particles=10_001, max_iterations=3, boundary="fixed")
    # The second run updates its arrays in place from the start.
    for seed in (0, 1):
        result = jswarm.minimize(bowl, [(-3, 3)] * 53, method=method, seed=seed)
        memory = result.info["memory"]
        assert memory["fun"] == pytest.approx(((memory["x"] - centre) ** 2).sum(axis=1))
        assert result.fun == pytest.approx(bowl(result.x))
