"""The local minimizers by the names that users give them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jswarm.core import checks
from jswarm.core.problem import ProblemSpec
from jswarm.local.constrained.sqp import SQP
from jswarm.local.interface import Minimizer
from jswarm.local.least_squares.levenberg_marquardt import LevenbergMarquardt
from jswarm.local.nelder_mead import NelderMead
from jswarm.local.quasi_newton.bfgs import BFGS
from jswarm.local.trust_region.minimizer import TrustRegion
from jswarm.local.trust_region.subproblem import Preconditioner
from jswarm.tracing.program import Keyed

NAMES = ("nelder-mead", "bfgs", "newton", "lbfgs", "sqp", "lm")
WITH_SUBPROBLEM = ("newton", "sqp")
PRECONDITIONERS = ("identity", "diagonal")
# The most variables for which a trust region stores a matrix unasked. Autodiff pays d products
# for a Hessian, whereas the user's own may cost as much for one product as for all.
LARGEST_STORED, LARGEST_SUPPLIED = 100, 1000


def checked(local: object) -> object:
    """A minimizer's name in lower case, or an optax transformation."""
    if isinstance(local, str):
        return checks.choice("local", local, NAMES)
    if not (hasattr(local, "init") and hasattr(local, "update")):
        raise TypeError(
            f"local={local!r} must be one of {', '.join(NAMES)}, or an optax transformation such "
            "as optax.adam(1e-2)"
        )
    return local


def minimizer(local: object, exact_hessian: bool, n_residuals: int = 0) -> Minimizer:
    # Importing optax takes as long as a small solve, so only its users wait for it.
    if not isinstance(local, str):
        from jswarm.local.gradient_steps import GradientSteps

        return GradientSteps(local)
    if local == "lbfgs":
        from jswarm.local.quasi_newton.lbfgs import LBFGS

        return LBFGS()
    if local == "lm":
        return LevenbergMarquardt(n_residuals)
    if local == "newton":
        return TrustRegion("hessian" if exact_hessian else "sr1")
    kinds: dict[str, Callable[[], Minimizer]] = {
        "nelder-mead": NelderMead,
        "bfgs": BFGS,
        "sqp": SQP,
    }
    return kinds[local]()


def minimizer_for(local: object, spec: ProblemSpec) -> Minimizer:
    """The minimizer for this problem, or an error if it could do nothing there."""
    chosen = minimizer(local, spec.exact.hessian, spec.n_residuals)
    if isinstance(chosen, LevenbergMarquardt) and not spec.n_residuals:
        raise ValueError(
            "local='lm' needs residuals; pass jswarm.LeastSquares(residuals) as the objective"
        )
    if not (spec.has_objective or chosen.constrained):
        raise ValueError(
            f"local={local!r} ignores constraints, and there is no objective; use local='sqp'"
        )
    if spec.noisy and chosen.order > 0 and not spec.exact.gradient:
        raise ValueError(
            f"local={local!r} would take finite differences of a noisy objective; pass jac, or "
            "use local='nelder-mead'"
        )
    return chosen


def trust_region_for(
    spec: ProblemSpec,
    matrix_free: bool | None = None,
    direct: bool = False,
    preconditioner: Any = None,
) -> TrustRegion:
    """The trust region that suits this problem, for use with `Controls`.

    `preconditioner` is "identity", "diagonal" or the user's function. None means the diagonal
    where a Hessian is stored, and else the identity.
    """
    exact, own, diagonal = spec.exact.hessian, callable(preconditioner), False
    if not (own or preconditioner is None):
        diagonal = checks.choice("preconditioner", preconditioner, PRECONDITIONERS) == "diagonal"
    if direct and own:
        raise ValueError(
            f"preconditioner={preconditioner!r} is for conjugate gradients, which direct=True "
            "replaces; drop one of them"
        )
    if diagonal and not exact:
        raise ValueError(
            "preconditioner='diagonal' needs a Hessian, and there is none; pass hess, or use "
            "'identity'"
        )
    if matrix_free and (direct or diagonal):
        option = "direct=True" if direct else "preconditioner='diagonal'"
        raise ValueError(
            f"{option} needs a stored matrix, which matrix_free=True forbids; drop one"
        )
    if matrix_free is None:
        most = LARGEST_SUPPLIED if spec.supplied.hessian else LARGEST_STORED
        matrix_free = (spec.supplied.products or spec.size > most) and not (direct or diagonal)
    models: Any = ("products", "hessian") if exact else ("lbfgs", "sr1")
    model = models[not matrix_free]
    diagonal |= preconditioner is None and model == "hessian"
    return TrustRegion(
        model,
        direct,
        "diagonal" if diagonal else "identity",
        Preconditioner(Keyed(preconditioner, *[_example(spec)] * 2), spec.layout) if own else None,
    )


def _example(spec: ProblemSpec) -> object:
    return spec.layout.unflatten(np.zeros(spec.size, spec.dtype))
