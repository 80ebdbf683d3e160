"""Fitting a model to one data set or to many."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from jswarm.assembly.arguments import keywords
from jswarm.core import checks
from jswarm.core.least_squares import LOSSES
from jswarm.core.result import Result
from jswarm.fitting import frames, quantities
from jswarm.fitting.arrays import fit_arrays
from jswarm.fitting.covariance import Conventions
from jswarm.fitting.model import Model
from jswarm.fitting.task import Fitting
from jswarm.formats import labels
from jswarm.methods.auto import Auto
from jswarm.methods.local import Local
from jswarm.runtime.tracers import resolve_dtype

_FOR_OBJECTIVES = ("args", "hess", "hessp", "vectorized", "noisy", "skip_infeasible")
_FOR_SEVERAL = ("chunk_size", "memories")


def curve_fit(
    model: Callable,
    xdata: object,
    ydata: object,
    bounds: object,
    *,
    sigma: object = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    scale: float = 1.0,
    intervals: float | None = None,
    jac: Callable | None = None,
    dim: object = None,
    dtype: Any = "float64",
    **options: Any,
) -> Result:
    """Find the parameters within `bounds` that best fit a model to data. No start is needed.

    Use it in place of SciPy's `curve_fit` when a good guess is hard to make, or there are many data
    sets. It also gives standard errors.

    Args:
        model: `model(xdata, *parameters)` gives the curve at a fit's points. Where `bounds` is a
            dict, it gets the parameters by keyword.
        xdata: An array, or a tuple, dict or DataFrame of them. One that begins with the leading
            axes of `ydata` differs by fit.
        ydata: The points lie along the last axis, and any axes before it are separate fits. Points
            that are NaN or masked, here or in `xdata` or `sigma`, are left out.
        bounds: As for `minimize`. A number in place of a pair fixes a parameter, and an `Each`
            gives a limit or such a number for each fit; with one data set, it makes a fit for each
            of its values. A `Shared` range gives a parameter one value for all the data sets.
        sigma: The errors of `ydata`: anything that broadcasts to it, or a covariance matrix.
            If both have units, it is converted to those of `ydata`.
        absolute_sigma: Take `sigma` at its word. Otherwise it gives only relative weights, and
            the covariance is scaled by the reduced chi-square.
        loss: "linear", a robust loss of `LeastSquares`, or "poisson" for counts.
        scale: For a robust loss, the weighted residual beyond which a point is an outlier.
        intervals: A confidence level, such as 0.95, for profile-likelihood intervals.
        jac: `jac(xdata, *parameters)`, the model's derivatives, with a column for each parameter
            in the order of `bounds`, or as a dict. The default is autodiff, or else differences.
        dim: For an xarray `DataArray`, the name of the dimension to fit along, or several names.
            `xdata` may then be the name of a coordinate.
        dtype: "float64" or "float32".
        **options: Those of `minimize` for one fit, and of `sweep` for several.

    Returns:
        A `Result` whose `fun` is the chi-square. Its `info` has `stderr` and the flags `at_bound`,
        `undetermined` and `fixed`, all shaped as x; `covariance`, in which a dict's parameters are
        in sorted order, so prefer `propagate`; and `reduced_chi_square`, `dof`, `n_points`, `aic`
        and `bic`. `ambiguous` says that another solution fits about as well, and `alternative`
        holds its `x` and `fun`. The intervals are `lower` and `upper`, shaped as x.

    >>> import jax.numpy as jnp
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> t, y = [0, 1, 2, 3, 4], [5.1, 3.0, 1.9, 1.1, 0.7]
    >>> fit = jswarm.curve_fit(decay, t, y, {"height": (0, 100), "rate": (0, 10)}, seed=0)
    >>> print(f"{fit.x['rate']:.4f} ± {fit.info['stderr']['rate']:.4f}")
    0.5049 ± 0.0096
    """
    checks.function("model", model)
    checks.flag("absolute_sigma", absolute_sigma)
    loss = checks.choice("loss", loss, (*LOSSES, "poisson"))
    checks.number("scale", scale, 0, above=True)
    if loss in ("linear", "poisson") and checks.known(scale) and scale != 1:
        raise ValueError(f"scale has no effect with loss={loss!r}; leave it out, or use sigma")
    if loss == "poisson" and sigma is not None:
        raise ValueError("loss='poisson' takes the errors from the counts; leave sigma out")
    _check_options(options)
    if str(options.get("method")).strip().lower() == "local":
        options["method"] = Local()
    if "method" not in options and options.get("target") is None:
        # So that max_evals is only a cap, as SciPy's maxfev is.
        options["method"] = Auto(agreement=3)
    names = tuple(bounds) if isinstance(bounds, Mapping) else ()
    unit = quantities.unit_of(ydata)
    quantities.warn_of_units(bounds=bounds, x0=options.get("x0"))
    fitting = Fitting(
        Model(quantities.model_in(unit, model), jac and checks.function("jac", jac), names, loss),
        Conventions(loss, bool(absolute_sigma)),
        scale,
        resolve_dtype(dtype, host=True),
        _level(intervals, loss),
    )
    if labels.is_labelled(ydata) or dim is not None:
        from jswarm.fitting.labelled import fit_labelled

        ydata, sigma = quantities.magnitude(ydata), quantities.sigma_in(unit, sigma)
        return fit_labelled(fitting, xdata, ydata, sigma, bounds, dim, options)
    xdata, ydata, sigma, columns = frames.as_arrays(xdata, ydata, sigma)
    result = fit_arrays(fitting, xdata, ydata, sigma, bounds, options)
    if columns is None:
        return result
    return dataclasses.replace(result, info=result.info | {"label": columns})


def _level(intervals: Any, loss: str) -> float | None:
    if intervals is None:
        return None
    is_number = isinstance(intervals, numbers.Real) and not isinstance(intervals, bool)
    if not (is_number and 0 < intervals < 1):
        raise ValueError(f"intervals={intervals!r} must be a level between 0 and 1, such as 0.95")
    if loss not in ("linear", "poisson"):
        raise ValueError(
            f"intervals need a likelihood, and the sum under loss={loss!r} is none, so its rise "
            "has no confidence level; use a bootstrap, or loss='linear'"
        )
    return float(intervals)


def _check_options(options: dict[str, object]) -> None:
    if "constraints" in options:
        raise TypeError(
            "curve_fit() takes no constraints, under which its errors would not hold; use "
            "minimize(LeastSquares(residuals), bounds, constraints=...)"
        )
    if "p0" in options:
        raise TypeError("curve_fit() needs no p0; to have a guess tried first, pass it as x0")
    usual = {name: value for name, value in options.items() if name not in _FOR_SEVERAL}
    keywords("curve_fit", usual, _FOR_OBJECTIVES)
