"""The small integers by which a traced state names its steps, searches and starting points."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Code(enum.IntEnum):
    """Only a member's identity has a meaning, and never its order."""

    @property
    def code(self) -> np.int32:
        return np.int32(self)


class Step(Code):
    """What a run does next."""

    SAMPLE = 0
    DESCEND = 1
    DIFFERENCE = 2  # a descent's stencil, where that has a stage of its own
    ADVANCE = 3
    SCAN = 4
    EVOLVE = 5
    ADAPT = 6


class SearchKind(Code):
    """A global search."""

    SAMPLE = 0
    SCAN = 1
    REFINE = 2  # the first adaptation around the best point
    EVOLVE = 3
    RESTART = 4  # further ones, from anywhere and around the best point in turn


class Origin(Code):
    """Where a descent's start came from, which decides its scale and its votes."""

    NONE = 0
    UNIFORM = 1  # this and the next two are samples
    SMALL = 2
    ZOOMED = 3
    POPULATION = 4
    NEARBY = 5  # a population that began near the best point
    LOCAL = 6  # a scan or a refinement
    GIVEN = 7  # x0, or a dip that a probe found
    POLISH = 8  # the best point, once more
    CENTROID = 9  # of the best few minima


SAMPLES = Origin.UNIFORM, Origin.SMALL, Origin.ZOOMED


def is_any(code: Array, *members: Code) -> Array:
    if len(members) == 1:
        return code == members[0].code
    return (np.int32(sum(1 << member for member in members)) >> code) & 1 == 1


def lookup(code: Array, table: Mapping[Any, Code]) -> Array:
    """The table's entry for a code that is among its keys."""
    (_, first), *others = table.items()
    found = jnp.asarray(first.code)
    for key, entry in others:
        found = jnp.where(code == key.code, entry.code, found)
    return found
