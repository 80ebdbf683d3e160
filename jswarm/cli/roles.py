"""Which columns of a fit's data are its x, y, sigma and group."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jswarm.cli.config import listed
from jswarm.cli.data.source import Source, Wanted, folded
from jswarm.core import checks

ROLES = ("x", "y", "sigma", "group")


class Roles(NamedTuple):
    """The columns that play each part."""

    x: list[int]
    y: list[int]
    sigma: list[int]
    group: list[int]


def wanted_columns(config: Mapping[str, object], usual: Mapping[str, list[str]]) -> Wanted:
    named = {role: listed(config.get(role, usual[role])) for role in ROLES}
    if isinstance(config.get("sigma"), int | float):
        named["sigma"] = []
    given = (name for role in ROLES if role in config for name in named[role])
    required = {folded(name) for name in given if isinstance(name, str)}
    return Wanted([*named["x"], *named["y"], *named["sigma"]], named["group"], len(required))


def find_roles(
    source: Source, config: Mapping[str, object], usual: Mapping[str, list[str]]
) -> Roles:
    """The columns that the config names, or else those with the `usual` names, or else by order."""
    given = {
        role: [_column(source, role, name) for name in listed(config[role])]
        for role in ROLES
        if role in config and not (role == "sigma" and isinstance(config[role], int | float))
    }
    for role in ROLES:
        if role not in config:
            taken = {index for part in given.values() for index in part}
            found = (source.find(name) for name in usual[role])
            given[role] = [i for i in found if i is not None and i not in taken][:1]
    roles = Roles(**{role: given.get(role, []) for role in ROLES})
    used = {index for part in roles for index in part}
    # Under a header, a column with no name is the index that pandas writes, or a note.
    spare = [i for i, name in enumerate(source.names) if name or not any(source.names)]
    spare = [index for index in spare if index not in used]
    numeric = [] if roles.x and roles.y else list(filter(source.is_numeric, spare))
    if not roles.x and numeric and source.noun == "column":
        # Dates stand in for x only where the numbers would otherwise leave no y.
        times = [] if roles.y or len(numeric) > 1 else list(filter(source.is_time, spare))
        roles.x.append((times or numeric).pop(0))
        if name := source.names[roles.x[0]]:
            checks.warn(f"{source.name}: x is taken to be the column {name!r}; set x to choose")
        elif len(numeric) >= len(source.values(roles.x[0])):
            raise ValueError(
                f"{source.name} has more columns than rows, and no names; set x = 1 if its first "
                'column is x, or give each array a file: data = { x = "t.npy", y = "rows.npy" }'
            )
    if not roles.y:
        roles.y.extend(numeric)
    for role, part in zip("xy", roles, strict=False):
        if not part:
            raise ValueError(
                f"{source.name} has no {source.noun} of numbers for {role}; it has "
                f"{some(list(map(source.title, range(len(source.names)))))}. Name one as {role}"
            )
    left = np.setdiff1d(spare, roles.x + roles.y).astype(int).tolist()
    if "y" not in config and (names := [source.names[i] for i in left if source.names[i]]):
        checks.warn(f"{source.name}: {some(names)} is not used; set y, sigma or group to choose")
    if len(roles.sigma) not in (0, 1, len(roles.y)):
        raise ValueError(f"sigma names {len(roles.sigma)} columns; name one, or one for each y")
    for index in set(roles.x) & set(roles.y):
        raise ValueError(f"{source.title(index)} is both x and y; choose two columns")
    return roles


def _column(source: Source, role: str, name: object) -> int:
    if type(name) is int and 1 <= name <= len(source.names):
        return name - 1
    if not isinstance(name, str):
        raise ValueError(
            f"{role} = {name!r} must be a {source.noun}'s name, or its number from 1 to "
            f"{len(source.names)}"
        )
    if (index := source.find(name, without_unit=True)) is not None:
        return index
    known = [held for held in source.names if held]
    hint = checks.suggestion(name, known) if known else f"it has no header, so write {role} = 1"
    if source.noun == "column" and not hint.endswith("?"):
        hint += ", or set header, separator or lines"
    raise ValueError(f"{role} = {name!r}: {source.name} has no such {source.noun}; {hint}")


def some(items: Sequence[Any], name: Callable[[Any], str] = str) -> str:
    return ", ".join(map(name, items[:6])) + f" and {len(items) - 6:,} more" * (len(items) > 6)
