"""NAG's option strings and files, and the `comm` dict that keeps what they set."""

import re
from collections.abc import Mapping
from typing import cast

from jswarm.compat.keywords import (
    Keyword,
    OptionError,
    Ours,
    Value,
    command_in,
    commands,
    require_readable,
    shown,
    unknown,
)
from jswarm.compat.nag.mcs_options import BND_MCS
from jswarm.compat.nag.routine import Comm, Routine, squeezed
from jswarm.compat.nag.swarm_options import BND_PSO, NLP_PSO
from jswarm.compat.settings import Settings
from jswarm.core import checks
from jswarm.formats.text import plain

COMMANDS = ("Initialize", "Defaults", "List", "Nolist")
ROUTINES: dict[str, Routine] = {
    name: routine
    for routine, long in ((BND_PSO, "bnd_pso"), (NLP_PSO, "nlp_pso"), (BND_MCS, "bnd_mcs_solve"))
    for name in (
        *(routine.name[:-1] + form for form in ("f", "c", "")),
        *(prefix + long for prefix in ("", "glopt.", "nag_glopt_", "nagf_glopt_")),
    )
}
_MOST_WORDS = 4


def initialize(comm: Comm, name: str) -> None:
    if name.lower() not in ROUTINES:
        raise OptionError(
            f"Initialize cannot take {shown(name)}; name e05saf, e05sbf, e05sbc or e05jbf"
        )
    _replace(comm, {"routine": name.lower(), "given": {}, "listing": False})


def _replace(comm: Comm, contents: Comm) -> None:
    cast(dict, comm).clear()
    comm.update(contents)


def routine_of(comm: Comm) -> Routine:
    if not isinstance(comm, Mapping) or comm.get("routine") not in ROUTINES:
        raise OptionError("comm is not initialized; first set 'Initialize = e05saf' or 'e05sbf'")
    return ROUTINES[comm["routine"]]


def settings_of(comm: Comm, base: Ours) -> Settings:
    return routine_of(comm).settings(comm["given"], base)


def set_option(comm: Comm, string: str) -> None:
    """Carry out one option string. After an error, `comm` is as it was."""
    command = command_in(plain(string))
    require_readable(command)
    if not command:
        return
    routine = ROUTINES.get(comm.get("routine", ""))
    name, value = _split(command, routine)
    if squeezed(name) == "initialize":
        initialize(comm, value)
        return
    routine, was_listing = routine_of(comm), comm["listing"]
    if squeezed(name) == "defaults":
        initialize(comm, comm["routine"])
    elif squeezed(name) in ("list", "nolist"):
        if value:
            raise OptionError(f"{name} takes no value; write List or Nolist alone")
        was_listing = comm["listing"] = squeezed(name) == "list"
    else:
        keyword, given = keyword_of(routine, name), dict(comm["given"])
        routine.assign(given, keyword, value)
        comm["given"] = given
        if keyword.ours is None and keyword.name in given:
            checks.warn(f"{keyword.name} has no effect here, as callbacks run on one thread")
    if was_listing:
        print(command)


def get_option(comm: Comm, name: str) -> tuple[Value, str | None]:
    """An option's value and annotation."""
    routine, name = routine_of(comm), plain(name)
    if squeezed(name) == "identify":
        return comm["routine"].upper(), None
    if squeezed(name) in ("list", "nolist"):
        return "ON" if comm["listing"] == (squeezed(name) == "list") else "OFF", None
    keyword = keyword_of(routine, name)
    value, annotation = routine.report(comm["given"], keyword, comm.get("variables", 1))
    if value is None:
        raise OptionError(f"{keyword.name} has not been set, and has no default")
    return value, annotation


