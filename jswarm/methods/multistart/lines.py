"""A batch of line searches as a stage: from steps along lines to points, and back."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jswarm.algorithm import ranking
from jswarm.algorithm.request import Request
from jswarm.algorithm.steps import RunState, Stage
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.status import Status
from jswarm.evaluation.record import Evaluation
from jswarm.local.search import Apply, Due
from jswarm.methods.multistart.gaps import Knot
from jswarm.methods.multistart.state import LineBatch, Settings, State, changed, with_slope
from jswarm.methods.multistart.univariate import Univariate, begin
from jswarm.runtime import arrays


@dataclasses.dataclass(frozen=True)
class LineSearches:
    spec: ProblemSpec
    univariate: Univariate
    lanes: int

    def idle(self) -> LineBatch:
        vectors = jnp.zeros((self.spec.size, self.lanes), self.spec.dtype)
        line = self.univariate.blank(self.spec.dtype)
        return LineBatch(
            origins=vectors,
            directions=vectors,
            lines=jax.tree.map(lambda leaf: jnp.zeros((self.lanes, *leaf.shape), leaf.dtype), line),
            busy=jnp.zeros(self.lanes, bool),
            tickets=jnp.zeros(self.lanes, jnp.int32),
            issued=jnp.int32(0),
        )

    def footprint(self) -> int:
        return self.lanes * (8 * self.spec.size + 30 * self.univariate.capacity)

    def launch(
        self,
        problem: ProblemData[Settings],
        run: RunState[State],
        origin: Array,
        directions: Array,
        ends: tuple[Array, Array],
        extra: Array,
    ) -> RunState[State]:
        """Give each idle lane its column of `directions`, to search between its `ends`."""
        state = run.state
        probes = state.probing
        idle, (lower, upper) = ~probes.busy, ends
        assert problem.options.line is not None
        # An absolute tolerance alone would end the search of a short line at once.
        tolerance = problem.options.line.tolerance * jnp.minimum(upper - lower, 1)
        if not self.spec.exact.gradient:
            tolerance = jnp.maximum(tolerance, 4 * self._difference_step(lower, upper))
        begun = ranking.choose(idle, begin(lower, upper, extra, tolerance), probes.lines.course)
        count = arrays.count(idle)
        probes = LineBatch(
            origins=jnp.where(idle[None], origin[:, None], probes.origins),
            directions=jnp.where(idle[None], directions, probes.directions),
            lines=probes.lines._replace(course=begun),
            busy=jnp.ones_like(idle),
            tickets=jnp.where(
                idle, probes.issued + jnp.cumsum(idle, dtype=jnp.int32) - 1, probes.tickets
            ),
            issued=probes.issued + count,
        )
        return changed(run, probes=probes, totals=state.totals.plus(lines=count))

    def stage(self, due: Due, ceiling: Callable[[State], ArrayLike], then: Apply) -> Stage:
        """A step on every line, for values below `ceiling`, and `then(problem, run)`."""

        def tell(
            problem: ProblemData[Settings],
            run: RunState[State],
            request: Request,
            values: Evaluation,
        ) -> RunState[State]:
            return then(problem, self._tell(problem, run, request, values, ceiling(run.state)))

        return Stage(
            lambda problem, run: due(problem, run) & run.state.probing.busy.all(),
            self._ask,
            tell,
            order=1,
            products=self.univariate.has_curvature,
            iterates=True,
        )

    def _difference_step(self, lower: Array, upper: Array) -> Array:
        eps, size = jnp.finfo(lower.dtype).eps, jnp.maximum(jnp.abs(lower), jnp.abs(upper))
        step = jnp.maximum(0.1 * eps**0.5 * (upper - lower), 16 * eps * size)
        return jnp.minimum(step, (upper - lower) / 2)

    def _ask(self, problem: ProblemData[Settings], run: RunState[State]) -> Request:
        probes = run.state.probing
        steps = probes.lines.course.trial[None]
        if not self.spec.exact.gradient:
            lower, upper = probes.lines.course.ends
            step, trial = self._difference_step(lower, upper), steps[0]
            steps = jnp.stack([trial, jnp.where(trial + step <= upper, trial + step, trial - step)])
        points = probes.origins[:, None] + steps[None] * probes.directions[:, None]
        return Request(
            points.reshape(self.spec.size, -1),
            np.ones(steps.size, bool),
            memo=steps,
            directions=probes.directions if self.univariate.has_curvature else None,
        )

    def _tell(
        self,
        problem: ProblemData[Settings],
        run: RunState[State],
        request: Request,
        values: Evaluation,
        ceiling: ArrayLike,
    ) -> RunState[State]:
        state = run.state
        probes = state.probing
        assert problem.options.line is not None
        fun, gradient = values.fun[: self.lanes], values.gradient

        def along(vectors: Array) -> Array:
            # A fixed variable's derivative may be anything.
            moves = probes.directions != 0
            return jnp.where(moves, vectors.T * probes.directions, 0).sum(axis=0)

        if gradient is None:
            slope = (values.fun[self.lanes :] - fun) / (request.memo[1] - request.memo[0])
            gradient = (slope / probes.directions[0])[:, None] if self.spec.size == 1 else None
        else:
            slope = along(gradient)
        curvature = jnp.zeros_like(fun) if values.product is None else along(values.product)
        lines = jax.vmap(self.univariate.update, (0, None, 0, None))(
            probes.lines,
            problem.options.line,
            Knot(probes.lines.course.trial, fun, slope, curvature),
            ceiling,
        )
        evaluated = arrays.count(values.mask)
        return changed(
            run,
            probes=probes._replace(lines=lines, busy=lines.course.ending == Status.RUNNING),
            slope=with_slope(state.slope, request.points[:, : self.lanes], fun, gradient),
            totals=state.totals.plus(
                steps=1, line_evals=evaluated, n_products=evaluated * self.univariate.has_curvature
            ),
        )
