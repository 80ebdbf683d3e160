"""How each part of a saved state has changed, from its first version on.

A part's version is one more than the number of its upgrades. docs/file-formats.md says how to add
one.
"""

from collections.abc import Callable

import numpy as np

Arrays = dict[str, np.ndarray]

# From the saved arrays of a method's state, and those of a run that has just begun, to the arrays
# of the next version. None means that the method must start again from the run's result.
Upgrade = Callable[[Arrays, Arrays], Arrays | None]

# A method keeps the state of its local minimizer under this name.
SEARCH = "search"


def is_within(name: str, field: str) -> bool:
    return name == field or name.startswith(f"{field}.")


def rename(arrays: Arrays, fields: dict[str, str]) -> Arrays:
    def new_name(name: str) -> str:
        for old, new in fields.items():
            if is_within(name, old):
                return new + name.removeprefix(old)
        return name

    return {new_name(name): array for name, array in arrays.items()}


def renamed(fields: dict[str, str]) -> Upgrade:
    """Fields have new names. The first old name that matches counts."""
    return lambda saved, fresh: rename(saved, fields)


def reset(*fields: str) -> Upgrade:
    """Fields were added, removed or reshaped, and may take the values that a run begins with."""

    def upgrade(saved: Arrays, fresh: Arrays) -> Arrays:
        def is_reset(name: str) -> bool:
            return any(is_within(name, field) for field in fields)

        kept = {name: array for name, array in saved.items() if not is_reset(name)}
        return kept | {name: array for name, array in fresh.items() if is_reset(name)}

    return upgrade


def end_descents(saved: Arrays, fresh: Arrays) -> Arrays | None:
    """A minimizer's state has changed: descents in progress end at their best points."""
    lasting = (f"{SEARCH}.best", f"{SEARCH}.counts")
    fields = [name for name in saved | fresh if is_within(name, SEARCH)]
    lost = [name for name in fields if not any(is_within(name, field) for field in lasting)]
    return reset(*lost)(saved, fresh)


def restart(saved: Arrays, fresh: Arrays) -> None:
    """The algorithm has changed too much for its old state to mean anything."""


def _to_mcs_2(saved: Arrays, fresh: Arrays) -> Arrays:
    """The run keeps the rules that wrote its journal."""
    saved = rename(saved, {"mail.errands": "buffer.n_requests", "mail": "buffer"})
    return saved | {"buffer.revision": np.ones_like(saved["buffer.status"])}


# By the class name of the method's options. "local" is what any method keeps under `SEARCH`.
UPGRADES: dict[str, list[Upgrade]] = {
    "local": [],
    "Auto": [renamed({"window": "sampling_box"}), restart, restart],
    "MCS": [_to_mcs_2],
    "Multistart": [],
    "Swarm": [],
}
