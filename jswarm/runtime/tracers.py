"""Telling traced values from concrete ones, and choosing the precision of one call."""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jswarm.runtime.forks import refuse_if_forked

Tree = TypeVar("Tree")


def is_traced(*trees: object) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether JAX is building a program, as under `jit`, where even constants are traced."""
    refuse_if_forked()
    return is_traced(jax.lax.iota(np.int32, 1))


def namespace(*trees: object) -> ModuleType:
    """NumPy for concrete input, which can be checked and compiles nothing; else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def resolve_dtype(dtype: DTypeLike | None, host: bool) -> np.dtype:
    """The floating-point type of a run."""
    if dtype is None:
        return np.dtype(np.float64 if host else jax.dtypes.canonicalize_dtype(np.float64))
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"dtype={dtype!r} is not supported; use 'float32' or 'float64'")


def x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


@contextlib.contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """Compute in `dtype` on this thread, leaving JAX's global settings alone.

    By default, accelerators round the factors of a float32 matrix product to three digits. That is
    turned off, unless the user has chosen a precision.
    """
    refuse_if_forked()
    products = jax.default_matmul_precision.value or "highest"
    with (
        jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext(),
        jax.default_matmul_precision(products),
    ):
        yield


def callers_precision(dtype: np.dtype) -> Callable[[], contextlib.AbstractContextManager]:
    """`precision` as it would be here, for other threads, which do not inherit JAX's contexts."""
    x64, products = bool(x64_is_on()), jax.default_matmul_precision.value

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with jax.enable_x64(x64), jax.default_matmul_precision(products), precision(dtype):
            yield

    return context


def abstract(tree: Tree, sharding: jax.sharding.Sharding | None = None) -> Tree:
    """The types of a tree's leaves, which stand in for them in a compilation."""

    def leaf_type(leaf: Any) -> jax.ShapeDtypeStruct:
        known = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            known.shape, known.dtype, weak_type=known.weak_type, sharding=sharding
        )

    return jax.tree.map(leaf_type, tree)
