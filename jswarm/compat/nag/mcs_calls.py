"""The routines that set and get the options of e05jbf."""

import os
from typing import IO

from jswarm.compat.keywords import Number, OptionError, Value, ValueType, Words, text_of
from jswarm.compat.nag import options
from jswarm.compat.nag.conventions import (
    reported_as,
    require_text,
    without_io_manager,
)
from jswarm.compat.nag.mcs_options import BND_MCS
from jswarm.compat.nag.routine import Comm, squeezed
from jswarm.compat.nag.utils import NagValueError


def bnd_mcs_init() -> Comm:
    """e05jaf: a new `comm`, with every option at its default."""
    comm: Comm = {}
    options.initialize(comm, BND_MCS.name)
    return comm


def bnd_mcs_optset_file(
    iopts: str | os.PathLike | IO, comm: Comm, io_manager: object = None
) -> None:
    """e05jcf: the options between Begin and End. `iopts` is a path or an open file."""
    require_initialized(comm)
    without_io_manager(io_manager)
    with reported_as(None):
        options.read_file(comm, *text_of(iopts))


def bnd_mcs_optset_string(optstr: str, comm: Comm, io_manager: object = None) -> None:
    """e05jdf: one option, such as "Static Limit = 50"."""
    require_initialized(comm)
    require_text(optstr, comm)
    without_io_manager(io_manager)
    with reported_as(None):
        options.set_option(comm, optstr)


def bnd_mcs_optset_char(optstr: str, cvalue: str, comm: Comm, io_manager: object = None) -> None:
    """e05jef: an option that is "ON" or "OFF"."""
    _require_kind(optstr, comm, "char")
    bnd_mcs_optset_string(f"{optstr} = {cvalue}", comm, io_manager)


def bnd_mcs_optset_int(optstr: str, ivalue: int, comm: Comm, io_manager: object = None) -> None:
    """e05jff: an integer option."""
    _require_kind(optstr, comm, "int")
    bnd_mcs_optset_string(f"{optstr} = {ivalue}", comm, io_manager)


def bnd_mcs_optset_real(optstr: str, rvalue: float, comm: Comm, io_manager: object = None) -> None:
    """e05jgf: a real option."""
    _require_kind(optstr, comm, "real")
    bnd_mcs_optset_string(f"{optstr} = {rvalue}", comm, io_manager)


def bnd_mcs_option_check(optstr: str, comm: Comm) -> bool:
    """e05jhf: whether the user has set this option."""
    require_initialized(comm)
    require_text(optstr, comm)
    with reported_as(None):
        return options.keyword_of(BND_MCS, optstr).name in comm["given"]


def bnd_mcs_optget_char(optstr: str, comm: Comm) -> str:
    """e05jjf: "ON" or "OFF"."""
    return str(_get(optstr, comm, "char"))


def bnd_mcs_optget_int(optstr: str, comm: Comm) -> int:
    """e05jkf. A default that follows the problem is for the last one solved, or one variable."""
    return int(_get(optstr, comm, "int"))


def bnd_mcs_optget_real(optstr: str, comm: Comm) -> float:
    """e05jlf: the value of a real option."""
    return float(_get(optstr, comm, "real"))


def require_initialized(comm: Comm) -> None:
    if not isinstance(comm, dict) or options.ROUTINES.get(comm.get("routine", "")) is not BND_MCS:
        raise NagValueError("comm must come from bnd_mcs_init()", 1)


def _get(optstr: str, comm: Comm, wanted: str) -> Value:
    _require_kind(optstr, comm, wanted)
    with reported_as(None):
        return options.get_option(comm, optstr)[0]


def _require_kind(optstr: str, comm: Comm, wanted: str) -> None:
    require_initialized(comm)
    require_text(optstr, comm)
    with reported_as(None):
        kind: ValueType = Words({})
        if squeezed(optstr) not in ("list", "nolist"):
            kind = options.keyword_of(BND_MCS, optstr).kind
        actual = ("int" if kind.whole else "real") if isinstance(kind, Number) else "char"
        if actual != wanted:
            raise OptionError(f"{optstr} is not of the kind {wanted}; use the _{actual} routine")
