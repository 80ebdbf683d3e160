"""The start and the iterations of the manuals' section 11, without the local searches."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.algorithm import random, ranking
from jswarm.algorithm.ranking import Ranked
from jswarm.algorithm.request import Request
from jswarm.core.problem import ProblemData
from jswarm.core.status import Status, first_of
from jswarm.evaluation.record import Evaluation
from jswarm.methods.swarm import flight, islands, memory
from jswarm.methods.swarm.state import Counters, Memory, Phase, Settings, State, Stream, Structure
from jswarm.runtime import arrays


def initial_state(structure: Structure, problem: ProblemData[Settings]) -> State:
    key = random.fold(problem.key, 0)
    n, dtype = structure.particles, structure.spec.dtype
    memories = problem.options.warm_start or Memory(
        flight.scatter(problem, key, Stream.MEMORY, n),
        jnp.full(n, jnp.inf, dtype),
        jnp.full((structure.spec.n_constraints, n), jnp.inf, dtype),
    )
    scales = memory.unit_scales(structure, problem)
    zero, no = jnp.int32(0), jnp.asarray(False)
    return State(
        phase=jnp.int32(Phase.STARTING),
        flock=flight.launch(structure, problem, key),
        memory=memories,
        leaders=ranking.unranked(
            jnp.tile(_centre(problem), structure.islands), structure.constrained
        ),
        first_scales=scales,
        scales=scales,
        counters=Counters(zero, no, zero, zero, zero, zero),
        spread=jnp.asarray(jnp.inf, dtype),
        repelling=no,
    )


def ask_start(structure: Structure, problem: ProblemData[Settings], state: State) -> Request:
    """The user's points, the centre of the box, and the first memories."""
    memories = state.memory.x
    if structure.warm:
        # Their values are taken on trust, but a result must be a point that was evaluated.
        scales = _first_scales(structure, problem, state, state.memory, state.memory.fun[0])
        ranked = memory.rank_memories(structure, problem, scales, state.memory)
        memories = ranking.take(memories, ranking.best_index(ranked))[:, None]
    points = jnp.concatenate([problem.starts, _centre(problem), memories], axis=1)
    return Request(points, np.ones(points.shape[1], bool))


def tell_start(
    structure: Structure,
    problem: ProblemData[Settings],
    state: State,
    points: Array,
    values: Evaluation,
) -> State:
    given = structure.spec.n_starts
    memories = state.memory
    if not structure.warm:
        memories = memory.as_memory(points, values, slice(given + 1, None))
    best_fun = memories.fun[0] if structure.warm else values.fun[: given + 1].min()
    scales = _first_scales(structure, problem, state, memories, best_fun)
    if given and not structure.warm:
        # The user's points are also the memories of the first particles.
        own = memory.as_memory(points, values, slice(min(given, structure.particles)))
        memories = jax.tree.map(lambda a, b: a.at[..., : b.shape[-1]].set(b), memories, own)

    ranked = memory.rank(structure, problem, scales, points, values)
    known_to_all = jax.tree.map(lambda leaf: leaf[..., : given + 1], ranked)
    leaders = islands.offer(state.leaders, islands.overall(known_to_all))
    remembered = memory.rank_memories(structure, problem, scales, memories)
    leaders = ranking.better_of(islands.best_of_each(structure, remembered), leaders)
    return state._replace(
        phase=jnp.int32(Phase.FLYING),
        memory=memories,
        leaders=leaders,
        first_scales=scales,
        scales=scales,
    )


def ask(structure: Structure, problem: ProblemData[Settings], state: State) -> Request:
    points, outside = state.flock.positions, state.flock.outside
    if structure.subswarms:
        extra = islands.subswarms(structure, problem, iteration_key(problem, state), state.leaders)
        points = jnp.concatenate([points, extra], axis=1)
    if outside is None:
        return Request(points, np.ones(points.shape[1], bool), memo=np.int32(points.shape[1]))
    mask = ~jnp.pad(outside, (0, points.shape[1] - len(outside)))
    return Request(points, mask, memo=arrays.count(mask))


