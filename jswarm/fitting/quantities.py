"""Data with units, as from astropy. A fit works in the units of `ydata`."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jswarm.core import checks
from jswarm.formats.labels import is_labelled

_PACKAGES = ("astropy.", "pint", "unyt.")


def unit_of(value: Any) -> Any:
    """None for plain numbers. A `DataArray` may have only the name of a unit."""
    if is_labelled(value):
        own = unit_of(value.data)
        return value.attrs.get("units") if own is None else own
    if isinstance(value, list | tuple):
        return unit_of(value[0]) if value else None
    # Other objects have attributes of these names too, such as pandas' dates.
    if not any(kind.__module__.startswith(_PACKAGES) for kind in type(value).__mro__):
        return None
    return getattr(value, "unit", getattr(value, "units", None))


def magnitude(value: Any) -> Any:
    """The numbers alone. The items of a sequence are given the units of the first."""
    if (unit := unit_of(value)) is None or isinstance(unit, str):
        return value
    if isinstance(value, list | tuple):
        return [magnitude(item) * _factor("a sequence's item", item, unit) for item in value]
    if is_labelled(value):
        return value.copy(data=magnitude(value.data))
    return value.magnitude if hasattr(value, "magnitude") else value.value


def sigma_in(unit: Any, sigma: Any) -> Any:
    """`sigma` as numbers in this unit, or in its square if it is a covariance matrix."""
    own = unit_of(sigma)
    if own is None:
        return sigma
    if isinstance(own, str):
        if unit is not None and own != str(unit):
            checks.warn(
                f"sigma is labelled as in {own} and ydata as in {unit}, but labels cannot be "
                "converted; give both in the same units"
            )
        return sigma
    if unit is None:
        checks.warn(
            f"sigma is in {own}, but ydata has no units, and is taken to be in {own} too; give "
            "units to both or to neither"
        )
        return magnitude(sigma)
    if len(getattr(sigma, "shape", ())) == 2 and sigma.shape[0] == sigma.shape[1]:
        with contextlib.suppress(TypeError, ValueError):
            return magnitude(sigma) * _factor("sigma", sigma, unit**2)
    factor, numbers = _factor("sigma", sigma, unit), magnitude(sigma)
    return numbers if factor == 1 else jax.tree.map(lambda leaf: leaf * factor, numbers)


def model_in(unit: Any, model: Callable) -> Callable:
    """The model, with any units that it returns converted to this one."""
    if unit is None or isinstance(unit, str):
        return model

    @functools.wraps(model)
    def converted(*arguments: object, **named: object) -> object:
        curve = model(*arguments, **named)
        return curve if unit_of(curve) is None else magnitude(curve.to(unit))

    with contextlib.suppress(TypeError, ValueError):
        converted.__signature__ = inspect.signature(model, follow_wrapped=False)  # type: ignore[attr-defined]
    return converted


def warn_of_units(**arguments: object) -> None:
    """Nothing tells in which units the model takes its parameters."""
    for name, tree in arguments.items():
        units = {
            str(u) for u in map(unit_of, jax.tree.leaves(tree)) if not isinstance(u, str | None)
        }
        if units:
            checks.warn(
                f"the units in {name} ({', '.join(sorted(units))}) are dropped without "
                "conversion; pass plain numbers that suit the units of xdata and ydata"
            )


def _factor(name: str, value: Any, unit: Any) -> float:
    """For a difference, which has no offset, as between two scales of temperature."""
    own = unit_of(value)
    try:
        if own == unit:
            return 1
        one, zero = (magnitude(_quantity(number, own).to(unit)) for number in (1.0, 0.0))
        return float(one - zero)
    except Exception as error:
        raise ValueError(
            f"{name} is in {own}, which cannot be converted to {unit}; convert it yourself, and "
            "give both the same units or none"
        ) from error


def _quantity(number: float, unit: Any) -> Any:
    # pint refuses to multiply by a unit that has an offset.
    return unit._REGISTRY.Quantity(number, unit) if hasattr(unit, "_REGISTRY") else number * unit
