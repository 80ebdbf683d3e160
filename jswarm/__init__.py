"""Global optimization in JAX."""

from jswarm import plot
from jswarm.api.solve import find_feasible, maximize, minimize
from jswarm.api.solver import Solver
from jswarm.api.sweeping import sweep
from jswarm.core.box import Box
from jswarm.core.constraints import Constraint
from jswarm.core.each import Each
from jswarm.core.least_squares import LeastSquares
from jswarm.core.ranges import Choice, Log, Shared
from jswarm.core.result import Result, load
from jswarm.core.status import Status
from jswarm.fitting.fit import curve_fit
from jswarm.fitting.propagation import propagate
from jswarm.methods.auto import Auto
from jswarm.methods.local import Local
from jswarm.methods.mcs import MCS
from jswarm.methods.multistart import Multistart
from jswarm.methods.swarm import Swarm

__version__ = "0.3.0"

__all__ = [
    "MCS",
    "Auto",
    "Box",
    "Choice",
    "Constraint",
    "Each",
    "LeastSquares",
    "Local",
    "Log",
    "Multistart",
    "Result",
    "Shared",
    "Solver",
    "Status",
    "Swarm",
    "curve_fit",
    "find_feasible",
    "load",
    "maximize",
    "minimize",
    "plot",
    "propagate",
    "sweep",
]
