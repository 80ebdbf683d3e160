"""Everything that the default method carries from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.sampling_box import SamplingBox
from jswarm.local.staggered import LaneState
from jswarm.methods.auto.cmaes import CMAState
from jswarm.methods.auto.consensus import Consensus
from jswarm.methods.auto.descents.state import Minima
from jswarm.methods.auto.lshade import Population
from jswarm.methods.auto.schedule import Schedule


class Waiting(NamedTuple):
    point: Ranked
    origin: Array


class LaneSamples(NamedTuple):
    """Each lane's sample for its next descent."""

    best: Ranked  # (lanes,)
    missing: Array  # the points still to draw
    number: Array  # among all samples, which decides its origin
    origin: Array


class Explorers(NamedTuple):
    scanned: Array  # points, in this pass
    population: Population
    strategy: CMAState


class State(NamedTuple):
    step: Array  # the next `Step`
    schedule: Schedule
    ended: Array  # whether the schedule's search has
    sampling_box: SamplingBox  # of the global search
    batches: Array  # of samples and global searches so far; it keys the random numbers
    iterations: Array
    searches: Array  # completed
    particles: Array  # (d, n), the latest batch
    placed: Array  # (n,), the particles that the user has put there, yet to be evaluated
    any_placed: Array
    typical_violations: Array  # (m,)
    samples: LaneSamples
    found: Ranked  # the best point of the global search
    waiting: Waiting  # for the next free lane
    origins: Array  # (lanes,), NONE for a free one
    lanes: LaneState
    earlier: Array  # (lanes,), each one's best value when its pace was last judged
    consensus: Consensus
    minima: Minima
    support: Array  # the agreement, or 0 while a descent or the probe may yet overturn it
    probing: Array  # whether only the probe stands between the run and its end
    explorers: Explorers


def either(condition: Array, chosen: State, otherwise: State) -> State:
    """Like `ranking.choose`, but leaves that both share pass through, and so cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
