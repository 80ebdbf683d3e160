import jax
import numpy as np
import pytest

import jswarm
from jswarm import Status
from tests.support import METHODS, PLAIN, counting_compilations

SWARM = METHODS["swarm"]
CENTRES = np.linspace(-4, 4, 100)


def parabola(x, centre):
    return (x[0] - centre) ** 2


def sweep(centres, method=SWARM, **options):
    return jswarm.sweep(parabola, [(-5, 5)], args=(centres,), method=method, seed=0, **options)


@pytest.mark.parametrize("method", PLAIN.values(), ids=PLAIN)
def test_one_bad_problem_does_not_spoil_the_rest(method):
    centres = np.where(np.arange(100) == 37, np.nan, CENTRES)
    result = sweep(centres, method)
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


def test_in_axes_follow_vmap():
    def fun(x, data, offset):
        return (x[0] - data["columns"].sum() - data["shared"][1]) ** 2 + offset

    args = ({"columns": np.array([[0.0, 1, 2], [1, 1, 1]]), "shared": np.array([9, -2.0])}, 5)
    in_axes = ({"columns": 1, "shared": None}, None)
    result = jswarm.sweep(fun, [(-5, 5)], args=args, in_axes=in_axes, method=SWARM, seed=0)
    np.testing.assert_allclose(result.x[:, 0], [-1, 0, 1], atol=2e-2)
    np.testing.assert_allclose(result.fun, 5, atol=1e-3)


def test_no_problems_give_empty_arrays():
    assert sweep(np.zeros(0)).x.shape == (0, 1)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"args": (np.ones(3), np.ones(4))}, r"args\[0\] has 3, args\[1\] has 4"),
        ({"args": (np.ones(3), 2.0)}, r"args\[1\]=2.0.*None in in_axes"),
        ({"args": (np.ones(3),), "in_axes": (0, 0)}, r"in_axes=\(0, 0\)"),
        ({"args": (np.ones(3),), "in_axes": None}, "nothing to sweep"),
        ({"args": (np.ones(3),), "chunk_size": 0}, "chunk_size=0"),
        ({"args": (np.ones(3),), "callback": print}, "cannot honour callback"),
        ({"args": (np.ones(3),), "max_eval": 3}, "did you mean 'max_evals'"),
    ],
)
def test_bad_sweeps_are_named(options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jswarm.sweep(parabola, [(-5, 5)], **options)
