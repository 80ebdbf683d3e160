"""The default method's options, as users write them."""

import dataclasses
from typing import Any

import numpy as np

from jswarm.algorithm.method import VERIFICATIONS, Method
from jswarm.algorithm.steps import Algorithm
from jswarm.core import checks
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.local import registry
from jswarm.local.constrained.augmented import AugmentedLagrangian
from jswarm.local.interface import Minimizer
from jswarm.local.quasi_newton.bfgs import BFGS
from jswarm.methods.auto.algorithm import AutoAlgorithm, Settings
from jswarm.methods.auto.batching import Batching
from jswarm.methods.auto.descent import NoMinimizer
from jswarm.methods.auto.schedule import allowances_for
from jswarm.methods.auto.stages import Stages

_WIDEST = 2**16
# Up to this many variables, BFGS takes a fixed number of pivots a step, and so needs no loop.
_LARGEST_UNROLLED, _PIVOTS = 32, 1
# Beyond this many variables, descents keep no dense matrix.
_LARGEST_DENSE = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default method: a swarm of local descents, and then populations if they are needed.

    It is what you get with no `method`. Make one to search longer before stopping, to choose the
    local minimizer, or to keep many workers busy.

    Args:
        agreement: How much evidence for the best value ends a run; 6 asks for twice as many
            searches as 3. The default is 3, but with `max_evals` or `target` it is to go on until
            they are reached.
        local: The minimizer for descents: "bfgs", "lbfgs", "newton", "nelder-mead", "sqp", "lm",
            an optax transformation, or None for no descents. "auto" chooses by the problem.
        verify_gradients: How to check derivatives that the user supplies: "on" along one
            direction, "objective", "constraints" or "full" along every variable, or "off".
        width: How many points can be evaluated in the time of one, such as the number of
            `workers`. Above 1, several searches share each batch of that many points. The
            default is 1, or 256 for one problem on an accelerator.

    >>> more_thorough = jswarm.Auto(agreement=10)
    """

    agreement: int | None = None
    local: object = "auto"
    verify_gradients: str = "on"
    width: int | None = None

    _STOPS = ("agreement",)

    def __post_init__(self) -> None:
        if self.agreement is not None:
            checks.count("agreement", self.agreement, 1)
        if self.width is not None and checks.size("width", self.width, 1) > _WIDEST:
            raise ValueError(f"width={self.width} is too large; it must be at most {_WIDEST:,}")
        if isinstance(self.local, str):
            local = checks.choice("local", self.local, ("auto", *registry.NAMES))
            object.__setattr__(self, "local", local)
        elif self.local is not None:
            registry.checked(self.local)
        level = checks.choice("verify_gradients", self.verify_gradients, VERIFICATIONS)
        object.__setattr__(self, "verify_gradients", level)

    def _derivative_order(self) -> int:
        if self.local in ("auto", None):
            return int(self.local is not None)
        return registry.minimizer(self.local, True).order

    def _uses_jacobian(self) -> bool:
        return self.local in ("auto", "sqp")

    def _verification(self) -> str:
        return self.verify_gradients

    def _fit(self, spec: ProblemSpec, problem: ProblemData) -> tuple[Algorithm, Settings]:
        minimizer = self._minimizer(spec)
        if isinstance(minimizer, BFGS) and spec.size <= _LARGEST_UNROLLED:
            minimizer = BFGS(_PIVOTS)
        batching = Batching.of(spec, minimizer or NoMinimizer(), int(self.width or 1))
        settings = Settings(
            agreement=checks.as_count(0 if self.agreement is None else self.agreement),
            allowances=np.array(allowances_for(spec), spec.dtype),
        )
        return AutoAlgorithm(spec, Stages(spec, batching, minimizer is not None)), settings

    def _widened(self, width: int) -> "Auto":
        return dataclasses.replace(self, width=self.width or width)

    def _minimizer(self, spec: ProblemSpec) -> Minimizer | None:
        if self.local != "auto":
            return None if self.local is None else registry.minimizer_for(self.local, spec)
        if spec.noisy or len(spec.integers) == spec.size:
            if spec.supplied.gradient:
                reason = "noisy=True" if spec.noisy else "only integer variables"
                raise ValueError(f"jac would never be called with {reason}; leave it out")
            return None
        if spec.size <= _LARGEST_DENSE:
            if spec.n_residuals and not spec.n_constraints:
                return registry.minimizer_for("lm", spec)
            return registry.minimizer("sqp" if spec.n_constraints else "bfgs", False)
        limited: Any = registry.minimizer("lbfgs", False)
        return AugmentedLagrangian(limited) if spec.n_constraints else limited
