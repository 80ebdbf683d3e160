"""A sweep's inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.algorithm import random
from jswarm.core.problem import ProblemData
from jswarm.runtime.arrays import EitherArray
from jswarm.tracing.program import Data


class SweptLeaves(NamedTuple):
    """What is static about a sweep's problems."""

    swept: tuple[int, ...]  # positions among the leaves of (problem, dynamic_args)
    own_seeds: bool  # whether the user gave a seed for each

    def problem(
        self, shared: object, index: Any, row: Sequence[EitherArray]
    ) -> tuple[ProblemData, Data]:
        """One problem's data, and the `dynamic_args` of its functions."""
        leaves, structure = jax.tree.flatten(shared)
        for position, value in zip(self.swept, row, strict=True):
            leaves[position] = value
        problem, dynamic_args = jax.tree.unflatten(structure, leaves)
        key = problem.key if self.own_seeds else random.fold(problem.key, index)
        return problem._replace(key=key), dynamic_args


class Problems(NamedTuple):
    size: int
    swept: SweptLeaves
    shared: tuple[ProblemData, Data]  # with a stand-in for each swept leaf
    rows: list[EitherArray]  # for each swept leaf, an array with a row for each problem

    def take(self, index: int | np.ndarray) -> list[EitherArray]:
        return [rows[index] for rows in self.rows]

    def one(self, index: int) -> tuple[ProblemData, Data]:
        return self.swept.problem(self.shared, np.int32(index), self.take(index))
