"""What an accelerator runs, on the CPU, against what the CPU runs."""

import jax
import numpy as np
import pytest

import jswarm
from jswarm import Auto, Status
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.modes import ACCELERATOR_WIDTH, assemble, evaluator_for
from jswarm.sweeps.results import ResultBuffer
from tests.support import (
    BOX,
    METHODS,
    as_on_an_accelerator,
    assert_identical,
    counting_compilations,
    each_of,
    ripples,
)

SWARM = METHODS["swarm"]
SHIFTS = np.linspace(-3, 3, 150)
# Uneven, so that slots are refilled one by one and the chunk drains slowly.
BUDGETS = 20 + np.arange(150) * 37 % 200


def sweep(shifts=SHIFTS, **options):
    options = {"method": SWARM, "max_evals": BUDGETS[: len(shifts)], "chunk_size": 64} | options
    return jswarm.sweep(ripples, BOX, args=(shifts,), seed=0, **options)


def assert_alike(found, expected):
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    for name in ("nfev", "status", "seed"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_regrouped_problems_equal_those_of_the_cpu():
    shifts = np.where(np.arange(150) == 70, np.nan, SHIFTS)
    with as_on_an_accelerator():
        found = sweep(shifts)
        with counting_compilations() as compiled:
            assert_identical(sweep(shifts), found)
    assert compiled == []
    assert_alike(found, sweep(shifts))
    assert found.status[70] == Status.NO_FINITE_VALUE


@pytest.mark.slow
@each_of({"auto": Auto(), **{name: METHODS[name] for name in ("swarm+sqp", "multistart", "mcs")}})
def test_every_method_finds_what_it_finds_on_the_cpu(method):
    options = {"method": method, "max_evals": 2 * BUDGETS[:12], "chunk_size": 8}
    with as_on_an_accelerator():
        found = sweep(SHIFTS[::13], **options)
    expected = sweep(SHIFTS[::13], **options)
    # Rounding differs under `vmap`, and can lengthen a descent by a step.
    assert np.isclose(found.fun, expected.fun, rtol=1e-6, atol=1e-6).mean() > 0.8
    np.testing.assert_array_equal(found.seed, expected.seed)
    assert (found.nfev <= options["max_evals"]).all()


def test_sweeps_of_no_problems_and_of_one():
    with as_on_an_accelerator():
        assert sweep(SHIFTS[:0]).x.shape == (0, 2)
        one = sweep(SHIFTS[:1])
    np.testing.assert_allclose(one.x, sweep().x[:1], atol=1e-6)


def test_an_interrupted_sweep_resumes_with_the_problems_that_it_lacks(tmp_path, monkeypatch):
    entered, enter, limit = [], ResultBuffer.enter, 40

    def counting(buffer, index, *rest):
        if len(entered) >= limit:
            raise KeyboardInterrupt
        enter(buffer, index, *rest)
        entered.extend(index.tolist())

    expected = sweep()
    monkeypatch.setattr(ResultBuffer, "enter", counting)
    with as_on_an_accelerator():
        with pytest.raises(KeyboardInterrupt) as caught:
            sweep(checkpoint=tmp_path / "sweep")
        assert (caught.value.result.status != Status.INTERRUPTED).sum() == len(entered) < 150
        limit = np.inf
        assert_alike(sweep(checkpoint=tmp_path / "sweep"), expected)
    assert sorted(entered) == list(range(150))


@pytest.mark.slow
def test_a_sweep_inside_jit_is_regrouped_too_and_has_derivatives():
    def solve(shifts):
        found = sweep(shifts, chunk_size=8)
        return found.fun.sum(), found

    with as_on_an_accelerator():
        slopes, found = jax.jit(jax.grad(solve, has_aux=True))(SHIFTS[:21])
    expected = sweep()
    np.testing.assert_allclose(found.x, expected.x[:21], atol=1e-6)
    np.testing.assert_array_equal(found.nfev, expected.nfev[:21])
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(ripples, 1))(found.x, SHIFTS[:21]))


@pytest.mark.slow
def test_several_steps_for_each_test_change_no_result():
    def solve(budget):
        return jswarm.minimize(ripples, BOX, method=SWARM, seed=0, max_evals=budget)

    with as_on_an_accelerator():
        alone, batched = solve(333), jax.vmap(solve)(np.array([25, 333]))
    assert_alike(alone, solve(333))
    assert batched.nfev.tolist() == [25, 333]
    np.testing.assert_allclose(batched.x[1], alone.x, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "width"),
    [
        ({}, ACCELERATOR_WIDTH),
        ({"max_evals": 10**6}, ACCELERATOR_WIDTH),
        ({"max_evals": 500}, 1),
        ({"method": Auto(width=1)}, 1),
        ({"method": Auto(width=8)}, 8),
        ({"host": True}, 1),
    ],
)
def test_one_problem_gets_a_wide_auto_if_its_budget_allows(options, width):
    def chosen():
        arguments = Arguments(ripples, BOX, 1, **options)
        assembled = assemble(arguments, evaluator_for(arguments))
        return getattr(assembled, "loop", assembled).driver.algorithm.stages.batching.width

    assert chosen() == options.get("method", Auto(width=1)).width
    with as_on_an_accelerator():
        assert chosen() == width
