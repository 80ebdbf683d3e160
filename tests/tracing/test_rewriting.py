import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswarm.tracing import rewriting, sines

TIMES = np.linspace(0, 2, 80)


def beat(x):
    return jnp.cos(x[0] * TIMES) * jnp.sin(x[1] * TIMES) + jnp.sin(x[0]) * x[2:][::-1][0]


def looped(x):
    return jax.lax.fori_loop(0, 3, lambda _, y: y * x[0] + jnp.sin(x[1] * y), TIMES * x[2])


@pytest.mark.parametrize("function", [beat, jax.jit(beat), looped], ids=["plain", "jit", "loop"])
def test_rewritten_functions_keep_their_values_and_derivatives(function):
    x = np.array([1.3, -4.1, 0.7])
    rewritten = rewriting.with_stored_values(lambda x: rewriting.with_columns(function, x))
    values, columns = jax.jit(rewritten)(x)
    np.testing.assert_allclose(values, function(x), atol=1e-12)
    np.testing.assert_allclose(columns.T, jax.jacrev(function)(x), atol=1e-11)


def test_a_nan_stays_in_its_own_column():
    _, columns = rewriting.with_columns(lambda x: TIMES * x[0] + jnp.sqrt(x[1]), jnp.zeros(2))
    np.testing.assert_array_equal(columns[0], TIMES)


@pytest.mark.parametrize("size", [1e-300, 1e-3, 1, 1e4, 1e9])
def test_sines_and_cosines_are_right_to_the_last_bits(size):
    angles = size * np.random.default_rng(0).uniform(-4, 4, 1000)
    for found, right in zip(sines.sine_and_cosine(angles), (np.sin, np.cos), strict=True):
        np.testing.assert_allclose(found, right(angles), rtol=4e-16, atol=2e-16 * min(size, 1))


def test_an_angle_that_is_not_finite_has_no_sine():
    assert np.isnan(sines.sine_and_cosine(np.array([np.inf, -np.inf, np.nan]))).all()
