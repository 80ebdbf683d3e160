"""The swarm against a plain loop written from the manual's pseudo-code, on the same numbers."""

import numpy as np
import pytest

import jswarm
from jswarm.algorithm import random
from jswarm.methods.swarm.state import Stream
from tests.support import BOX, Logged, ripples, slow

N, SEED, ITERATIONS, DTOL, REPEL_FROM, REPEL_FOR = 20, 3, 45, 0.03, 4, 2
LOWER, UPPER = np.array(BOX).T
WIDTH = UPPER - LOWER
# Not the default of 0.25, whose multiples land exactly on walls, where rounding would decide.
CAP = 0.23
V_MAX = CAP * WIDTH


def constraints(x):
    return np.array([x[0] + x[1], x[0] ** 2])


def violations(x):
    c = constraints(x)
    return np.abs(np.minimum(c - [-np.inf, 1], 0) + np.maximum(c - [2, 16], 0))


def draws(iteration):
    """Each stream's numbers, a row for each particle."""
    key = random.fold(random.seed_key(SEED), iteration)
    found = {stream: np.array(random.uniform(key, stream, (2, N), float)).T for stream in Stream}
    found[Stream.ATTRACTION] = np.array(random.uniform_pair(key, 0, (2, N), float)).T
    return found


def outside(x):
    return np.any((x < LOWER) | (x > UPPER))


def manual_swarm(fun, boundary):
    def towards(goal, x):
        wraps = np.round((goal - x) / WIDTH) if boundary == "hyperspherical" else 0
        return goal - x - wraps * WIDTH

    def norm(e):
        return np.mean(e / scale)

    def rank(f, e):
        return (norm(e) if norm(e) > 1e-4 else 0, f)

    first = draws(0)
    x, memory = LOWER + WIDTH * first[Stream.POSITION], LOWER + WIDTH * first[Stream.MEMORY]
    v, w, just_placed = np.zeros((N, 2)), np.ones(N), np.ones(N, bool)
    start = [
        (point, fun(point), violations(point)) for point in [(LOWER + UPPER) / 2, *memory.copy()]
    ]
    memory_f, memory_e = [f for _, f, _ in start[1:]], [e for _, _, e in start[1:]]
    scale, f_scale = np.max(memory_e, axis=0), max(abs(f) for _, f, _ in start)
    best = min(start, key=lambda entry: rank(*entry[1:]))
    static = converged = improvements = resets = 0

    for iteration in range(1, ITERATIONS + 1):
        before = best
        for j in range(N):
            if boundary == "floating" and outside(x[j]):
                continue
            f, e = fun(x[j].copy()), violations(x[j])
            penalised = f / f_scale + norm(e) / w[j]
            remembered = memory_f[j] / f_scale + norm(memory_e[j]) / w[j]
            if penalised < remembered or norm(memory_e[j]) - norm(e) > 0.01:
                memory[j], memory_f[j], memory_e[j] = x[j], f, e
            if rank(f, e) < rank(*best[1:]):
                best = x[j].copy(), f, e
        if best is before:
            static += 1
        else:
            static, converged, improvements = 0, 0, improvements + 1
        c_global = -2 if REPEL_FROM <= static <= REPEL_FROM + REPEL_FOR else 2
        if static == REPEL_FROM + REPEL_FOR:
            static = 0

        numbers = draws(iteration)
        for j in range(N):
            if just_placed[j]:
                v[j], just_placed[j] = V_MAX * (2 * numbers[Stream.VELOCITY][j] - 1), False
            d1, d2 = numbers[Stream.ATTRACTION][j].T
            pull = 2 * d1 * towards(memory[j], x[j]) + c_global * d2 * towards(best[0], x[j])
            v[j] = np.clip(w[j] * v[j] + pull, -V_MAX, V_MAX)
            x[j] += v[j]
            w[j] = max(0.99 * w[j], 0.1)
            arrived = np.linalg.norm(towards(best[0], x[j]) / WIDTH) < DTOL
            if arrived or (boundary == "reset" and outside(x[j])):
                x[j], w[j], just_placed[j] = LOWER + WIDTH * numbers[Stream.POSITION][j], 1, True
            if arrived:
                memory_f[j], converged, resets = np.inf, converged + 1, resets + 1
            if boundary == "fixed":
                v[j][(x[j] < LOWER) | (x[j] > UPPER)] = 0
                x[j] = np.clip(x[j], LOWER, UPPER)
            if boundary == "hyperspherical":
                x[j] = LOWER + (x[j] - LOWER) % WIDTH
    return x, w, best, (static, converged, improvements, resets)


@pytest.mark.parametrize(
    "boundary", ["floating", *map(slow, ("fixed", "reset", "hyperspherical", "ignore"))]
)
def test_every_point_and_counter_follows_the_pseudo_code(boundary):
    expected, seen = Logged(ripples), Logged(ripples)
    x, w, best, counters = manual_swarm(expected, boundary)
    method = jswarm.Swarm(
        boundary=boundary,
        max_iterations=ITERATIONS,
        max_velocity=CAP,
        distance_tolerance=DTOL,
        repulsion_start=REPEL_FROM,
        repulsion_length=REPEL_FOR,
    )
    limits = jswarm.Constraint(constraints, [None, 1], [2, 16])
    result = jswarm.minimize(seen, BOX, constraints=limits, method=method, seed=SEED, host=True)

    np.testing.assert_allclose(seen.points, expected.points, atol=1e-7)
    np.testing.assert_allclose(result.info["particles"], x, atol=1e-7)
    np.testing.assert_allclose(result.info["weights"], w)
    np.testing.assert_allclose(result.x, best[0], atol=1e-7)
    names = ("static_iterations", "converged", "improvements", "resets")
    assert tuple(result.info[name] for name in names) == counters
    assert (result.nit, result.nfev) == (ITERATIONS, expected.calls)
    # The comparison means little unless the run met resets and its boundary.
    assert result.info["resets"] > 0
    assert any(map(outside, seen.points)) == (boundary == "ignore")
    assert (result.nfev < 1 + N * (1 + ITERATIONS)) == (boundary == "floating")


def test_compiled_code_takes_the_same_steps():
    options = {"method": jswarm.Swarm(max_iterations=30), "seed": SEED}
    compiled, host = (jswarm.minimize(ripples, BOX, host=h, **options) for h in (False, True))
    np.testing.assert_allclose(compiled.info["particles"], host.info["particles"], atol=1e-7)
    assert (compiled.nfev, compiled.fun) == (host.nfev, pytest.approx(host.fun))
