"""Choosing a component's curve: all of its atoms against what the other terms leave, at once."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.runtime import batches
from jswarm.runtime.batches import Batch
from jswarm.runtime.blocks import Blocks, power_of_two
from jswarm.runtime.caches import code_cache
from jswarm.structure.dictionary import Atoms

_PRODUCTS_IN_BLOCK, _SCORES_IN_BLOCK = 2**25, 2**18
# Of an atom's norm. One that the other terms can nearly make is of no use to a descent.
_RIDGE = 1e-3


class Question(NamedTuple):
    """What one lane asks. Vectors have unit length, and carry the points' weights once more."""

    target: Batch  # (r,), what the other terms leave
    others: Batch  # (o, r), an orthonormal basis of those
    old: Batch  # (r,), the component's present curve
    weights: Batch  # (r,), squared
    limits: Batch  # (2, q), of the coefficients, for atoms whose scale is 1
    likeness: Batch  # the most of `old` that the new curve may hold, as a squared cosine
    subset: Batch  # (2,), an odd multiplier and a threshold, which choose among the atoms


class Answer(NamedTuple):
    atom: Batch
    gain: Batch  # the share of the target's sum of squares that the atom removes
    coefficients: Batch  # (q,), in the units of the limits
    overlaps: Batch  # (o,), of the new curve with the basis


def best_atoms(atoms: Atoms, questions: Question, alone: bool) -> Answer:
    """`alone` says that few lanes ask at a time."""
    (q, r, count), rows = atoms.curves.shape, questions.others.shape[1] + 3
    width = min(_PRODUCTS_IN_BLOCK / (rows * q * r * count), _SCORES_IN_BLOCK / (rows * q * count))
    return _program(power_of_two(width, 2, 2 if alone else 128))(atoms[:2], questions)


@code_cache()
def _program(width: int) -> Blocks:
    return Blocks(_score, [width])


def _score(atoms: tuple[Array, Array], asked: Question) -> Answer:
    (curves, scales), lanes = atoms, len(asked.target)
    q, _, count = curves.shape
    vectors = jnp.concatenate([asked.target[:, None], asked.old[:, None], asked.others], axis=1)
    flat = vectors.reshape(-1, vectors.shape[2])
    products = jnp.stack([(flat @ curve).reshape(lanes, -1, count) for curve in curves])
    along, old, others = products[:, :, 0], products[:, :, 1], products[:, :, 2:]

    @functools.cache
    def norms(i: int, j: int) -> Array:
        return asked.weights @ (curves[i] * curves[j])

    def left(i: int, j: int) -> Array:
        whole = norms(min(i, j), max(i, j))
        shared = sum(others[i, :, k] * others[j, :, k] for k in range(others.shape[2]))
        return whole - shared + (i == j) * (_RIDGE * whole + 1e-30)

    normal = jnp.stack([jnp.stack([left(i, j) for j in range(q)]) for i in range(q)])
    free = along / normal[0] if q == 1 else batches.solve(normal, along)
    lower, upper = asked.limits.transpose(1, 2, 0)[..., None] * scales[None, :, None]
    fitted = jnp.clip(free, lower, upper)
    gain = sum(
        fitted[i] * (2 * along[i] - sum(normal[i, j] * fitted[j] for j in range(q)))
        for i in range(q)
    )
    alike = sum(old[i] ** 2 / (norms(i, i) + 1e-30) for i in range(q))
    place = jnp.arange(count, dtype=np.uint32)[None] + asked.subset[:, :1]
    place = (place ^ (place >> 7)) * asked.subset[:, :1]
    allowed = (alike < asked.likeness[:, None]) & (place <= asked.subset[:, 1:])
    gain = jnp.where(allowed & (gain == gain), gain, -np.inf)
    best = gain.max(axis=1, keepdims=True)
    index = jnp.where(gain == best, jnp.arange(count, dtype=np.int32)[None], 0).max(axis=1)
    each = jnp.arange(lanes)
    coefficients = fitted[:, each, index].T
    overlaps = (others[:, each, :, index] * coefficients[:, :, None]).sum(axis=1)
    return Answer(index, best[:, 0], coefficients / scales[:, index].T, overlaps)
