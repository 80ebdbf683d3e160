"""The Nelder-Mead simplex method within bounds, one evaluation an update.

The coefficients depend on the number of free variables (Gao and Han, 2012). Trials are clipped
to the box, which lands exactly on bounds but can flatten the simplex against the wrong one. So
when a clipped simplex converges, a small new one and then its mirror image probe its best vertex,
and the search starts again if either finds a better point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.evaluation.record import Evaluation
from jswarm.local.interface import LocalProblem
from jswarm.local.scaled_box import confine, rounding_error

FIRST_EDGE = 0.05  # share of the scale

# What the trial is for.
BUILD, SHRINK, REFLECT, EXPAND, CONTRACT_OUTSIDE, CONTRACT_INSIDE = range(6)


class NelderMeadState(NamedTuple):
    trial: Array
    done: Array
    iterations: Array  # evaluations
    vertices: Array  # (d + 1, d); row i + 1 is unused if variable i is fixed
    values: Array  # (d + 1,)
    pending: Array  # (d + 1,), bool: vertices that a build or a shrink has yet to evaluate
    move: Array  # int32
    reflected: Array  # (d,), the last reflection
    reflected_fun: Array
    was_flat: Array  # whether the values were all equal when this iteration began
    clipped: Array  # whether a bound has bent a trial since the last probe was judged
    fun_to_beat: Array  # while probing, the value that it converged to; otherwise +inf


@dataclass(frozen=True)
class NelderMead:
    """A simplex search that needs no derivatives. `problem.max_iterations` limits evaluations."""

    order = 0
    constrained = False

    def init(self, x: Array, problem: LocalProblem) -> NelderMeadState:
        no, inf = jnp.asarray(False), jnp.full((), jnp.inf, x.dtype)
        return NelderMeadState(
            trial=x,
            done=no,
            iterations=jnp.zeros((), jnp.int32),
            vertices=_simplex_at(x, FIRST_EDGE * problem.scale, problem),
            values=jnp.full(x.size + 1, inf),
            pending=_rows_in_use(problem),
            move=jnp.asarray(BUILD, jnp.int32),
            reflected=x,
            reflected_fun=inf,
            was_flat=no,
            clipped=no,
            fun_to_beat=inf,
        )

    def wants_derivatives(
        self, state: NelderMeadState, problem: LocalProblem, fun: Array, constraints: Array
    ) -> Array:
        return jnp.asarray(False)

    def update(
        self, state: NelderMeadState, problem: LocalProblem, sample: Evaluation
    ) -> NelderMeadState:
        built = state.move == BUILD
        state = _record(state, problem, sample.fun)
        state = _aim(_stop_or_rebuild(state, problem, built), problem)
        evaluations = state.iterations + 1
        return state._replace(
            iterations=jnp.minimum(evaluations, problem.max_iterations),
            done=state.done | (evaluations >= problem.max_iterations) | (sample.fun == -jnp.inf),
        )


def _rows_in_use(problem: LocalProblem) -> Array:
    return jnp.concatenate([jnp.ones(1, bool), problem.lower < problem.upper])


def _simplex_at(
    x: Array, edge: Array, problem: LocalProblem, mirrored: Array | bool = False
) -> Array:
    """`x`, and a step from it along each axis, towards the farther bound unless `mirrored`."""
    edge = jnp.maximum(edge, 16 * jnp.finfo(x.dtype).eps * jnp.abs(x))
    upwards = (problem.upper - x >= x - problem.lower) ^ mirrored
    ends = confine(jnp.where(upwards, x + edge, x - edge), problem)
    return jnp.where(jnp.eye(x.size + 1, x.size, -1, dtype=bool), ends[None, :], x[None, :])


def _row(vertices: Array, chosen: Array) -> Array:
    return jnp.sum(jnp.where(chosen[:, None], vertices, 0), axis=0)


def _first(mask: Array) -> Array:
    rows = jnp.arange(mask.size)
    return rows == jnp.min(jnp.where(mask, rows, mask.size))


def _lowest(values: Array, among: Array) -> tuple[Array, Array]:
    """The least of some values, and a mask of one row that has it."""
    least = jnp.min(jnp.where(among, values, jnp.inf))
    return least, _first(among & (values == least))


def _extremes(values: Array, used: Array) -> tuple[Array, Array]:
    """Masks of the best and the worst vertex, which differ even if all values are equal."""
    _, best = _lowest(values, used)
    return best, _lowest(-values, used & ~best)[1]


def _dimension(problem: LocalProblem) -> Array:
    """The free variables; at least 2, where the adaptive coefficients are the classical ones."""
    return jnp.maximum(jnp.sum(problem.lower < problem.upper, dtype=problem.scale.dtype), 2)


def _record(state: NelderMeadState, problem: LocalProblem, fun: Array) -> NelderMeadState:
    """Put the trial in the simplex if it earns a place, and choose the next move.

    The rules are those of Lagarias, Reeds, Wright and Wright (1998), section 2.1.
    """
    used, move, values = _rows_in_use(problem), state.move, state.values
    best, worst = _extremes(values, used)
    best_fun = jnp.min(values)
    worst_fun = jnp.max(jnp.where(used, values, -jnp.inf))
    next_worst_fun = jnp.max(jnp.where(used & ~worst, values, -jnp.inf))

    filling = (move == BUILD) | (move == SHRINK)
    expand = (move == REFLECT) & (fun < best_fun)
    contract = (move == REFLECT) & (fun >= next_worst_fun)
    shrink = ((move == CONTRACT_OUTSIDE) & (fun > state.reflected_fun)) | (
        (move == CONTRACT_INSIDE) & (fun >= worst_fun)
    )
    fall_back = (move == EXPAND) & (fun >= state.reflected_fun)
    row = jnp.where(filling, _first(state.pending), worst & ~(expand | contract | shrink))
    point = jnp.where(fall_back, state.reflected, state.trial)
    pending = jnp.where(shrink, used & ~best, state.pending & ~row)

    vertices = jnp.where(row[:, None], point[None, :], state.vertices)
    pull = (_row(vertices, best)[None, :] - vertices) / _dimension(problem)
    contraction = jnp.where(fun < worst_fun, CONTRACT_OUTSIDE, CONTRACT_INSIDE)
    following = jnp.where(expand, EXPAND, jnp.where(contract, contraction, REFLECT))
    following = jnp.where(jnp.any(pending), jnp.where(shrink, SHRINK, move), following)
    return state._replace(
        vertices=jnp.where(shrink, vertices + pull, vertices),
        values=jnp.where(row, jnp.where(fall_back, state.reflected_fun, fun), values),
        pending=pending,
        move=following.astype(jnp.int32),
        reflected=jnp.where(move == REFLECT, state.trial, state.reflected),
        reflected_fun=jnp.where(move == REFLECT, fun, state.reflected_fun),
    )


def _stop_or_rebuild(
    state: NelderMeadState, problem: LocalProblem, built: Array
) -> NelderMeadState:
    """Between iterations, test for convergence."""
    used, between = _rows_in_use(problem), state.move == REFLECT
    eps = jnp.finfo(state.trial.dtype).eps
    best_fun, best = _lowest(state.values, used)
    x = _row(state.vertices, best)
    extent = jnp.max(jnp.where(used[:, None], jnp.abs(state.vertices - x[None, :]), 0), axis=0)
    # A shrink by 1 / n cannot move a vertex that is within n roundings of the best.
    rounding = _dimension(problem) * eps * jnp.abs(x)
    small = jnp.all(extent <= jnp.maximum(problem.tolerance * problem.scale, rounding))
    # Equal values may straddle the minimum, so they count only if an iteration changes nothing.
    flat = jnp.all(~used | (state.values <= best_fun + rounding_error(best_fun)))
    converged = between & ~built & (small | (flat & state.was_flat))
    probed = between & built & (state.fun_to_beat < jnp.inf)
    futile = probed & (best_fun >= state.fun_to_beat)
    # A variable on a bound has no other side to try.
    inside = jnp.concatenate([jnp.zeros(1, bool), (problem.lower < x) & (x < problem.upper)])
    mirrored = futile & state.clipped & jnp.any(inside)

    probe = mirrored | (converged & state.clipped & (best_fun < jnp.inf))
    # Growing the probe by expansions would take far longer than starting again.
    rebuild = probe | (probed & ~futile)
    share = jnp.where(probe, jnp.sqrt(jnp.maximum(problem.tolerance, eps)), 1)
    edge = FIRST_EDGE * share * problem.scale
    first = jnp.arange(used.size) == 0
    return state._replace(
        done=((converged | futile) & ~rebuild) | ~jnp.any(used & ~first),
        vertices=jnp.where(rebuild, _simplex_at(x, edge, problem, mirrored), state.vertices),
        values=jnp.where(rebuild, jnp.where(first, best_fun, jnp.inf), state.values),
        pending=jnp.where(rebuild, jnp.where(mirrored, inside, used & ~first), state.pending),
        move=jnp.where(rebuild, BUILD, state.move),
        was_flat=jnp.where(between, flat, state.was_flat),
        clipped=state.clipped & ~probed,
        fun_to_beat=jnp.where(
            probe,
            best_fun - rounding_error(best_fun),
            jnp.where(probed, jnp.inf, state.fun_to_beat),
        ),
    )


def _aim(state: NelderMeadState, problem: LocalProblem) -> NelderMeadState:
    """Set the trial for the next move."""
    used, move, n = _rows_in_use(problem), state.move, _dimension(problem)
    _, worst = _extremes(state.values, used)
    worst_x = _row(state.vertices, worst)
    # Averaging differences keeps the precision of a small simplex far from the origin.
    offsets = state.vertices - worst_x[None, :]
    to_centroid = _row(offsets, used) / jnp.maximum(jnp.sum(used, dtype=n.dtype) - 1, 1)
    contraction = 0.75 - 0.5 / n
    beyond = jnp.where(move == CONTRACT_OUTSIDE, contraction, -contraction)
    beyond = jnp.where(move == REFLECT, 1, jnp.where(move == EXPAND, 1 + 2 / n, beyond))
    wanted = jnp.where(
        jnp.any(state.pending),
        _row(state.vertices, _first(state.pending)),
        worst_x + (1 + beyond) * to_centroid,
    )
    trial = confine(jnp.where(jnp.isnan(wanted), state.trial, wanted), problem)
    return state._replace(trial=trial, clipped=state.clipped | jnp.any(trial != wanted))
