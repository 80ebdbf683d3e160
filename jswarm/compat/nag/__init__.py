"""The swarm and MCS under the names of `naginterfaces.library.glopt`.

See docs/migration/nag.md.
"""

from jswarm.compat.nag import utils
from jswarm.compat.nag.mcs import bnd_mcs_solve
from jswarm.compat.nag.mcs_calls import (
    bnd_mcs_init,
    bnd_mcs_optget_char,
    bnd_mcs_optget_int,
    bnd_mcs_optget_real,
    bnd_mcs_option_check,
    bnd_mcs_optset_char,
    bnd_mcs_optset_file,
    bnd_mcs_optset_int,
    bnd_mcs_optset_real,
    bnd_mcs_optset_string,
)
from jswarm.compat.nag.pso import bnd_pso, nlp_pso, optget, optset
from jswarm.compat.nag.utils import (
    NagAlgorithmicWarning,
    NagValueError,
    UserCallbackTerminate,
)

__all__ = [
    "NagAlgorithmicWarning",
    "NagValueError",
    "UserCallbackTerminate",
    "bnd_mcs_init",
    "bnd_mcs_optget_char",
    "bnd_mcs_optget_int",
    "bnd_mcs_optget_real",
    "bnd_mcs_option_check",
    "bnd_mcs_optset_char",
    "bnd_mcs_optset_file",
    "bnd_mcs_optset_int",
    "bnd_mcs_optset_real",
    "bnd_mcs_optset_string",
    "bnd_mcs_solve",
    "bnd_pso",
    "nlp_pso",
    "optget",
    "optset",
    "utils",
]
