from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswarm.tracing import complex_parts, layout, rewriting, sines
from jswarm.tracing.columns import with_columns

TIMES = np.linspace(0, 2, 80)


def beat(x):
    return jnp.cos(x[0] * TIMES) * jnp.sin(x[1] * TIMES) + jnp.sin(x[0]) * x[2:][::-1][0]


def looped(x):
    return jax.lax.fori_loop(0, 3, lambda _, y: y * x[0] + jnp.sin(x[1] * y), TIMES * x[2])


@pytest.mark.parametrize("function", [beat, jax.jit(beat), looped], ids=["plain", "jit", "loop"])
def test_rewritten_functions_keep_their_values_and_derivatives(function):
    x = np.array([1.3, -4.1, 0.7])
    rewritten = rewriting.for_a_cpu(lambda x: with_columns(function, x))
    values, columns = jax.jit(rewritten)(x)
    np.testing.assert_allclose(values, function(x), atol=1e-12)
    np.testing.assert_allclose(columns.T, jax.jacrev(function)(x), atol=1e-11)


def layers(x):
    """Optical ones, which with a few wavelengths are many steps on short complex arrays."""
    electric, magnetic = 1, x[0] + 0.1j
    for index in (1.4, 2.3, 1.6):
        phase = index * x[1] * TIMES[:15] + x[2]
        electric, magnetic = (
            jnp.cos(phase) * electric + 1j * jnp.sin(phase) * magnetic / index,
            jnp.cos(phase) * magnetic + 1j * jnp.sin(phase) * electric * index,
        )
    reflected = abs((electric - magnetic) / (electric + magnetic))
    weight = jax.lax.stop_gradient(1 + reflected).prod()
    return weight * reflected.mean() + jnp.where(phase > 1, reflected, 0).max()


def spying(monkeypatch, module):
    monkeypatch.setattr(module, "evaluated", spy := mock.Mock(wraps=module.evaluated))
    return spy


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(40,), (5, 8)], ids=["points", "groups"])
def test_short_rows_are_turned_and_keep_their_values(monkeypatch, shape, dtype):
    spy, x = spying(monkeypatch, layout), np.random.default_rng(0).uniform(1, 2, (*shape, 3))
    function = jax.value_and_grad(layers)
    for _ in shape:
        function = jax.vmap(function)
    with jax.enable_x64(dtype == np.float64):
        found, right = (jax.jit(f)(x) for f in (rewriting.for_a_cpu(function), function))
    assert spy.called
    for ours, theirs in zip(found, right, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e3 * np.finfo(dtype).eps * abs(theirs).max())


def complex_forms(xp, a, z):
    w = xp.exp(1j * a) * z
    return [
        *(a + z, z - a, a - z, -z, a * z, z * z, z**2, z**-3, a / z, z / a, w / (2 - 3j), w / 2),
        *(xp.conj(w), xp.conj(a + 0j), w.real, w.imag, a.astype(complex).imag, abs(w), xp.sqrt(w)),
        *(xp.exp(z), xp.exp(a.astype(complex)), w.T, w[1:, ::2], w.ravel(), w.sum(axis=0)),
        *(w / z[:1], a[:1, :1] * z, xp.where(a > 0, w, 1j), w @ z.T, xp.square(w), w != 0),
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_complex_arithmetic_in_parts_is_numpys(monkeypatch, dtype):
    spy = spying(monkeypatch, complex_parts)
    a, real, imag = np.random.default_rng(0).normal(size=(3, 16, 20)).astype(dtype)
    function = jax.jit(rewriting.for_a_cpu(lambda a, z: complex_forms(jnp, a, z)))
    pairs = zip(function(a, real + 1j * imag), complex_forms(np, a, real + 1j * imag), strict=True)
    assert spy.called
    for found, right in pairs:
        assert found.dtype == right.dtype
        np.testing.assert_allclose(found, right, rtol=1e3 * np.finfo(dtype).eps)


def test_a_complex_exponential_may_overflow_and_divide():
    function = rewriting.for_a_cpu(lambda a: 1 / (1 + jnp.exp(a.astype(complex))))
    np.testing.assert_array_equal(jax.jit(function)(np.full(256, 1e3)), 0)


def test_a_nan_stays_in_its_own_column():
    _, columns = with_columns(lambda x: TIMES * x[0] + jnp.sqrt(x[1]), jnp.zeros(2))
    np.testing.assert_array_equal(columns[0], TIMES)


@pytest.mark.parametrize("size", [1e-300, 1e-3, 1, 1e4, 1e9])
def test_sines_and_cosines_are_right_to_the_last_bits(size):
    angles = size * np.random.default_rng(0).uniform(-4, 4, 1000)
    for found, right in zip(sines.sine_and_cosine(angles), (np.sin, np.cos), strict=True):
        np.testing.assert_allclose(found, right(angles), rtol=4e-16, atol=2e-16 * min(size, 1))


def test_an_angle_that_is_not_finite_has_no_sine():
    assert np.isnan(sines.sine_and_cosine(np.array([np.inf, -np.inf, np.nan]))).all()
