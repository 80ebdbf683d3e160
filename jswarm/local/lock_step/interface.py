"""What a minimizer in lock step implements. Every array has a lane along its last axis."""

from typing import Any, NamedTuple, Protocol

from jswarm.core.constraints import Limits
from jswarm.evaluation.objective import Slopes
from jswarm.runtime.batches import Batch


class Linear(NamedTuple):
    """The variables of a fit that can be solved for. Each array is (d, lanes)."""

    mask: Batch
    # A phase turns the term of its partner, an amplitude, by so many radians for each unit.
    rate: Batch  # or 0 for any other variable
    partner: Batch  # of a phase and of its amplitude, or else the variable itself


class Goal(NamedTuple):
    """What stays the same during a descent."""

    lower: Batch  # (d,), infinite for a variable that wraps
    upper: Batch
    span: Batch  # (d,), a positive, finite, typical range of each variable
    rival: Batch  # the best minimum so far, or +inf. A descent above it needs less accuracy
    floor: Batch  # a gain that is too small to matter, even where the value tends to 0
    linear: Linear | None  # (d,), the variables in which the residuals are jointly linear
    limits: Limits | None  # of the constraints


class Verdict(NamedTuple):
    """How a descent stands after a step."""

    trial: Batch  # (d,), finite and within the goal's bounds
    done: Batch
    gain: Batch  # by which the value is expected to fall still, or +inf if that is not known


class Stepper(Protocol):
    """A frozen, hashable dataclass of pure functions."""

    @property
    def order(self) -> int:
        """The highest derivative used."""

    def init(self, x: Batch, scale: Batch, goal: Goal) -> Any:
        """The state before a first trial at `x`. `scale` is the length of a long first step."""

    def update(self, state: Any, goal: Goal, trial: Batch, found: Slopes) -> tuple[Any, Verdict]:
        """The state after a trial, whose value is +inf if it failed."""
