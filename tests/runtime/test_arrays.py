import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswarm.runtime import arrays


@pytest.mark.parametrize("rows", [1, 10, 11, 32, 99, 1013])
def test_column_sums_take_every_row_once(rows):
    rng = np.random.default_rng(rows)
    x, factor = rng.integers(100, size=(rows, 7)), rng.integers(100, size=(rows, 1))
    found = jax.jit(lambda *a: arrays.column_sums(lambda x, f: [x, x * f], *a))(x, factor)
    np.testing.assert_array_equal(found, [x.sum(axis=0), (x * factor).sum(axis=0)])


@pytest.mark.parametrize(("n", "most"), [(5, 5), (12, 4), (13, 4), (7, 1), (9, 8)])
def test_tiles_give_each_column_its_own_row(n, most):
    def function(columns):
        assert columns.shape[1] <= most
        return columns.sum(axis=0), columns.T, jnp.zeros((columns.shape[1], 0))

    x = np.arange(3 * n).reshape(3, n)
    total, rows, empty = jax.jit(lambda x: arrays.in_tiles(function, x, most))(x)
    np.testing.assert_array_equal(total, x.sum(axis=0))
    np.testing.assert_array_equal(rows, x.T)
    assert empty.shape == (n, 0)


def test_columns_are_replaced_in_the_lanes_that_mark_them():
    def replaced(mask):
        return arrays.replace_columns(mask, lambda: jnp.ones((2, 3)), jnp.zeros((2, 3)))

    masks = np.array([[False] * 3, [False, True, False]])
    expected = np.repeat(masks[:, None], 2, axis=1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(replaced))(masks), expected)
    np.testing.assert_array_equal([jax.jit(replaced)(mask) for mask in masks], expected)
