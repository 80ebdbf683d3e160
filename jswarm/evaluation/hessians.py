"""A user's Hessian in the form that it came in: dense, its diagonal, or a sparse matrix."""

from typing import Any

import numpy as np

from jswarm.runtime.arrays import A, EitherArray
from jswarm.runtime.tracers import namespace


def is_sparse(matrix: object) -> bool:
    """Whether it is one of SciPy's sparse matrices, or one of JAX's."""
    return hasattr(matrix, "tocsr") or hasattr(matrix, "nse")


def own_copy(matrix: Any, x: EitherArray) -> Any:
    """A sparse matrix that its maker cannot overwrite, and that can multiply arrays like `x`."""
    if not hasattr(matrix, "tocsr"):
        return matrix
    if isinstance(x, np.ndarray):
        return matrix.tocsr(copy=True)
    from jax.experimental.sparse import BCOO

    return BCOO.from_scipy_sparse(matrix.astype(x.dtype))


def dense(hessian: Any, point_axes: int) -> Any:
    """The (..., d, d) matrices, for points with `point_axes` axes."""
    if is_sparse(hessian):
        return hessian.todense() if hasattr(hessian, "nse") else hessian.toarray()
    if hessian.ndim > point_axes:
        return hessian
    xp = namespace(hessian)
    on_diagonal = xp.eye(hessian.shape[-1], dtype=bool)[(None,) * (point_axes - 1)]
    return xp.where(on_diagonal, hessian[..., None], 0)


def times(hessian: Any, direction: A) -> A:
    if is_sparse(hessian):
        return hessian @ direction
    # A product that overflows is reported as it is, and minimizers allow for that.
    with np.errstate(all="ignore"):
        if hessian.ndim == direction.ndim:
            return hessian * direction
        return (hessian @ direction[..., None])[..., 0]