def absorb(
    structure: Structure,
    problem: ProblemData[Settings],
    state: State,
    request: Request,
    values: Evaluation,
    room: Array,
) -> State:
    """Update the memories, the leaders and the counters from an iteration's values."""
    settings = problem.options
    seen = memory.as_memory(request.points, values, slice(structure.particles))
    memories = memory.remember(structure, problem, state.scales, state.flock, state.memory, seen)
    ranked = memory.rank(structure, problem, state.first_scales, request.points, values)
    leaders = ranking.better_of(islands.best_of_each(structure, ranked), state.leaders)
    counters = state.counters._replace(
        static=state.counters.static + 1,
        cut_short=room < request.memo,
    )
    state = adopt(problem, state._replace(memory=memories, counters=counters), leaders)
    if structure.adaptive and structure.constrained:
        best_fun = islands.overall(leaders).fun
        state = state._replace(
            scales=memory.adapt_scales(problem, memories, best_fun, state.scales)
        )
    if structure.repels:
        # The manuals' r_i <= I_s <= r_i + r_f, in a form that cannot overflow.
        elapsed = state.counters.static - settings.repulsion_start
        in_window = (elapsed >= 0) & (elapsed <= settings.repulsion_length)
        enough = state.counters.converged >= settings.repulsion_particles
        state = state._replace(repelling=in_window & enough)
    return state


def improves(problem: ProblemData[Settings], new: Ranked, old: Ranked) -> Array:
    """Whether `new` is better than `old` by more than the objective's precision."""
    margin = problem.options.function_precision * (1 + jnp.abs(new.fun))
    return ranking.precedes(new._replace(fun=new.fun + margin), old)


def adopt(problem: ProblemData[Settings], state: State, leaders: Ranked) -> State:
    """Take new leaders; a better best point restarts the counts that belong to the old one."""
    improved = improves(problem, islands.overall(leaders), islands.overall(state.leaders))
    counters, near = state.counters, state.flock.near
    return state._replace(
        leaders=leaders,
        counters=counters._replace(
            static=jnp.where(improved, 0, counters.static),
            converged=jnp.where(improved, 0, counters.converged),
            improvements=counters.improvements + improved,
        ),
        flock=state.flock._replace(near=None if near is None else near & ~improved),
        repelling=state.repelling & ~improved,
    )


def advance(structure: Structure, problem: ProblemData[Settings], state: State) -> State:
    """Move the particles, which completes the iteration."""
    settings = problem.options
    counters, social, static = state.counters, settings.social, state.counters.static
    if structure.repels:
        social = jnp.where(state.repelling, -social, social)
        over = static - settings.repulsion_start == settings.repulsion_length
        static = jnp.where(state.repelling & over, 0, static)
    leaders = islands.merge(structure, problem, state.leaders, counters.moves + 1)
    move = flight.move(
        structure,
        problem,
        iteration_key(problem, state),
        state.flock,
        state.memory.x,
        islands.followed(structure, leaders),
        social,
        settings.max_resets - counters.resets,
    )
    return state._replace(
        phase=jnp.int32(Phase.FLYING),
        flock=move.flock,
        leaders=leaders,
        spread=move.spread,
        counters=counters._replace(
            moves=counters.moves + 1,
            static=static,
            converged=counters.converged + move.arrivals,
            resets=counters.resets + move.resets,
        ),
    )


def stop(problem: ProblemData[Settings], state: State) -> Array:
    """The first of the manuals' finalization criteria that holds."""
    settings = problem.options
    counters = state.counters
    stagnant = (counters.static >= settings.max_static_iterations) & (
        counters.converged >= settings.static_particles
    )
    unfinished = (state.phase == Phase.SEARCH_DUE) | (state.phase == Phase.INTERIOR)
    return first_of(
        (unfinished, Status.RUNNING),
        (state.spread < settings.spread_tolerance, Status.SMALL_SPREAD),
        (counters.converged >= settings.max_converged, Status.CONVERGED),
        (stagnant, Status.NO_IMPROVEMENT),
        (counters.moves >= settings.max_iterations, Status.MAX_ITERATIONS),
    )


def iteration_key(problem: ProblemData[Settings], state: State) -> Array:
    return random.fold(problem.key, state.counters.moves + 1)


def _centre(problem: ProblemData[Settings]) -> Array:
    return ((problem.lower + problem.upper) / 2)[:, None]


def _first_scales(
    structure: Structure,
    problem: ProblemData[Settings],
    state: State,
    memories: Memory,
    best_fun: Array,
) -> memory.Scales:
    if not structure.constrained:
        return state.scales
    return memory.measure_scales(problem, memories, best_fun, state.scales)
