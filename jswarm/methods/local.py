"""One descent from `x0`, and no search."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm.method import Method
from jswarm.algorithm.steps import Algorithm, Cycle, RunState, Transition
from jswarm.core import checks
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.status import Status, first_of
from jswarm.evaluation.cost import Cost
from jswarm.local import registry
from jswarm.local.needs import Needs
from jswarm.local.search import LocalLimits, Search, SearchState
from jswarm.methods.auto import Auto
from jswarm.methods.auto.descents.effort import settings_for

_ITERATIONS_PER_VARIABLE = 1000


class Options(NamedTuple):
    agreement: Any = np.int32(1)  # the swarm of descents reads it


@dataclasses.dataclass(frozen=True, kw_only=True)
class Local(Method):
    """Descend from `x0` to the minimum that it leads to, and do not search.

    Use it when a good start is known, as after one global fit of similar data, or in a bootstrap.
    In `sweep` and `curve_fit`, `x0` may differ by problem.

    Args:
        minimizer: "bfgs", "lbfgs", "newton", "nelder-mead", "sqp", "lm" or an optax transformation.
            "auto" chooses by the problem.

    >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]
    >>> round(float(jswarm.minimize(wells, [(-2, 2)], x0=[0.8], method="local").x[0]))
    1
    """

    minimizer: object = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.minimizer, str):
            name = checks.choice("minimizer", self.minimizer, ("auto", *registry.NAMES))
            object.__setattr__(self, "minimizer", name)
        else:
            registry.checked(self.minimizer)

    @property
    def _like(self) -> Auto:
        """The search whose descents these are."""
        return Auto(local=self.minimizer)

    def _derivative_order(self) -> int:
        return self._like._derivative_order()

    def _uses_jacobian(self) -> bool:
        return self._like._uses_jacobian()

    def _verification(self) -> str:
        return self._like._verification()

    def _fit(self, spec: ProblemSpec, problem: ProblemData) -> tuple[Algorithm, Options]:
        if spec.n_starts != 1:
            raise ValueError(
                f"method='local' descends from one point, but x0 holds {spec.n_starts or 'none'}; "
                "pass one, or mark one for each problem with jswarm.Each"
            )
        if spec.integers:
            raise ValueError(
                f"method='local' cannot move {spec.layout.label(spec.integers[0])}, an integer or "
                "a Choice; make it a fixed number, or use method='auto'"
            )
        minimizer = self._like._minimizer(spec)
        if minimizer is None:
            raise ValueError("with noisy=True, use Local(minimizer='nelder-mead') or method='auto'")
        if spec.n_constraints and not minimizer.constrained:
            raise ValueError(
                f"minimizer={self.minimizer!r} would ignore the constraints; use 'sqp' or 'auto'"
            )
        return _Descent(spec, Search(minimizer, spec, 1)), Options()


class _State(NamedTuple):
    search: SearchState
    unchecked: Array  # whether a descent with longer differences is yet to follow
    earlier: Array  # the iterations before that


@dataclasses.dataclass(frozen=True)
class _Descent(Algorithm[_State, Options]):
    """For the problems that a lane of the swarm of descents does not take."""

    search: Search

    def descents(self, cost: Cost | None) -> object:
        # The swarm scales the constraints' tolerances by its design, which is left out here.
        if self.spec.n_constraints:
            return None
        settings = settings_for(self.spec, self.search.minimizer, 1, cost)
        return settings and dataclasses.replace(settings, local=True, groups=1)

    def phases(self) -> tuple[Cycle, ...]:
        def is_due(problem: ProblemData[Options], run: RunState[_State]) -> Array:
            return run.state.unchecked & ~self.search.running(run.state.search)

        def again(problem: ProblemData[Options], run: RunState[_State]) -> RunState[_State]:
            search = self._begun(problem, run.stats.best.x[:, None], np.float32)
            return run._replace(
                state=_State(search, jnp.asarray(False), self.iterations(run.state))
            )

        steps = self.search.steps(lambda problem, run: jnp.asarray(True))
        return ((steps, Transition(is_due, again)) if self._may_stall else steps,)

    def init(self, problem: ProblemData[Options]) -> _State:
        search = self._begun(problem, problem.starts, self.spec.dtype)
        return _State(search, jnp.asarray(self._may_stall), jnp.int32(0))

    def _begun(self, problem: ProblemData[Options], start: Array, precision: Any) -> SearchState:
        eps, noise = (
            jnp.asarray(np.finfo(t).eps, self.spec.dtype) for t in (self.spec.dtype, precision)
        )
        inner = jnp.int32(max(10, 3 * self.spec.size))
        limits = LocalLimits(jnp.int32(self._max_iterations), inner, eps**0.75)
        # Forward differences that long would be biased.
        active, central = jnp.ones(1, bool), noise > eps
        return self.search.begin(problem, start, active, eps * jnp.inf, limits, noise, central)

    @property
    def _may_stall(self) -> bool:
        """Differences of a function that works in float32 are noise, so longer ones follow them."""
        return Needs(self.spec, self.search.minimizer).differences and self.spec.dtype == np.float64

    def stop(self, problem: ProblemData[Options], run: RunState[_State]) -> Array:
        return first_of(
            (self.iterations(run.state) >= self._max_iterations, Status.MAX_ITERATIONS),
            (~self.search.running(run.state.search) & ~run.state.unchecked, Status.CONVERGED),
        )

    def iterations(self, state: _State) -> Array:
        return state.earlier + state.search.minimizers.iterations[0]

    def counters(self, problem: ProblemData[Options], run: RunState[_State]) -> dict[str, object]:
        return {"violations": run.stats.violations}

    @property
    def _max_iterations(self) -> int:
        return _ITERATIONS_PER_VARIABLE * self.spec.size
