"""The compiled loop: a plan's steps and the user's traced functions in `lax.while_loop`s."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jswarm.core.algorithm import Cycle, Run, Stage, Transition
from jswarm.core.autodiff import Model, Survey
from jswarm.core.checks import MAX_COUNT
from jswarm.core.evaluation import Measured
from jswarm.core.problem import Task
from jswarm.core.result import Result
from jswarm.core.tracing import hoisted
from jswarm.drivers import sensitivity
from jswarm.drivers.plan import Plan, Step
from jswarm.drivers.spreading import spread


@dataclasses.dataclass(frozen=True)
class Loop:
    plan: Plan
    model: Model
    survey: Survey
    batch_size: int | None = None
    devices: tuple[Any, ...] | None = None  # that share each batch

    def solve(self, task: Task, numbers: list[Any], brief: bool = False) -> Result:
        """A whole run, for use inside the user's own transformations, derivatives included."""
        search: Callable = functools.partial(self._search, brief=brief)
        inputs: tuple = task, numbers
        if self.survey.captures_tracers:
            search, inputs = hoisted(search, *inputs)
        result, x = search(*lax.stop_gradient(inputs))

        def at_point(x: Array, numbers: list[Any]) -> tuple[Array, Array]:
            measured = self.model.measure(self.survey, numbers, x[:, None], 0, True)
            return measured.fun[0], measured.constraints[:, 0]

        pure, (captured, _, _) = hoisted(at_point, x, numbers)
        x, fun = sensitivity.differentiable(
            self.plan.shape,
            lambda x, data: pure(data[0], x, data[1]),
            (captured, numbers),
            task,
            x,
            result.fun,
            solved=result.feasible & jnp.isfinite(result.fun),
        )
        return dataclasses.replace(result, x=self.plan.shape.layout.unflatten(x), fun=fun)

    def _search(self, task: Task, numbers: list[Any], brief: bool) -> tuple[Result, Array]:
        task, valid = self.plan.prepare(task)
        run = self.plan.begin(task, valid)
        run, _ = self.advance(self.plan.phases, task, numbers, run, jnp.int32(MAX_COUNT))
        return self.plan.report(task, run, brief), run.tally.best.x

    def advance(
        self, phases: tuple[Cycle, ...], task: Task, numbers: list[Any], run: Run, fuel: Array
    ) -> tuple[Run, Array]:
        """Run the phases in turn until none is due, or until `fuel`, which counts steps, is 0."""
        return self._repeat(phases, task, numbers, (run, fuel))

    def _repeat(
        self, member: Cycle | Step, task: Task, numbers: list[Any], carry: tuple[Run, Array]
    ) -> tuple[Run, Array]:
        # Each step has its own loop and no `cond`. Under `vmap`, problems then wait for each
        # other at the end of a stage, instead of paying for every stage at every step.
        while isinstance(member, tuple) and len(member) == 1:
            member = member[0]

        def body(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            if not isinstance(member, tuple):
                return self._step(member, task, numbers, carry[0]), carry[1] - 1
            for inner in member:
                carry = self._repeat(inner, task, numbers, carry)
            return carry

        return lax.while_loop(
            lambda carry: (carry[1] > 0) & self.plan.due(member, task, carry[0]), body, carry
        )

    def _step(self, step: Step, task: Task, numbers: list[Any], run: Run) -> Run:
        if isinstance(step, Transition):
            return self.plan.transit(step, task, run)
        assert isinstance(step, Stage)
        request = self.plan.propose(step, task, run)
        columns = request.points
        if step.products:
            columns = jnp.concatenate([columns, request.directions])
        measure = functools.partial(self._measure, step)
        measured = spread(measure, numbers, columns, self.batch_size, self.devices)
        return self.plan.absorb(step, task, run, request, measured)

    def _measure(self, stage: Stage, numbers: list[Any], columns: Array) -> Measured:
        """The functions at points, each of which has its direction below it, if any."""
        points, directions = jnp.split(columns, 2) if stage.products else (columns, None)
        measured = self.model.measure(self.survey, numbers, points, stage.order, stage.objective)
        if directions is None:
            return measured
        product = self.model.products(self.survey, numbers, points, directions)
        return measured._replace(product=product)
