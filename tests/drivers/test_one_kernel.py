"""Loops that are marked to compile as one kernel, against the same loops unmarked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jswarm.drivers.one_kernel import as_one_kernel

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
        pytest.param(plain, 30, np.ones(0), False, id="empty argument"),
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
    assert ("small_call" in lowered.as_text()) == (fits and jax.__version_info__ < (0, 11))
    found = lowered.compile()(x, unread)[0]
    np.testing.assert_allclose(found, jax.jit(loop)(x, unread)[0], rtol=1e-9)
