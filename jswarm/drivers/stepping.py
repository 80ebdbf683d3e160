"""Running a method a step at a time from Python, compiled apart from the objective."""

import abc
from collections.abc import Iterator

import numpy as np
from jax.stages import Lowered

from jswarm.algorithm.steps import Stage
from jswarm.drivers.driver import LoopStatus
from jswarm.drivers.kernels import Query
from jswarm.drivers.packing import Packed
from jswarm.drivers.runner import Runner, Snapshot
from jswarm.runtime.compiling import types_of


class SteppedRunner(Runner):
    # The request that belongs to a state and a step, if it has been worked out.
    _proposed: tuple[Packed, int, Query] | None = None

    @abc.abstractmethod
    def _found_types(self, stage: Stage, query: Query) -> tuple[Packed, Lowered | None]:
        """The types of what evaluating a query gives, and the program that does so, if any."""

    def _query(self) -> Query:
        held, index = self.now.held, self.now.loop_status.next_step
        proposed = self._proposed
        if proposed is None or proposed[0] is not held or proposed[1] != index:
            with self.precision():
                query = self.kernels.steps[index].propose(self._problem, held)
            self._proposed = proposed = held, index, query
        return proposed[2]

    def _after_step(self, found: Packed | None) -> tuple[Snapshot, Query | None, int]:
        """Where the next step leads, the same step's request from there, and `nfev`."""
        held, index = self.now.held, self.now.loop_status.next_step
        request = None if found is None else self._query().request
        complete = self.kernels.steps[index].complete
        changed, status, query = complete(self._problem, held, request, found)
        *status, nfev = np.asarray(status).tolist()
        return Snapshot(held.updated(changed), LoopStatus(*status)), query, nfev

    def _take_step(self, found: Packed | None) -> int:
        index = self.now.loop_status.next_step
        snapshot, query, nfev = self._after_step(found)
        self._proposed = query and (snapshot.held, index, query)
        self._arrive(snapshot)
        return nfev

    def _step_programs(self, problem: Packed, run: Packed, phases: range) -> Iterator[Lowered]:
        """The programs of some phases. The later steps come first, as they are the larger."""
        for index, kernels in reversed(self.kernels.steps.items()):
            stage, request, found = self.driver.steps[index], None, None
            if self.driver.phase_of_step[index] not in phases:
                continue
            if isinstance(stage, Stage):
                proposing = kernels.propose.lower(problem, run)
                yield proposing
                query = types_of(proposing)
                request, (found, evaluating) = query.request, self._found_types(stage, query)
                yield from [evaluating] if evaluating else []
            yield kernels.complete.lower(problem, run, request, found)
