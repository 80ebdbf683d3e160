"""The lightest tension spring (Arora, Introduction to Optimum Design), for spring.toml."""

import jax.numpy as jnp


def weight(x):
    return (x["coils"] + 2) * x["diameter"] * x["wire"] ** 2


def margins(x):
    """Deflection, shear stress, surge frequency and outer diameter; each must be at most 0."""
    wire, diameter, coils = x["wire"], x["diameter"], x["coils"]
    shear = (4 * diameter**2 - wire * diameter) / (12566 * (diameter * wire**3 - wire**4))
    return jnp.stack(
        [
            1 - diameter**3 * coils / (71785 * wire**4),
            shear + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (diameter**2 * coils),
            (wire + diameter) / 1.5 - 1,
        ]
    )
