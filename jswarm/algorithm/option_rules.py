"""Checking a method's options against a table of what each may be."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jswarm.core import checks
from jswarm.runtime.tracers import is_traced


@dataclasses.dataclass(frozen=True, kw_only=True)
class OptionRules:
    """Each option stands in one entry. It may also be None, if that is its default."""

    choices: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    counts: Mapping[str, int] = dataclasses.field(default_factory=dict)  # the least of each
    # The limits, as `checks.number` takes them.
    ranges: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    sizes: Mapping[str, int] = dataclasses.field(default_factory=dict)  # counts that set a shape
    flags: tuple[str, ...] = ()
    # Each returns its value, checked.
    others: Mapping[str, Callable[[Any], Any]] = dataclasses.field(default_factory=dict)
    also_none: tuple[str, ...] = ()  # those for which None is allowed, but not the default

    def apply(self, options: Any) -> None:
        """Check every field of a frozen dataclass, and put it in its usual form."""
        for field in dataclasses.fields(options):
            name, value = field.name, getattr(options, field.name)
            if value is not None or not (field.default is None or name in self.also_none):
                object.__setattr__(options, name, self._checked(name, value))

    def _checked(self, name: str, value: object) -> object:
        if name in self.others:
            return self.others[name](value)
        if name in self.choices:
            return checks.choice(name, value, self.choices[name])
        if name in self.sizes:
            return checks.size(name, value, self.sizes[name])
        if name in self.flags:
            checks.flag(name, value)
        elif name in self.counts:
            checks.count(name, value, self.counts[name])
        else:
            checks.number(name, value, **self.ranges[name])
        return value


def changed(options: object, names: Iterable[str]) -> list[str]:
    """Those of `names` that are not at their defaults."""
    values = {name: getattr(options, name) for name in names}
    return [n for n, v in values.items() if is_traced(v) or v != getattr(type(options), n)]
