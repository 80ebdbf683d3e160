import dataclasses
import shutil
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jswarm
from jswarm import Box, Constraint, Each, Status, Swarm
from jswarm.sweeps.results import ResultBuffer
from tests.support import (
    METHODS,
    PLAIN,
    ROOT,
    Logged,
    assert_identical,
    brief,
    counting_compilations,
    each_of,
)

SWARM = METHODS["swarm"]
CENTRES = np.linspace(-4, 4, 100)


def parabola(x, centre):
    return (x[0] - centre) ** 2


def sweep(centres, method=SWARM, **options):
    return jswarm.sweep(parabola, [(-5, 5)], args=(centres,), method=method, seed=0, **options)


@each_of(PLAIN, slow=("auto", "multistart"))
def test_one_bad_problem_does_not_spoil_the_rest(method):
    centres = np.where(np.arange(100) == 37, np.nan, CENTRES)
    result = sweep(centres, method, **brief(method))
    good = ~np.isnan(centres)
    np.testing.assert_allclose(result.x[good, 0], centres[good], atol=2e-2)
    assert result.success.tolist() == good.tolist()
    assert result.status[37] == Status.NO_FINITE_VALUE
    assert "NaN" in result.message[37]
    assert all(
        isinstance(leaf, np.ndarray) and len(leaf) == 100 for leaf in jax.tree.leaves(result)
    )


def test_a_problem_depends_only_on_the_seed_and_its_index():
    whole = sweep(CENTRES, max_evals=200)
    alone = jswarm.minimize(
        parabola, [(-5, 5)], args=(CENTRES[9],), method=SWARM, seed=whole.seed[9], max_evals=200
    )
    np.testing.assert_allclose(alone.x, whole.x[9], atol=1e-9)
    np.testing.assert_allclose(
        sweep(CENTRES[:20], chunk_size=3, max_evals=200).x, whole.x[:20], atol=1e-9
    )
    traced = jax.jit(lambda centres: sweep(centres, max_evals=200).x)(CENTRES[:5])
    np.testing.assert_allclose(traced, whole.x[:5], atol=1e-9)
    with counting_compilations() as compiled:
        twins = sweep(np.zeros(100) + 1, max_evals=30)
    assert len(set(twins.seed)) == 100
    assert len(set(twins.x[:, 0])) == 100
    assert compiled == []


@each_of(PLAIN)
def test_a_host_sweep_of_no_problems_calls_nothing(method):
    fun = Logged(parabola)
    options = {"method": method, "host": True, "max_evals": np.zeros(0, int)}
    result = jswarm.sweep(fun, [(-5, 5)], args=(np.zeros(0),), **options)
    assert (fun.calls, result.x.shape, result.fun.dtype) == (0, (0, 1), np.float64)
    assert all(len(leaf) == 0 for leaf in jax.tree.leaves(result))


def test_a_sweep_maximizes():
    result = sweep(CENTRES, maximize=True)
    np.testing.assert_allclose(np.abs(result.x), 5, atol=0.05)
    np.testing.assert_allclose(result.fun, (result.x[:, 0] - CENTRES) ** 2)


def test_in_axes_follow_vmap():
    def fun(x, data, offset):
        return (x[0] - data["columns"].sum() - data["shared"][1]) ** 2 + offset

    args = ({"columns": np.array([[0.0, 1, 2], [1, 1, 1]]), "shared": np.array([9, -2.0])}, 5)
    in_axes = ({"columns": 1, "shared": None}, None)
    result = jswarm.sweep(fun, [(-5, 5)], args=args, in_axes=in_axes, method=SWARM, seed=0)
    np.testing.assert_allclose(result.x[:, 0], [-1, 0, 1], atol=2e-2)
    np.testing.assert_allclose(result.fun, 5, atol=1e-3)


def test_sweeps_of_no_problems_and_of_one():
    assert sweep(np.zeros(0)).x.shape == (0, 1)
    assert "0 problems" in repr(sweep(np.zeros(0)))
    assert sweep(np.ones(1)).x == pytest.approx(np.ones((1, 1)), abs=2e-2)


def first(x, shift):
    return x[0] + shift


def everything_swept(seed=(3, 1, 4, 1), high=(1.0, 2, 3, 4), start=(0.5, 1, 1, 2), **options):
    values = {
        "high": np.array(high),
        "x0": np.array(start)[:, None],
        "limit": np.array([9, 1.5, 9, 9]),
        "seed": np.array(seed),
        "target": np.array([-9, -9, 0.1, -9]),
        "max_evals": np.array([500, 500, 500, 17]),
        "social": np.array([2, 1, 0.5, 2]),
    }

    def call(solve, pick, **more):
        v = {name: pick(rows) for name, rows in values.items()}
        return solve(
            parabola,
            [(-5, v["high"])],
            args=(2.5,),
            constraints=Constraint(first, upper=v["limit"], tol=0),
            method=dataclasses.replace(SWARM, social=v["social"]),
            **{name: v[name] for name in ("x0", "seed", "target", "max_evals")},
            **options,
            **more,
        )

    def alone(index):
        return call(jswarm.minimize, lambda rows: rows[index])

    return call(jswarm.sweep, Each, in_axes=None), alone


@pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
def test_any_number_can_be_swept_and_each_problem_equals_its_own_run(host):
    result, alone = everything_swept(host=host)
    for index in range(4):
        expected = alone(index)
        assert result.x[index] == pytest.approx(expected.x, abs=1e-9)
        assert (result.nfev[index], result.status[index]) == (expected.nfev, expected.status)
    assert result.seed.tolist() == [3, 1, 4, 1]
    assert result.status[2] == Status.TARGET_REACHED
    assert result.x[:2, 0] == pytest.approx([1, -1], abs=0.1)
    with counting_compilations() as compiled:
        everything_swept(seed=range(4), high=[5.0] * 4, host=host)
    assert compiled == []


def test_a_bad_row_is_named_with_its_problem():
    with pytest.raises(ValueError, match=r"in problem 2 .*x\[0\] are \(-5.0, nan\)"):
        everything_swept(high=[1, 2, np.nan, 4])
    with pytest.raises(ValueError, match=r"in problem 3 .*x0 sets x\[0\] to 7"):
        everything_swept(start=[0.0, 0, 0, 7])
    out_of_reach = Constraint(first, lower=Each([0, np.inf]))
    with pytest.raises(ValueError, match=r"in problem 1 .*inf"):
        jswarm.sweep(parabola, [(-5, 5)], args=(np.ones(2),), constraints=out_of_reach)
    with pytest.raises(ValueError, match=r"max_velocity=-1"):
        Swarm(max_velocity=Each([1, -1]))
    with pytest.raises(ValueError, match="out of order"):
        Swarm(weight_min=Each([0.1, 0.9]), weight_max=0.5)
    with pytest.raises(TypeError, match=r"bounds\[0\]\[1\] is an Each"):
        jswarm.minimize(parabola, [(0, Each([1, 2]))])


@pytest.mark.slow
def test_seeds_need_no_mark_and_swept_float32_bounds_are_rounded_inward():
    keys = jax.vmap(jax.random.key)(np.arange(3))
    box = Box(0, Each([[0.1], [0.2], [0.3]]))
    method = Swarm(boundary="fixed", max_iterations=9, spread_tolerance=0)
    with jax.enable_x64(False):
        result = jswarm.sweep(
            parabola, box, args=(1.0,), in_axes=None, seed=keys, method=method, memories=True
        )
    gaps = np.array([0.1, 0.2, 0.3]) - result.x[:, 0]
    assert np.all((gaps >= 0) & (gaps < 1e-7))
    assert result.seed.tolist() == [0, 1, 2]
    assert result.info["particles"].shape == (3, 10, 1)


def test_a_memory_map_gives_the_same_results_with_a_summary_and_a_table(tmp_path, capsys):
    np.save(tmp_path / "centres.npy", CENTRES)
    result = sweep(np.load(tmp_path / "centres.npy", mmap_mode="r"), progress=True)
    assert_identical(result, sweep(CENTRES))
    assert "100/100" in capsys.readouterr().err
    assert "particles" not in result.info
    assert repr(result).startswith("Sweep of 100 problems, 100 successful")
    frame = result.to_pandas()
    assert frame["x[0]"].tolist() == result.x[:, 0].tolist()
    assert frame["status"][0] == Status(result.status[0]).name


@each_of(PLAIN, slow=("auto", "multistart"))
def test_python_objectives_with_workers(method):
    def fun(x, centre):
        return float(parabola(x, centre))

    options = {"args": (CENTRES[:3],), "method": method, "seed": 0}
    with pytest.warns(UserWarning, match="host=True") as warned:
        result = jswarm.sweep(fun, [(-5, 5)], **options)
    assert len(warned) == 1
    np.testing.assert_allclose(result.x[:, 0], CENTRES[:3], atol=2e-2)
    with ThreadPoolExecutor(2) as pool:
        assert_identical(jswarm.sweep(fun, [(-5, 5)], workers=pool, **options), result)


@pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
def test_an_interrupted_sweep_resumes_without_redoing_what_it_finished(tmp_path, monkeypatch, host):
    options = {"host": host, "max_evals": 40, "checkpoint": tmp_path / "sweep"}
    entered, enter = [], ResultBuffer.enter

    def counting(buffer, index, *rest):
        if len(entered) >= limit:
            raise KeyboardInterrupt
        enter(buffer, index, *rest)
        entered.extend(np.atleast_1d(index).tolist())

    whole = sweep(CENTRES, host=host, max_evals=40)
    monkeypatch.setattr(ResultBuffer, "enter", counting)
    limit = 20
    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(CENTRES, **options)
    so_far = caught.value.result
    finished = so_far.status != Status.INTERRUPTED
    assert np.flatnonzero(finished).tolist() == sorted(entered)
    assert np.isnan(so_far.fun[~finished]).any()
    assert_identical(jswarm.load(options["checkpoint"]), so_far)
    limit = np.inf
    assert_identical(sweep(CENTRES, **options), whole)
    assert sorted(entered) == list(range(100))


class Unsorted(NamedTuple):
    width: float
    height: float


@pytest.mark.parametrize("name", ["mcs", pytest.param("multistart", marks=pytest.mark.slow)])
def test_a_resumed_sweep_keeps_each_variable_in_its_place(tmp_path, name):
    def resumed():
        return jswarm.sweep(
            lambda x, centre: (x.width - centre) ** 2 + (x.height - 7) ** 2,
            Box(Unsorted(-5.0, 5.0), Unsorted(5.0, 6.0)),
            args=(CENTRES[:2],),
            method=name,
            host=True,
            max_evals=60,
            memories=True,
            checkpoint=tmp_path / "sweep",
        )

    whole = resumed()
    assert whole.x.width == pytest.approx(CENTRES[:2], abs=1e-3)
    if name == "mcs":
        assert whole.info["basket"]["x"].height[:, 0].tolist() == [6, 6]
    assert_identical(resumed(), whole)


def test_a_sweeps_checkpoint_of_version_1_opens_and_resumes(tmp_path):
    # This call wrote it, and was interrupted after two problems. It must never be written again.
    path = shutil.copy(ROOT / "tests/drivers/checkpoint-v1-sweep.npz", tmp_path)
    saved, options = jswarm.load(path), {"host": True, "max_evals": 40}
    assert saved.status.tolist() == [Status.MAX_EVALS] * 2 + [Status.INTERRUPTED]
    resumed = sweep(CENTRES[:3], checkpoint=path, **options)
    assert resumed.fun[:2].tolist() == saved.fun[:2].tolist()
    assert resumed.x == pytest.approx(sweep(CENTRES[:3], **options).x)


def test_another_sweeps_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "sweep"
    options = {"host": True, "max_evals": 5, "checkpoint": path}
    sweep(CENTRES[:3], **options)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"args\[0\] has changed"):
        sweep(CENTRES[1:4], **options)
    with pytest.raises(ValueError, match="its max_evals was 5"):
        sweep(CENTRES[:3], **options | {"max_evals": 6})
    with pytest.raises(ValueError, match="fun gave"):
        jswarm.sweep(first, [(-5, 5)], args=(CENTRES[:3],), method=SWARM, seed=0, **options)
    with pytest.raises(ValueError, match="no run"):
        jswarm.minimize(parabola, [(-5, 5)], args=(1.0,), **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("host", [False, True], ids=["compiled", "host"])
@pytest.mark.slow
def test_batch_size_caps_the_points_evaluated_at_once(host):
    fun = Logged(lambda points: points[:, 0] ** 2)
    options = {"method": SWARM, "seed": 0, "vectorized": True, "host": host, "max_evals": 100}
    capped = jswarm.minimize(fun, [(-4, 5)], batch_size=4, **options)
    assert 1 < max(map(len, fun._points)) <= 4
    assert_identical(capped, jswarm.minimize(fun, [(-4, 5)], **options))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"args": (np.ones(3), np.ones(4))}, r"args\[0\] has 3, args\[1\] has 4"),
        ({"args": (np.ones(3), 2.0)}, r"args\[1\]=2.0.*None in in_axes"),
        ({"args": (np.ones(3),), "in_axes": (0, 0)}, r"in_axes=\(0, 0\)"),
        ({"args": (np.ones(3),), "in_axes": None}, "nothing to sweep"),
        ({"args": (np.ones(3),), "seed": range(4)}, r"args\[0\] has 3, seed has 4"),
        ({"args": (np.ones(2),), "seed": [1, -1]}, "seed=-1"),
        ({"args": (np.ones(3),), "devices": 2}, "devices=2"),
        ({"args": (np.ones(3),), "chunk_size": 0}, "chunk_size=0"),
        ({"args": (np.ones(3),), "callback": print}, "cannot honour callback"),
        ({"args": (np.ones(3),), "max_eval": 3}, "did you mean 'max_evals'"),
    ],
)
def test_bad_sweeps_are_named(options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jswarm.sweep(parabola, [(-5, 5)], **options)
