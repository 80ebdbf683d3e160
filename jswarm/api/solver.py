"""Ask and tell, for users who own the loop."""

import contextlib
import dataclasses
import os
from typing import Any

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jswarm.algorithm.method import Method
from jswarm.api.endings import with_objects
from jswarm.assembly.arguments import DEFAULT_METHOD, Arguments
from jswarm.assembly.checkpoints import resumed, run_checkpoint
from jswarm.assembly.modes import evaluator_for
from jswarm.assembly.problem import assemble_hosted
from jswarm.core import checks
from jswarm.core.result import Result
from jswarm.core.status import Status
from jswarm.drivers.descents.runner import host_runner
from jswarm.drivers.supervisor import conclude, observe
from jswarm.evaluation import hessians
from jswarm.evaluation.functions import BadReturnError, checked_array, flat_derivative
from jswarm.evaluation.host import put_residuals, put_rows
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.sweeps.rows import refuse_each
from jswarm.workers.dispatch import Dispatcher, PendingRows


def _told(*_: object) -> None:
    raise AssertionError("a told derivative is never called")


class Solver:
    """A run by reverse communication: `ask` for points, and `tell` their values.

    Use it when jswarm cannot call the objective itself, as when the values come from an experiment
    or a job queue.

    It gives the result of `minimize(..., host=True)` for the same seed, and takes the arguments
    of `minimize` that do not concern calling the objective, with these differences.

    Args:
        constraints: Those with a function are evaluated here, with `args`. The values of those
            made as `Constraint(None, lower, upper)` are told; their limits give their size.
        maximize: Look for the maximum.
        jac: True if `tell` will get gradients when `wants` names them. Otherwise a method that
            needs them asks for the points of finite differences.
        hess: Likewise for Hessians.
        hessp: Likewise for the Hessians' products with `directions`.
        residuals: For a sum of squares, the number of residuals that `tell` gets for each point, in
            place of `fun`. The search then uses them, as for a `LeastSquares`.

    >>> solver = jswarm.Solver([(-50, 50)] * 2, seed=0)
    >>> while not solver.done:
    ...     points = solver.ask()
    ...     solver.tell(((points - 20) ** 2).sum(axis=1))
    >>> solver.result().x.round().tolist()
    [20.0, 20.0]
    """

    def __init__(
        self,
        bounds: object,
        *,
        args: object = (),
        constraints: object = (),
        method: str | Method = DEFAULT_METHOD,
        x0: object = None,
        integrality: object = None,
        seed: object = None,
        max_evals: int | None = None,
        target: float | None = None,
        dtype: DTypeLike | None = None,
        maximize: bool = False,
        jac: bool = False,
        hess: bool = False,
        hessp: bool = False,
        residuals: int | None = None,
        noisy: bool = False,
        history: bool | str = False,
        checkpoint: str | os.PathLike | None = None,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        for name in ("maximize", "jac", "hess", "hessp"):
            checks.flag(name, options.pop(name))
        self._residuals = (
            0 if options.pop("residuals") is None else checks.size("residuals", residuals, 1)
        )
        if self._residuals and maximize:
            raise ValueError("residuals are for minimizing their squares; leave out maximize")
        arguments = Arguments(
            fun=None,
            sign=-1 if maximize else 1,
            jac=_told if jac else None,
            hess=_told if hess else None,
            hessp=_told if hessp else None,
            **options,
        )
        refuse_each(arguments)
        file = arguments.checkpoint and CheckpointFile(arguments.checkpoint, "run", yields=True)
        try:
            self._begin(resumed(dataclasses.replace(arguments, host=True), file), file)
        except BaseException:
            if file:
                file.close()
            raise
        if file and self.done:
            file.close()

    def _begin(self, arguments: Arguments, file: CheckpointFile | None) -> None:
        evaluator = evaluator_for(arguments, may_be_told=True)
        assembled = assemble_hosted(
            arguments, evaluator, may_be_told=True, told_residuals=self._residuals
        )
        functions = assembled.functions
        self._checkpoint = (
            run_checkpoint(file, arguments, assembled.driver, assembled) if file else None
        )
        self._dispatcher = Dispatcher(functions)
        self._functions = functions
        self._runner = host_runner(
            assembled.driver,
            assembled.problem,
            functions,
            self._dispatcher,
            resumable=self._checkpoint is not None,
        )
        self._runner.monitor = arguments.method._monitor()
        self._halt = Status.RUNNING
        self._told_columns = [
            column
            for function, columns in zip(
                functions.functions.constraints, functions.columns, strict=True
            )
            if function.fun is None
            for column in range(columns.start, columns.stop)
        ]
        self._asked = False
        self._column = 0  # of a dense Hessian that is told as products, one a turn
        self._saved_result = self._checkpoint.attach(self._runner) if self._checkpoint else None
        self._job = None if self._saved_result else self._next_job()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._job is None

    @property
    def wants(self) -> tuple[str, ...]:
        """The arguments that the next `tell` needs, by name."""
        return self._wants(self._job) if self._job else ()

    @property
    def directions(self) -> Any:
        """While `wants` names "hessp": for each point, the vector to multiply its Hessian by."""
        if self._job is None or "hessp" not in self.wants:
            raise RuntimeError("directions has a value only while wants names 'hessp'")
        table, layout = self._job.table, self._runner.driver.spec.layout
        if table.product is not None:
            return layout.plain.unflatten(table.directions[self._job.waiting()])
        unit = np.zeros_like(table.points[self._job.waiting()])
        unit[:, self._column] = 1
        return layout.plain.unflatten(unit)

    def ask(self) -> Any:
        """The next points, shaped like x with a leading axis, whose length varies."""
        if self._job is None:
            raise RuntimeError(
                "ask() was called after the run ended; test done, then call result()"
            )
        if self._asked:
            raise RuntimeError("ask() was called twice; tell() the values of its points first")
        self._asked = True
        return self._functions.layout.unflatten(self._job.table.points[self._job.waiting()])

    def tell(
        self,
        fun: object = None,
        constraints: object = None,
        *,
        residuals: ArrayLike | None = None,
        jac: object = None,
        hess: object = None,
        hessp: object = None,
    ) -> None:
        """Give a row for each point of the last `ask`. NaN marks a failed evaluation.

        The shapes are (n,) for `fun`, (n, m) for the told `constraints`, (n, d) for `jac` and
        `hessp`, and (n, d, d) for `hess`. With `residuals`, of shape (n, r), `jac` is their
        (n, r, d) Jacobian. What `wants` does not name may be left out. After an error the solver is
        unchanged, so the call can be made again.
        """
        if self._job is None or not self._asked:
            raise RuntimeError("tell() was called with no points outstanding; call ask() first")
        if self._checkpoint:
            self._checkpoint.file.require_held()
        job, rows = self._job, self._job.waiting()
        table = job.table.rows(rows)
        given = {
            "fun": fun,
            "residuals": residuals,
            "constraints": constraints,
            "jac": jac,
            "hess": hess,
            "hessp": hessp,
        }
        for name, value in given.items():
            if value is None and name in self.wants:
                raise TypeError(f"tell() needs {name} for these points; see wants")
            if value is not None and name not in self._accepts():
                how = "a Constraint(None, ...)" if name == "constraints" else f"{name}=True"
                how = {"fun": "it, as it takes residuals", "residuals": "their number"}.get(
                    name, how
                )
                raise TypeError(f"tell() got {name}, but the Solver was made without {how}")
        layout, n = self._runner.driver.spec.layout, len(rows)
        if "fun" in self.wants:
            table.fun[:] = _shaped("fun", fun, (n,))
        if "constraints" in self.wants:
            wanted = (n, len(self._told_columns))
            table.constraints[:, self._told_columns] = _shaped("constraints", constraints, wanted)
        if "residuals" in self.wants:
            told, jacobian = _shaped("residuals", residuals, (n, self._residuals)), None
            if "jac" in self.wants:
                jacobian = flat_derivative("tell()'s jac", layout, jac, told.shape)
            put_residuals(table, slice(None), told, jacobian)
        elif "jac" in self.wants:
            table.gradient[:] = flat_derivative("tell()'s jac", layout, jac, (n,))
        if "hess" in self.wants:
            matrices = _shaped("hess", hess, (n, layout.size, layout.size))
            if table.hessian is not None:
                table.hessian[:] = matrices
            if table.product is not None:
                table.product[:] = hessians.times(matrices, table.directions)
        if "hessp" in self.wants:
            products = flat_derivative("tell()'s hessp", layout, hessp, (n,))
            if table.product is not None:
                table.product[:] = products
            else:
                table.hessian[:, self._column] = products
                self._column = (self._column + 1) % layout.size
        self._asked = False
        if self._column:
            put_rows(job.table, rows, table)
            return
        self._functions.fill(table, np.arange(n), objective=False)
        job.accept(rows, table)
        self._job = self._next_job()
        if self._job is None:
            with self._checkpoint.file if self._checkpoint else contextlib.nullcontext():
                conclude(self._runner, self._halt, self._checkpoint)
        elif self._checkpoint:
            self._checkpoint.save_if_due(self._runner)

    def result(self) -> Result:
        """The result so far. Its status is RUNNING until `done`."""
        result = self._saved_result or self._runner.result(self._halt)
        return with_objects(self._functions.layout, result)

    def _accepts(self) -> set[str]:
        exact = self._runner.driver.spec.exact
        offered = {
            "constraints": self._told_columns,
            "jac": exact.gradient,
            "hess": exact.hessian and not exact.products,
            "hessp": exact.products,
        }
        return {"residuals" if self._residuals else "fun"} | {
            name for name, accepted in offered.items() if accepted
        }

    def _wants(self, job: PendingRows) -> tuple[str, ...]:
        if self._column:
            return ("hessp",)
        table, second = job.table, "hessp" if self._runner.driver.spec.exact.products else "hess"
        needs = {
            "residuals" if self._residuals else "fun": job.objective,
            "constraints": self._told_columns and (job.objective or table.product is None),
            "jac": table.gradient is not None,
            second: table.hessian is not None or table.product is not None,
        }
        return tuple(name for name, needed in needs.items() if needed)

    def _next_job(self) -> PendingRows | None:
        """Run the steps that need nothing from the user."""
        runner = self._runner
        while not runner.finished and self._halt == Status.RUNNING:
            step, job = runner.next_step, runner.open()
            if job is not None and len(job.waiting()):
                if self._wants(job):
                    return job
                self._dispatcher.finish(job)
            runner.complete()
            self._halt = observe(runner, step)
        return None


def _shaped(name: str, value: object, wanted: tuple[int, ...]) -> np.ndarray:
    try:
        array = checked_array(name, value)
    except BadReturnError:
        raise TypeError(f"tell() got {name}={value!r}; it must hold real numbers") from None
    if [n for n in array.shape if n != 1] != [n for n in wanted if n != 1]:
        raise ValueError(
            f"tell() got {name} of shape {array.shape}; the {wanted[0]} points asked for need "
            f"{wanted}"
        )
    return array.reshape(wanted)
