"""SciPy's global optimizers and `curve_fit`, by SciPy's names. See docs/migration/scipy.md."""

from jswarm.compat.scipy.annealing import dual_annealing
from jswarm.compat.scipy.deterministic import direct, shgo
from jswarm.compat.scipy.evolution import differential_evolution
from jswarm.compat.scipy.fit import curve_fit
from jswarm.compat.scipy.hopping import basinhopping
from jswarm.compat.scipy.method import global_search

__all__ = [
    "basinhopping",
    "curve_fit",
    "differential_evolution",
    "direct",
    "dual_annealing",
    "global_search",
    "shgo",
]
