"""The compiled loop: a driver's steps and the user's traced functions in `lax.while_loop`s."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.algorithm import sensitivity
from jswarm.algorithm.steps import Cycle, RunState, Stage, Transition
from jswarm.core import units
from jswarm.core.checks import MAX_COUNT
from jswarm.core.problem import ProblemData
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.drivers.descents.handing_on import settings_of
from jswarm.drivers.descents.traced import descend
from jswarm.drivers.driver import Driver, Step
from jswarm.evaluation.cost import cost_of
from jswarm.evaluation.devices import spread
from jswarm.evaluation.lanes import LaneFunctions
from jswarm.evaluation.record import Evaluation
from jswarm.evaluation.traced import TracedEvaluator
from jswarm.methods.auto.descents.state import Settings
from jswarm.runtime.arrays import in_any_lane
from jswarm.tracing.program import Data

Carry = TypeVar("Carry")
Progress = tuple[RunState, Array]  # a run, and the steps that it may still take

_STEPS_A_TEST = 8
# A CPU evaluates a batch of more numbers than this in tiles, whose temporaries stay in its cache.
_LARGEST_WHOLE, _NUMBERS_IN_TILE, _NARROWEST_TILE = 2**19, 2**17, 256


def repeat_at_most(
    times: int, due: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """A loop that never waits for the host.

    A GPU sends each test of a `while_loop` to the host, but decides a `cond` by itself.
    """
    return lax.fori_loop(0, times, lambda _, c: lax.cond(due(c), step, lambda c: c, c), carry)


@dataclasses.dataclass(frozen=True)
class TracedLoop:
    driver: Driver
    evaluator: TracedEvaluator
    batch_size: int | None = None
    devices: tuple[jax.Device, ...] | None = None  # that share each batch
    on_cpu: bool = True  # it changes no result

    @functools.cached_property
    def descents(self) -> Settings | None:
        """Those that go before the driver's algorithm, if any do."""
        return settings_of(self.driver, cost_of(self.evaluator))

    def lane_functions(self, swept: tuple[int, ...] = (), alone: bool = True) -> LaneFunctions:
        # They depend on no start, and so x0 compiles nothing.
        spec = dataclasses.replace(self.driver.spec, n_starts=0)
        return LaneFunctions(
            spec, self.evaluator, swept, self.batch_size, self.devices, self.on_cpu, alone
        )

    def solve(self, problem: ProblemData, dynamic_args: Data, brief: bool = False) -> Result:
        """A whole run, for use inside the user's own transformations, derivatives included."""
        found = self.search(*lax.stop_gradient((problem, dynamic_args)), brief)
        return self.differentiable(problem, dynamic_args, *found)

    def search(self, problem: ProblemData, dynamic_args: Data, brief: bool) -> tuple[Result, Array]:
        """The `outcome` of a whole run."""
        prepared, valid = self.driver.prepare(problem)

        def finish(run: RunState) -> tuple[Result, Array]:
            phases, steps = self.driver.phases, jnp.int32(MAX_COUNT)
            run, _ = self.advance(phases, prepared, dynamic_args, run, steps)
            return self.outcome(prepared, run, brief)

        if self.descents is None:
            return finish(self.driver.begin(prepared, valid))
        result, earlier = descend(
            self.descents, self.lane_functions(), problem, dynamic_args, brief
        )
        found, unsettled = (result, earlier.run.stats.best.x), result.status == Status.RUNNING

        if self.descents.local:
            return found

        def go_on() -> tuple[Result, Array]:
            run = self.driver.resume(prepared, earlier)
            halt = jnp.where(unsettled, run.stats.halt, jnp.int32(Status.STOPPED))
            later = finish(run._replace(stats=run.stats._replace(halt=halt)))
            return jax.tree.map(
                lambda a, b: jnp.where(unsettled, a, b).astype(b.dtype), later, found
            )

        return lax.cond(in_any_lane(unsettled), go_on, lambda: found)

    def outcome(self, problem: ProblemData, run: RunState, brief: bool) -> tuple[Result, Array]:
        """A run's result, and its best point as the functions take it."""
        x = units.outward(self.driver.spec, problem, run.stats.best.x)
        return self.driver.report(problem, run, brief), x

    def differentiable(
        self, problem: ProblemData, dynamic_args: Data, result: Result, x: Array
    ) -> Result:
        """What `search` found, with derivatives in the problem's numbers."""

        def at_point(x: Array, dynamic_args: Data) -> tuple[Array, Array]:
            measured = self.evaluator.evaluate(dynamic_args, x[:, None])
            return measured.fun[0], measured.constraints[0]

        spec, problem = units.user_view(self.driver.spec, problem)
        x, fun = sensitivity.differentiable(
            spec,
            at_point,
            dynamic_args,
            problem,
            x,
            result.fun,
            solved=result.feasible & jnp.isfinite(result.fun),
        )
        return dataclasses.replace(result, x=self.driver.spec.layout.unflatten(x), fun=fun)

    def advance(
        self,
        phases: tuple[Cycle, ...],
        problem: ProblemData,
        dynamic_args: Data,
        run: RunState,
        max_steps: Array,
    ) -> Progress:
        """Run the phases in turn until none is due, or `max_steps` have been taken."""
        return self._repeat(phases, problem, dynamic_args, (run, max_steps))

    def step(self, step: Step, problem: ProblemData, dynamic_args: Data, run: RunState) -> RunState:
        if isinstance(step, Transition):
            return self.driver.transit(step, problem, run)
        assert isinstance(step, Stage)
        request = self.driver.propose(step, problem, run)
        measured = self.measure(step, dynamic_args, *self.driver.query(problem, request))
        return self.driver.absorb(step, problem, run, request, measured)

    def measure(
        self, stage: Stage, dynamic_args: Data, points: Array, directions: Array | None
    ) -> Evaluation:
        """The functions at a stage's points, in batches and on the devices."""
        if stage.products:
            assert directions is not None
            points = jnp.concatenate([points, directions])
        measure, most = functools.partial(self._measure_batch, stage), self.batch_size
        if self.on_cpu and points.size > _LARGEST_WHOLE and not most:
            most = max(_NUMBERS_IN_TILE // len(points), _NARROWEST_TILE)
        return spread(measure, dynamic_args, points, most, self.devices)

    def _repeat(
        self, member: Cycle | Step, problem: ProblemData, dynamic_args: Data, carry: Progress
    ) -> Progress:
        # Each step has its own loop. Under `vmap`, problems then wait for each other
        # at the end of a stage, instead of paying for every stage at every step.
        while isinstance(member, tuple) and len(member) == 1:
            member = member[0]

        def due(carry: Progress) -> Array:
            return (carry[1] > 0) & self.driver.due(member, problem, carry[0])

        def body(carry: Progress) -> Progress:
            if not isinstance(member, tuple):
                return self.step(member, problem, dynamic_args, carry[0]), carry[1] - 1
            for inner in member:
                carry = self._repeat(inner, problem, dynamic_args, carry)
            return carry

        def several(carry: Progress) -> Progress:
            return repeat_at_most(
                _STEPS_A_TEST,
                lambda carry: in_any_lane(due(carry)),
                lambda carry: lax.cond(due(carry), body, lambda carry: carry, carry),
                carry,
            )

        saves_waits = isinstance(member, Stage) and not self.on_cpu
        return lax.while_loop(due, several if saves_waits else body, carry)

    def _measure_batch(self, stage: Stage, dynamic_args: Data, columns: Array) -> Evaluation:
        """The functions at points, each of which has its direction below it, if any."""
        points, directions = jnp.split(columns, 2) if stage.products else (columns, None)
        return self.evaluator.evaluate(
            dynamic_args,
            points,
            stage.order,
            objective=stage.objective,
            residuals=stage.residuals,
            directions=directions,
        )
