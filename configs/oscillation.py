"""Fitting a damped oscillation to a known signal, for oscillation.toml."""

import jax.numpy as jnp

TIMES = jnp.linspace(0, 2, 64)


def wave(damping, frequency):
    return jnp.exp(-damping * TIMES) * jnp.cos(frequency * TIMES)


def misfit(x, damping=1.0, frequency=20.0):
    return jnp.sum((wave(x["damping"], x["frequency"]) - wave(damping, frequency)) ** 2)
