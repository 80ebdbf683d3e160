"""The local minimizers by the names that users give them."""

from typing import Any

from jswarm.core import checks
from jswarm.core.problem import Shape
from jswarm.local.bfgs import BFGS
from jswarm.local.interface import Minimizer
from jswarm.local.nelder_mead import NelderMead
from jswarm.local.newton import Newton
from jswarm.local.sqp import SQP

NAMES = ("nelder-mead", "bfgs", "newton", "lbfgs", "sqp")
WITH_SUBPROBLEM = ("newton", "sqp")


def checked(local: Any) -> Any:
    """A minimizer's name in lower case, or an optax transformation."""
    if isinstance(local, str):
        return checks.choice("local", local, NAMES)
    if not (hasattr(local, "init") and hasattr(local, "update")):
        raise TypeError(
            f"local={local!r} must be one of {', '.join(NAMES)}, or an optax transformation such "
            "as optax.adam(1e-2)"
        )
    return local


def minimizer(local: Any, exact_hessian: bool) -> Minimizer:
    # Importing optax takes as long as a small solve, so only its users wait for it.
    if not isinstance(local, str):
        from jswarm.local.gradient_steps import GradientSteps

        return GradientSteps(local)
    if local == "lbfgs":
        from jswarm.local.lbfgs import LBFGS

        return LBFGS()
    if local == "newton":
        return Newton(exact_hessian)
    kinds: dict[str, Any] = {"nelder-mead": NelderMead, "bfgs": BFGS, "sqp": SQP}
    return kinds[local]()


def minimizer_for(local: Any, shape: Shape) -> Minimizer:
    """The minimizer for this problem, or an error if it could do nothing there."""
    chosen = minimizer(local, shape.exact.hessian)
    if not (shape.has_objective or chosen.constrained):
        raise ValueError(
            f"local={local!r} ignores constraints, and there is no objective; use local='sqp'"
        )
    if shape.noisy and chosen.order > 0 and not shape.exact.gradient:
        raise ValueError(
            f"local={local!r} would take finite differences of a noisy objective; pass jac, or "
            "use local='nelder-mead'"
        )
    return chosen
