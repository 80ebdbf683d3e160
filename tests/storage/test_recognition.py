"""A checkpoint never answers another problem, and knows its own."""

import dataclasses
import types

import jax
import numpy as np
import pandas
import pytest

import jswarm
from jswarm import Constraint
from jswarm.storage.digest import digest
from tests.support import BOX, METHODS, assert_identical, run_python

each_mode = pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
another_problem = pytest.raises(ValueError, match="different problem")


@pytest.fixture
def solve(tmp_path):
    def solve(fun, call=jswarm.minimize, **options):
        options = {"host": True, "method": METHODS["swarm"], "seed": 0, "max_evals": 900} | options
        return call(fun, BOX, checkpoint=tmp_path / "run", **options)

    return solve


def well(x, centre):
    """Exactly 1 over most of the box."""
    return 1 - x.__array_namespace__().exp(-(((x[0] - centre) / 0.3) ** 2))


@each_mode
def test_other_args_are_refused(solve, host):
    first = solve(well, args=(1.0,), host=host)
    with pytest.raises(ValueError, match=r"different problem: args\[0\] has changed"):
        solve(well, args=(3.0,), host=host)
    assert_identical(solve(well, args=(1.0,), host=host), first)


@each_mode
def test_other_captured_data_is_refused(solve, host):
    model = types.SimpleNamespace(centre=1.0)
    first = solve(lambda x: well(x, model.centre), host=host)
    model.centre = 3.0
    with another_problem:
        solve(lambda x: well(x, model.centre), host=host)
    model.centre = 1.0
    assert_identical(solve(lambda x: well(x, model.centre), host=host), first)


def test_a_change_that_no_saved_point_shows_is_told(solve):
    depths = {"far": 0.0}

    def fun(x):
        return well(x, 1.0) - depths["far"] * (abs(x[0] + 4) < 1e-3)

    solve(fun)
    depths["far"] = 2.0
    with pytest.warns(UserWarning, match=r"fun's depths\['far'\] has changed"):
        solve(fun)


@pytest.mark.slow
def test_a_noisy_run_knows_its_args_and_captured_data(solve):
    rng, shift = np.random.default_rng(0), np.zeros(1)

    def fun(x, centre):
        return well(x, centre + shift[0]) + rng.normal(0, 0.01)

    first = solve(fun, args=(1.0,), noisy=True)
    assert_identical(solve(fun, args=(1.0,), noisy=True), first)
    with another_problem:
        solve(fun, args=(3.0,), noisy=True)
    shift[0] = 2
    with another_problem:
        solve(fun, args=(1.0,), noisy=True)


@pytest.mark.parametrize("host", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("slack", [-3.0, 3.0], ids=["tighter", "looser"])
@pytest.mark.parametrize("call", [jswarm.minimize, jswarm.sweep])
def test_another_constraint_is_refused(solve, host, slack, call):
    centre = np.array([1.0, 2.0]) if call is jswarm.sweep else 1.0
    options = {"args": (centre,), "host": host, "max_evals": 100}
    limit = Constraint(lambda x, centre: x[0], upper=0)
    first = solve(well, call, constraints=limit, **options)
    with another_problem:
        solve(well, call, constraints=Constraint(lambda x, _: x[0] - slack, upper=0), **options)
    assert_identical(solve(well, call, constraints=limit, **options), first)


def test_a_sweep_knows_its_plain_args_and_captured_data(solve):
    shift = [0.0]

    def fun(x, centre, offset):
        return well(x, centre + offset + shift[0])

    options = {"call": jswarm.sweep, "in_axes": (0, None), "max_evals": 300}
    solve(fun, args=(np.ones(2), 0), **options)
    with another_problem:
        solve(fun, args=(np.ones(2), 2), **options)
    shift[0] = 2.0
    with another_problem:
        solve(fun, args=(np.ones(2), 0), **options)


@pytest.mark.parametrize("call", [jswarm.minimize, jswarm.sweep])
def test_other_values_of_a_choice_are_refused(tmp_path, call):
    def solve(names):
        bounds = {"name": jswarm.Choice(names), "size": jswarm.Log(0.1, 10)}
        options = {"method": METHODS["swarm"], "host": True, "max_evals": 30, "args": (np.ones(1),)}
        fun = lambda x, one: len(x["name"]) + (x["size"] - one) ** 2  # noqa: E731
        return call(fun, bounds, checkpoint=tmp_path / "run", **options)

    first = solve(["ab", "abc"])
    assert_identical(solve(["ab", "abc"]), first)
    with pytest.raises(ValueError, match="Choice values"):
        solve(["ab", "a"])


def test_what_a_run_itself_changes_is_not_its_problem(solve):
    calls = np.zeros(1)

    def fun(x, log, work):
        calls[0] += 1
        work[:] = x
        log.append(x)
        return well(x, 1.0)

    args = [], np.zeros(2)
    solve(fun, args=args, max_evals=100)
    assert solve(fun, args=args, max_evals=200).nfev == 200
    assert solve(fun, args=([], np.zeros(2)), max_evals=300).nfev == 300


def test_values_that_rounding_decides_are_no_other_problem(solve):
    def chaotic(x, rounding):
        value = (x[0] * rounding + 5.5) / 11
        for _ in range(200):
            value = 4 * value * (1 - value)
        return value

    solve(lambda x: chaotic(x, 1), max_evals=100)
    assert solve(lambda x: chaotic(x, 1 + 2e-16), max_evals=200).nfev == 200


@pytest.mark.slow
def test_a_new_process_with_another_jax_resumes(tmp_path):
    code = """
        import sys, jax, numpy as np
        from tests.support import BOX, METHODS, jswarm, ripples

        jax.__version__ += sys.argv[2]
        data = np.linspace(1, 2, 2) * (1 + 2e-16 * len(sys.argv[2]))
        options = dict(method=METHODS["swarm"], args=(data,), max_evals=int(sys.argv[3]))
        fun = lambda x, shift: ripples(x, shift * data)
        print(jswarm.minimize(fun, BOX, checkpoint=sys.argv[1], **options).nfev)
    """
    run_python(code, tmp_path / "run", "", 100)
    assert run_python(code, tmp_path / "run", "+", 200) == ("200\n", "")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Sample:
    values: np.ndarray


@pytest.mark.parametrize(
    "holding",
    [
        lambda values: values,
        lambda values: values.astype(np.float32).reshape(100, -1).T,
        lambda values: values * 1e300,
        lambda values: values * 1j,
        lambda values: values.tolist(),
        lambda values: {"a": [Sample(values), "text", None, object()]},
        lambda values: jax.numpy.asarray(values),
        lambda values: np.ma.masked_less(values, -2),
        lambda values: np.rec.fromarrays([values, values > 0]),
        lambda values: pandas.DataFrame({"a": values, "b": "text"}),
        lambda values: np.append(values, [np.nan, np.inf]),
    ],
)
def test_a_digest_sees_one_changed_or_swapped_entry_but_not_rounding(holding):
    values = np.random.default_rng(0).normal(size=10_000)
    changed, swapped = values.copy(), values.copy()
    changed[7777] += 0.01
    swapped[[5, 6]] = values[[6, 5]]
    original = digest(holding(values))
    assert original.same_numbers(digest(holding(np.nextafter(values, 9))))
    assert not original.same_numbers(digest(holding(changed)))
    assert not original.same_numbers(digest(holding(swapped)))
