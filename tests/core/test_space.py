"""Every spelling of bounds, x0 and integrality."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

from jswarm import Box
from jswarm.core.space import parse_space

INF = np.inf


def parse(bounds, x0=None, integrality=None, dtype=np.float64):
    return parse_space(bounds, x0, integrality, np.dtype(dtype))


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (-2, None)],
        ((0, 1), (-2, INF)),
        [[0, 1], [-2, None]],
        np.array([[0, 1], [-2, INF]]),
        np.array([[0, 1], [-2, None]]),
        jnp.array([[0, 1], [-2, INF]]),
        list(np.array([[0, 1], [-2, INF]])),
        Bounds([0, -2], [1, INF]),
        Box([0, -2], [1, None]),
        Box(np.array([0, -2]), jnp.array([1, INF])),
    ],
    ids=repr,
)
def test_spellings_of_one_box(bounds):
    space = parse(bounds)
    assert (space.lower.tolist(), space.upper.tolist()) == ([0, -2], [1, INF])
    assert space.layout.unflatten(space.lower).shape == (2,)


def test_pairs_may_come_from_an_iterator():
    assert parse(zip([0, 1], [2, 3], strict=True)).upper.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("bounds", "x0", "shape"),
    [
        (Box(0, np.ones((2, 3))), None, (2, 3)),
        (Box(0, 1), None, ()),
        (Box(0, 1), np.zeros(4), (4,)),
        (Bounds(0, 1), np.zeros(4), (4,)),
        (Bounds(0, 1), None, (1,)),
    ],
)
def test_scalars_broadcast(bounds, x0, shape):
    space = parse(bounds, x0)
    assert space.layout.unflatten(space.upper).shape == shape
    assert np.all(space.upper == 1)


def test_named_and_nested_variables():
    space = parse({"b": (0, [1, 2]), "a": (None, 3), "c": {"d": (4, 5)}})
    upper = space.layout.unflatten(space.upper)
    assert (upper["a"], upper["b"].tolist(), upper["c"]) == (3, [1, 2], {"d": 5})
    assert [space.layout.label(index) for index in (0, 2)] == ["x['a']", "x['b'][1]"]


@pytest.mark.parametrize(
    ("bounds", "complaint"),
    [
        ((np.zeros(2), np.ones(2)), r"\[\(low0, high0\).*Box\(lower, upper\)"),
        (([0, 0], [1, 1]), "tuple of two arrays"),
        ([(0, 1), (np.nan, 1)], r"x\[1\] are \(nan, 1.0\)"),
        ([(0, 1), (2, 1)], r"x\[1\] are \(2.0, 1.0\)"),
        ({"rate": (INF, None)}, r"x\['rate'\].*no finite value"),
        ([], "no variable"),
        ((0, 1), r"bounds\[0\]=0 is not a \(low, high\) pair"),
        ([(0, 1, 2)], r"bounds\[0\]"),
        ([("0", 1)], r"bounds\[0\]='0'"),
        ([(0, [1, 2])], "two numbers"),
        (None, "bounds=None"),
        (Box([0, 0], [1, 1, 1]), r"shape \(2,\).*shape \(3,\)"),
        (Box({"a": 0, "b": 0}, {"a": 1}), r"upper\['b'\] is missing"),
        (Box({"a": np.zeros(2)}, {"a": np.ones(3)}), r"lower\['a'\] has shape"),
        ([(-1e308, 1e308)], "too large"),
    ],
)
def test_bad_bounds_are_named(bounds, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        parse(bounds)


def test_float32_bounds_are_rounded_inward():
    space = parse([(0.1, 0.2), (0.7, 0.7), (-0.7, 0.7)], dtype=np.float32)
    lower, upper = space.lower.astype(float), space.upper.astype(float)
    assert 0.1 <= lower[0] < upper[0] <= 0.2
    assert lower[1] == upper[1] == np.float32(0.7)
    assert -0.7 <= lower[2] < upper[2] <= 0.7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bound_that_excludes_only_zero_still_does_so_in_xla(dtype):
    least = np.nextafter(0, 1)
    space = parse([(least, 1), (-1, -least)], dtype=dtype)
    assert jnp.log(jnp.array([space.lower[0], -space.upper[1]])).min() > -INF


@pytest.mark.parametrize(
    "x0",
    [{"a": [1, 0], "b": [[0, 1], [1, 1]]}, [{"a": 1, "b": [0, 1]}, {"b": np.ones(2), "a": 0}]],
)
def test_several_named_starts(x0):
    assert parse({"a": (0, 1), "b": ([0, 0], 1)}, x0).starts.T.tolist() == [[1, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("bounds", "x0", "complaint"),
    [
        ([(0, 1)] * 2, [0, 0, 0], r"x0 has shape \(3,\).*\(2,\)"),
        ([(0, 1)] * 2, [0, 2], r"x0 sets x\[1\] to 2"),
        ([(0, 1)] * 2, [[0, 0], [np.nan, 0]], r"x0\[1\] sets x\[0\] to nan"),
        ({"a": (0, 1)}, {"a": 0, "b": 0}, r"x0\['b'\] is not a variable"),
        ({"a": (0, 1), "b": (0, 1)}, {"a": 0}, r"x0\['b'\] is missing"),
        ({"a": (0, 1), "b": (0, 1)}, {"a": 0, "b": [0, 0]}, r"x0\['b'\] has shape"),
    ],
)
def test_bad_starts_are_named(bounds, x0, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(bounds, x0)


def test_integers_get_equal_shares():
    space = parse({"k": (0.5, 4.2), "one": (1.5, 2.5), "y": (0, 1)}, None, {"k": True, "one": True})
    assert space.integers == (0, 1)
    assert (space.lower.tolist(), space.upper.tolist()) == ([0.5, 2, 0], [4.5, 2, 1])


@pytest.mark.parametrize(
    ("bounds", "x0", "integrality", "complaint"),
    [
        ([(0.2, 0.8)], None, True, "no integer"),
        ([(0, 3)], [1.5], [True], "must be an integer"),
        ([(0, 3)] * 2, None, [True], r"integrality=\[True\].*\(2,\)"),
        ([(0, 3)] * 2, None, [0, 2], "True or False"),
        ({"k": (0, 3)}, None, {"n": True}, r"integrality\['n'\]"),
    ],
)
def test_bad_integrality_is_named(bounds, x0, integrality, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(bounds, x0, integrality)