def keyword_of(routine: Routine, name: str) -> Keyword:
    keyword = routine.find(name)
    if keyword is not None:
        return keyword
    for other in (NLP_PSO, BND_MCS):
        if other.find(name):
            raise OptionError(f"{shown(name)} is an option of {other.name}, not {routine.name}")
    if squeezed(name) in map(squeezed, COMMANDS):
        raise OptionError(f"{name} is a command, which has no value")
    raise OptionError(unknown(name, [*routine.spellings, *COMMANDS]))


def _split(command: str, routine: Routine | None) -> tuple[str, str]:
    """The keyword and the value, between which the equals sign may be left out."""
    if "=" in command:
        name, _, value = command.partition("=")
        return name.strip(), value.strip()
    items = command.split()
    for count in range(min(len(items), _MOST_WORDS), 0, -1):
        name, rest = " ".join(items[:count]), items[count:]
        known = name.title() in COMMANDS or (routine is not None and routine.find(name))
        # Further words before a value belong to a longer keyword, misspelt.
        if known and not (len(rest) > 1 and rest[0].isalpha()):
            return name, " ".join(rest)
    return " ".join(items[:-1] or items), ""


def read_file(comm: Comm, text: str, file: str, method: str | None = None) -> None:
    """Carry out the lines between Begin and End. After an error, `comm` is as it was.

    If `comm` is empty, the routine is the one that the file names, or else the one whose
    keywords it uses, or else that of `method`.
    """
    heading, lines = _block(text, file)
    updated = comm.copy()
    if not updated:
        initialize(updated, _routine_for(heading, [line for _, line in lines], file, method))
    for number, command in lines:
        try:
            set_option(updated, command)
        except OptionError as error:
            raise OptionError(f"{file}, line {number}: {error}") from None
    _replace(comm, updated)


def _block(text: str, file: str) -> tuple[str, list[tuple[int, str]]]:
    """What follows Begin on its line, and the numbered commands before End."""
    lines = commands(text)
    firsts = [command.split()[0].lower() for _, command in lines]
    if "begin" not in firsts:
        raise OptionError(f"{file} has no Begin line; put its options between Begin and End")
    begin = firsts.index("begin")
    if "end" not in firsts[begin:]:
        raise OptionError(f"{file}, line {lines[begin][0]}: this Begin has no End")
    end = firsts.index("end", begin)
    heading = lines[begin][1][len("begin") :].strip()
    for number, command in [*lines[:begin], (lines[begin][0], heading), *lines[end + 1 :]]:
        if _is_for(NLP_PSO, command) or _is_for(BND_MCS, command):
            checks.warn(f"{file}, line {number}: options outside Begin and End have no effect")
            break
    return heading, lines[begin + 1 : end]


def _is_for(routine: Routine, command: str) -> bool:
    return routine.find(_split(command, routine)[0]) is not None


def _routine_for(heading: str, lines: list[str], file: str, method: str | None) -> str:
    parts = [_split(command, None) for command in lines]
    named = [value for name, value in parts if squeezed(name) == "initialize"]
    for name in (*re.findall(r"\w+", heading), *named):
        if name.lower() in ROUTINES:
            return name
    swarm, mcs = (sum(_is_for(routine, c) for c in lines) for routine in (NLP_PSO, BND_MCS))
    if swarm != mcs:
        return NLP_PSO.name if swarm > mcs else BND_MCS.name
    for routine in (NLP_PSO, BND_MCS):
        if routine.method == method:
            return routine.name
    for command in lines:
        name = _split(command, NLP_PSO)[0]
        if not (NLP_PSO.find(name) and BND_MCS.find(name)) and name.title() not in COMMANDS:
            # The file is wrong for both, so the nearest keyword says which error to report.
            nearest = unknown(name, [*NLP_PSO.spellings, *BND_MCS.spellings])
            return BND_MCS.name if nearest == unknown(name, BND_MCS.spellings) else NLP_PSO.name
    raise OptionError(
        f"{file} suits both the swarm and MCS; name the method, or add 'Initialize = e05sbf' or "
        "'Initialize = e05jbf' after Begin"
    )
