import jax
import numpy as np
import pytest
from scipy import stats

from jswarm.algorithm import random
from jswarm.formats.seeds import key_seed

SEEDS, STEPS, SIZE = 64, 64, 64


@pytest.fixture(scope="module")
def numbers():
    """Axes: consecutive seeds, consecutive iterations, streams, particles."""

    def draw(seed, step):
        key = random.fold(random.seed_key(seed), step)
        singles = [random.uniform(key, stream, (SIZE,), float) for stream in (1, 2)]
        return jax.numpy.stack([*random.uniform_pair(key, 0, (SIZE,), float), *singles])

    every = jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))
    return np.array(every(np.arange(SEEDS), np.arange(STEPS)))


@pytest.mark.parametrize("stream", range(4))
def test_each_stream_is_uniform(numbers, stream):
    assert stats.kstest(numbers[:, :, stream].ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("lag", [1, 2, 3])
@pytest.mark.parametrize("axis", range(4), ids=["seeds", "iterations", "streams", "particles"])
@pytest.mark.parametrize("zoom", [1, 2**12], ids=["high bits", "low bits"])
def test_neighbours_are_independent(numbers, axis, lag, zoom):
    ordered = np.moveaxis(numbers * zoom % 1, axis, 0)
    first = np.flatnonzero(np.arange(len(ordered) - lag) // lag % 2 == 0)
    pairs = ordered[first].ravel(), ordered[first + lag].ravel()
    counts = np.histogram2d(*pairs, bins=16, range=[(0, 1)] * 2)[0]
    assert 1e-4 < stats.chisquare(counts.ravel()).pvalue < 1 - 1e-4


def test_no_two_draws_share_their_numbers(numbers):
    # A stream that was another one shifted would repeat far more 31-bit values than chance does.
    values = numbers[:, :, 2:].ravel()
    expected = len(values) ** 2 / 2 / 2**31
    assert len(values) - len(np.unique(values)) == pytest.approx(expected, abs=5 * expected**0.5)


def test_float32_numbers_stay_inside_the_interval():
    draw = jax.jit(lambda key: random.uniform(key, 0, (2**25,), np.float32))
    values = np.asarray(draw(random.fold(random.seed_key(0), 0)))
    assert 0 < values.min() < values.max() < 1


@pytest.mark.parametrize("seed", [0, 7, 2**40 + 5])
def test_integers_and_jax_keys_agree(seed):
    for given in (seed, np.int64(seed), jax.random.key(seed), jax.random.PRNGKey(seed)):
        assert key_seed(np.asarray(random.seed_key(given))) == seed
    assert key_seed(np.asarray(jax.jit(random.seed_key)(seed))) == seed
