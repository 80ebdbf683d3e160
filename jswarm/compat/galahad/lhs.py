"""`galahad.lhs`: the Latin hypercubes that `jswarm.Multistart` samples from."""

import jax
import numpy as np

from jswarm.algorithm import random
from jswarm.compat.galahad.options import own_options, own_settings
from jswarm.compat.galahad.package import ALLOCATED, Entries, Package
from jswarm.core import checks
from jswarm.methods.multistart import hypercube
from jswarm.runtime.tracers import precision

__all__ = ["ihs", "information", "initialize", "terminate"]

# Each point chosen compares every candidate with every point, in every variable.
_MOST_COMPARISONS = 2**26
_design = jax.jit(hypercube.design, static_argnums=(1, 2, 3, 4))
_package: Package[None] = Package("lhs")


def initialize() -> tuple[Entries, Entries]:
    """Start afresh, and return the default options and the information."""
    _package.initialize({"status": 0, **ALLOCATED})
    return own_options("LHS"), information()


def ihs(
    n_dimen: int, n_points: int, seed: int, options: Entries | None = None
) -> tuple[np.ndarray, int]:
    """A design whose every column is a permutation of 1 to `n_points`, and the next seed."""
    _package.information()
    size, count = checks.size("n_dimen", n_dimen, 1), checks.size("n_points", n_points, 1)
    duplication = own_settings("LHS", options, {"sampling": "hypercube"}).method.duplication
    if size * count**2 * duplication > _MOST_COMPARISONS:
        raise ValueError(
            f"n_points={count} in {size} variables is too large a design: n_dimen * n_points**2 * "
            f"duplication must be at most {_MOST_COMPARISONS:,}; use scipy.stats.qmc.LatinHypercube"
        )
    seed = checks.size("seed", seed, 0)
    with precision(np.dtype(float)):
        cells = _design(random.seed_key(seed), size, count, duplication, np.dtype(float))
    following = np.random.default_rng(seed).integers(1, checks.MAX_COUNT)
    return np.asarray(cells, int).T + 1, int(following)


def information() -> Entries:
    """How the last call went."""
    return _package.information()


def terminate() -> None:
    """End the use of the package, which holds nothing."""
    _package.load(None)
