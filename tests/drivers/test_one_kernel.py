"""Programs that are marked to compile as one kernel, against the same unmarked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jswarm.drivers.one_kernel import as_one_kernel
from jswarm.runtime import cpu

TABLE = np.random.default_rng(0).random(4000)


def plain(x):
    waves = jnp.tanh(jnp.log1p(jnp.exp(jnp.sin(x))) ** 1.3) + jnp.tan(x / 9) + jnp.expm1(x / 3)
    steps = jnp.round(x) + jnp.sign(x) * jnp.ceil(x) + x % 1 + jnp.argmax(x) + jnp.any(x > 0.5)
    moved = jnp.cumsum(x[::-1]) + jnp.pad(x, 1)[2:] + jnp.prod(jnp.cos(x)) + jnp.sqrt(x * x).max()
    looked_up = jnp.asarray(TABLE)[(jnp.abs(x) * 100).astype(int)]
    carried = lax.scan(lambda total, entry: (total / 2 + entry, total), x[0], x)[1]
    return jnp.sin(waves + steps + moved + looked_up + carried + jax.nn.relu(x))


@pytest.mark.parametrize(
    ("step", "size", "unread", "fits"),
    [
        pytest.param(plain, 30, np.ones(3), True, id="plain"),
        pytest.param(plain, 30, np.ones(0), True, id="empty argument"),
        pytest.param(lambda x: jnp.sort(x) / 2, 30, 1.0, False, id="sort"),
        pytest.param(lambda x: x / (x * x).sum(), 4095, 1.0, True, id="longest sum"),
        pytest.param(lambda x: x / (x * x).sum(), 50_000, 1.0, False, id="library's sum"),
    ],
)
def test_only_what_fits_is_marked_and_gives_the_same(step, size, unread, fits):
    def loop(x, unread):
        return (lax.fori_loop(0, 2, lambda _, x: step(x), x),)

    x = np.random.default_rng(1).uniform(-1, 1, size)
    lowered = jax.jit(as_one_kernel(loop)).lower(x, unread)
    assert ("small_call" in lowered.as_text()) == (fits and jax.__version_info__ < (0, 13))
    found = lowered.compile()(x, unread)[0]
    np.testing.assert_allclose(found, jax.jit(loop)(x, unread)[0], rtol=1e-9)


@pytest.mark.parametrize("jit", [cpu.jit_unoptimized, cpu.jit_in_turn])
@pytest.mark.parametrize(("size", "dtype"), [(2, np.float64), (100, np.float32)])
def test_without_libraries_products_and_long_sums_fit_too(jit, size, dtype):
    def step(a, b):
        angles = jnp.arctan(lax.erf_inv(a[0] / 2)) + (jnp.argmin(b) << 2 >> 1)
        return a @ b, a[0] @ a, (a * a).sum(), jnp.tile(lax.reduce_precision(angles, 8, 23), 2)

    a, b = (np.random.default_rng(0).random((size, n), dtype) for n in (size, 40))
    lowered = jit(as_one_kernel(step, libraries=False)).lower(a, b)
    assert ("small_call" in lowered.as_text()) == (jax.__version_info__ < (0, 13))
    for found, expected in zip(lowered.compile()(a, b), step(a, b), strict=False):
        np.testing.assert_allclose(found, expected, rtol=1e-4)
