"""A sweep's whole numbers index and count, and their arithmetic is that of Python's integers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswarm.cli.integers import guarded

TABLE = np.arange(60.0)
LARGEST = {-2: ("n", 3), -1: ("r", 50)}


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, n, r: 1e20 / r**12,
        lambda x, n, r: (r + 1) ** (4 * n) * r * r,
        lambda x, n, r: (-r) ** 13 + abs(r) ** 14,
        lambda x, n, r: n**r,
        lambda x, n, r: TABLE[r] + len(range(n)) + len([0] * n) + len(n * "ab") + {3: 1}[n],
        lambda x, n, r: float(f"{n}{r:d}") + r // n + r % n + (r - 50) * n,
    ],
)
def test_on_the_host(fun):
    assert guarded(fun, LARGEST)(0, np.int64(3), np.int64(50)) == pytest.approx(fun(0, 3, 50))


def test_numpys_functions_and_arrays():
    def fun(x, n, r):
        return [np.power(n, 50), *(r**12), r[1] ** 12, np.prod(r * 10**9), TABLE[r].sum()]

    found = guarded(fun, LARGEST)(0, np.array(3), np.array([40, 50]))
    assert found == pytest.approx([3**50, 40**12, 50**12, 50**12, 2000e18, 90])


def test_compiled_code_gets_floats_where_it_takes_them():
    fun = guarded(lambda x, n, r: jnp.asarray(TABLE)[n] * r**12, LARGEST)
    assert jax.jit(fun)(0.0, 3, 50) == pytest.approx(3 * 50**12)


def test_a_power_of_an_index_is_told():
    fun = guarded(lambda x, n, r: jnp.asarray(TABLE)[r] * r**12, LARGEST)
    with pytest.warns(UserWarning, match=r"r must stay an integer.*\(1.0 \* r\)"):
        jax.eval_shape(fun, 0.0, 3, 50)
