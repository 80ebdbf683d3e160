"""The portfolio's parts: its ranking and differences, and how its steps fit."""

import jax
import numpy as np
import pytest

import jswarm
from jswarm.algorithm.ranking import Ranked
from jswarm.assembly.arguments import Arguments
from jswarm.assembly.problem import assemble_hosted
from jswarm.local import differences
from jswarm.methods.auto import epsilon_ranking
from jswarm.methods.auto.codes import Origin
from jswarm.methods.auto.descent import LocalDescents
from jswarm.methods.auto.descents.state import Minima
from tests.support import ripples


@pytest.mark.parametrize(("slack", "count"), [(0.0, 50), (1.0, 50), (1.0, 600)])
def test_the_order_is_a_stable_sort_with_slack_for_equalities_alone(slack, count):
    fun, inequalities, equalities = np.random.default_rng(0).choice(
        [0, 0, 1, 2, np.inf], (3, count)
    )
    scores = epsilon_ranking.Scores(fun, inequalities, equalities)
    found = jax.jit(lambda scores, slack: epsilon_ranking.order(scores.relaxed(slack)))(
        scores, slack
    )
    expected = np.lexsort([fun, inequalities + np.maximum(equalities - slack, 0)])
    np.testing.assert_array_equal(found, expected)


def test_central_differences_use_one_side_at_a_bound_or_a_wall():
    @jax.jit
    def slopes(x, forward, backward):
        mirrored = differences.opposite(x, x + 0.25, 0.0, 1.0)
        return differences.central(forward, backward, mirrored != x)

    x = np.array([0.5, 0.0, 0.5, 0.5])
    forward, backward = np.array([3, 3, np.inf, 3]), np.array([1, 1, 1, -np.inf])
    np.testing.assert_array_equal(slopes(x, forward, backward), [2, 3, 1, 3])


def test_descents_are_launched_by_one_traced_step(monkeypatch):
    traces, launch = [], LocalDescents.launch
    monkeypatch.setattr(LocalDescents, "launch", lambda *given: traces.append(1) or launch(*given))
    jax.eval_shape(lambda: jswarm.minimize(ripples, [(-5, 5)] * 7, integrality=[1] + [0] * 6).fun)
    assert len(traces) == 1


@pytest.mark.slow
def test_on_the_host_a_batch_holds_a_whole_generation():
    solver, sizes = jswarm.Solver([(-5, 5)] * 4, max_evals=12_000, seed=0), []
    while not solver.done:
        points = solver.ask()
        sizes.append(len(points))
        solver.tell(((points - 1) ** 2).sum(axis=1))
    # Evolution shrinks from 32 members to 16, and a restart has three or four times 12 offspring.
    assert set(range(17, 33)) <= set(sizes)
    assert {36, 48} & set(sizes)


def test_a_new_minimum_among_the_best_four_sends_a_descent_to_their_centroid():
    driver, problem, _ = assemble_hosted(Arguments(sum, [(-5, 5)] * 2, 1, host=True), probes=False)
    x, fun = np.random.default_rng(0).uniform(-4, 4, (2, 16)), np.arange(16.0)[::-1]

    def waiting(newest):
        state = driver.algorithm.init(problem)._replace(minima=Minima(x, fun, np.ones(16, int)))
        outcome = Ranked(x[:, 0], newest, None)
        return driver.algorithm.stages.descents._with_centroid(
            problem, state, outcome, True
        ).waiting

    found = jax.jit(jax.vmap(waiting))(np.array([3.0, 4.0]))
    assert found.origin.tolist() == [Origin.CENTROID, Origin.NONE]
    np.testing.assert_allclose(found.point.x[0], x[:, -4:].mean(axis=1))


def test_a_run_inherits_traced_results_under_vmap():
    driver, problem, _ = assemble_hosted(Arguments(sum, [(-5, 5)] * 2, 1, host=True), probes=False)

    def inherited(fun):
        posed, valid = driver.prepare(problem)
        run = driver.begin(posed, valid)
        best = run.stats.best._replace(x=np.ones(2), fun=fun)
        run = run._replace(stats=run.stats._replace(best=best, nfev=np.int32(700)))
        return driver.algorithm.inherit(posed, run, driver.report(posed, run))

    state = jax.jit(jax.vmap(inherited))(np.array([3.0, np.inf]))
    assert state.waiting.origin.tolist() == [Origin.GIVEN, Origin.NONE]
    assert state.schedule.round_start.tolist() == [700, 700]
