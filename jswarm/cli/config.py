"""A TOML config as a call of the public API. docs/command-line.md lists the keys."""

import builtins
import dataclasses
import functools
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jswarm
from jswarm.assembly.arguments import DEFAULT_METHOD, KEYWORDS, METHODS
from jswarm.cli.data import reader
from jswarm.cli.user_code import UserCode
from jswarm.compat import Settings, read_options
from jswarm.compat.settings import opened, run_settings
from jswarm.core import checks
from jswarm.formats.text import is_garbled, read_text
from jswarm.problems import PROBLEMS

_DERIVATIVES = ("jac", "hess", "hessp")
_CONVERTED = ("args", "constraints", "method", "catch", *_DERIVATIVES)
_NOT_KEYS = ("devices", "callback", "progress", "checkpoint")
_PASSED_ON = tuple(name for name in KEYWORDS if name not in (*_CONVERTED, *_NOT_KEYS))
_SHARED_KEYS = ("bounds", "constraints", "method", "options", "catch", *_PASSED_ON, *_DERIVATIVES)
_RUN_KEYS = ("problem", "goal", "args", *_SHARED_KEYS)
_FIT_KEYS = (
    "model",
    "x",
    "y",
    "sigma",
    "group",
    "absolute_sigma",
    "loss",
    "scale",
    "date_order",
    "intervals",
)
_KEYS = {
    "run": _RUN_KEYS,
    "sweep": (*_RUN_KEYS, *reader.KEYS, "chunk_size", "grid", "shared"),
    "fit": (*_SHARED_KEYS, *reader.KEYS, "chunk_size", *_FIT_KEYS),
}
_RANGES = ("log", "choice", "shared")
_RANGE_FORMS = (
    '[low, high], ["log", low, high], or ["choice", ...] with numbers, strings, or lists of '
    'numbers of one length; in a fit, "shared" may go before a range'
)
_CONSTRAINT_KEYS = ("fun", "lower", "upper", "tol", "jac")
_DEEPEST, _MOST_NESTED_KEYS = 32, 50_000
_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_NESTING = re.compile(r"[][{}]|(?:\.[ \t]*+[\w-]++[ \t]*+){2,}+")


def read_config(path: Path, command: str = "run") -> dict[str, object]:
    """The config's table, with its keys checked. No user code has run yet."""
    text = read_text(path)
    _check_depth(text)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not valid TOML: {error}") from None
    _check_text(table)
    for key in table:
        takers = [name for name, keys in _KEYS.items() if key in keys]
        if takers and command not in takers:
            # The key that names the function says best what the config is for.
            meant = "fit" if "model" in table else takers[0]
            remedy = "leave it out" if meant == command else f"use jswarm {meant}"
            raise ValueError(f"{key} is no key of jswarm {command}; {remedy}")
    _check_keys("", table, _KEYS[command])
    table["dtype"] = checks.choice("dtype", table.get("dtype", "float64"), ("float64", "float32"))
    return table


def _check_depth(text: str) -> None:
    """Before parsing, as tomllib's memory grows with the square of a dotted key's depth."""
    bare = _TEXT.sub(lambda match: "_" + "\n" * match[0].count("\n"), text)
    depth = nested_keys = 0
    for match in _NESTING.finditer(bare):
        depth += (match[0] in "[{") - (match[0] in "]}")
        dots = match[0].count(".")
        nested_keys += dots
        if depth + dots > _DEEPEST or nested_keys > _MOST_NESTED_KEYS:
            line = bare.count("\n", 0, match.start()) + 1
            raise ValueError(
                f"line {line}: its arrays or tables are nested too deeply; the limits are "
                f"{_DEEPEST} levels, and {_MOST_NESTED_KEYS:,} dots in nested keys"
            )


def warm_start_file(config: Mapping[str, object], folder: Path) -> Path | None:
    options = config.get("options")
    name = options.get("warm_start") if isinstance(options, dict) else None
    return folder / Path(name).expanduser() if isinstance(name, str) else None


def solver_for(
    config: Mapping[str, object], folder: Path, options_file: Path | None = None
) -> functools.partial[jswarm.Result]:
    """The call that the config describes, with what an options file sets in place of its own.

    Keywords given to the call override both.
    """
    code = UserCode(folder)
    settings = method_settings(config, code, options_file)
    config = {**config, **run_settings(settings)}
    goal = checks.choice(
        "goal", config.get("goal", "minimize"), ("minimize", "maximize", "feasible")
    )
    options = keywords(config, code) | {"method": settings.method}
    options["args"] = tuple(map(_as_array, listed(config.get("args", []))))
    constraints = options.pop("constraints", [])

    fun, bounds, name = None, config.get("bounds"), config.get("problem")
    if name is None and goal != "feasible":
        raise ValueError(
            f"problem is missing; name 'file.py:function' or one of {', '.join(PROBLEMS)}"
        )
    if isinstance(name, str) and ":" not in name and not name.lower().endswith(".py"):
        problem = PROBLEMS[checks.choice("problem", name, PROBLEMS)]
        fun, constraints = problem.fun, [*problem.constraints, *constraints]
        bounds = problem.bounds if bounds is None else bounds
    elif name is not None:
        fun = code.function("problem", name)
    bounds = read_bounds(bounds, settings.infinity)
    if goal == "feasible":
        return functools.partial(jswarm.find_feasible, constraints, bounds, **options)
    solve = jswarm.minimize if goal == "minimize" else jswarm.maximize
    return functools.partial(solve, fun, bounds, constraints=constraints, **options)  # type: ignore[arg-type]


def read_bounds(bounds: object, infinity: float | None = None) -> object:
    if bounds is None:
        raise ValueError("bounds is missing; write bounds = [[low, high], ...] or a [bounds] table")
    return opened(_with_ranges("bounds", bounds), infinity)


def _with_ranges(name: str, node: object) -> object:
    """Bounds with a `Log` for each ["log", low, high], and a `Choice` for each ["choice", ...]."""
    if isinstance(node, dict):
        if name != "bounds" and len(node) == 1 and (word := min(node).lower()) in _RANGES:
            checks.warn(f'{name} is a group of one variable; for a range, write ["{word}", ...]')
        return {key: _with_ranges(f"{name}.{key}", item) for key, item in node.items()}
    if not isinstance(node, list) or not node:
        return node
    if not (isinstance(node[0], str) and node[0].strip().isalpha()):
        return [_with_ranges(f"{name}[{index}]", item) for index, item in enumerate(node)]
    word, values = node[0].strip().lower(), list(map(_as_array, node[1:]))
    if word == "shared" and len(node) > 1:
        inner = _with_ranges(name, node[1] if len(node) == 2 else node[1:])
        if isinstance(inner, list | jswarm.Log):
            return jswarm.Shared(inner)
    if word == "log" and len(values) == 2 and not any(isinstance(v, str | dict) for v in values):
        return jswarm.Log(*node[1:])
    # Values of one kind make an array, which every format can save.
    kinds = {"text" if isinstance(v, str) else _shape_of_numbers(v) for v in values}
    if word == "choice" and len(kinds) == 1 and None not in kinds:
        return jswarm.Choice(values)
    raise ValueError(f"{name} = {node!r} must be {_RANGE_FORMS}")


def _shape_of_numbers(value: object) -> tuple[int, ...] | None:
    return np.shape(value) if isinstance(value, int | float | np.ndarray) else None


def keywords(config: Mapping[str, object], code: UserCode) -> dict[str, Any]:
    """Those that every command passes to its call."""
    options = {key: config[key] for key in _PASSED_ON if key in config}
    options |= {key: code.function(key, config[key]) for key in _DERIVATIVES if key in config}
    if "catch" in config:
        options["catch"] = tuple(_exception(name, code) for name in listed(config["catch"]))
    if entries := listed(config.get("constraints", [])):
        options["constraints"] = [_constraint(*item, code) for item in enumerate(entries)]
    return options


def method_settings(
    config: Mapping[str, object], code: UserCode, file: Path | None = None
) -> Settings:
    method = checks.choice("method", config.get("method", DEFAULT_METHOD), METHODS)
    # The default method leaves the choice to an options file.
    chosen = None if file and method == DEFAULT_METHOD else method
    kinds: list[Any] = [METHODS[chosen]] if chosen else list(METHODS.values())
    known = [field.name for kind in kinds for field in dataclasses.fields(kind)]
    given = _check_keys("options", config.get("options", {}), known)

    def converted(name: str, value: object) -> object:
        if isinstance(value, str) and value.strip().lower() == "none":
            return None
        if name == "hook":
            return code.function("options.hook", value)
        if name == "warm_start" and (path := warm_start_file(config, code.folder)):
            return jswarm.load(path)
        return value

    options = {name: converted(name, value) for name, value in given.items()}
    return read_options(file, chosen, **options) if file else Settings(kinds[0](**options))


def listed(value: object) -> list:
    """Where a list is expected, one item may stand alone."""
    return value if isinstance(value, list) else [value]


def _constraint(index: int, given: object, code: UserCode) -> jswarm.Constraint:
    name = f"constraints[{index}]"
    entry = _check_keys(name, given, _CONSTRAINT_KEYS)
    if "fun" not in entry:
        raise ValueError(f"{name}.fun is missing; name a function, as in 'model.py:stress'")
    functions = {k: code.function(f"{name}.{k}", entry[k]) for k in ("fun", "jac") if k in entry}
    return jswarm.Constraint(**entry | functions)


def _exception(name: object, code: UserCode) -> object:
    if isinstance(name, str) and ":" in name:
        return code.function("catch", name)
    kinds = {
        key.lower(): kind
        for key, kind in vars(builtins).items()
        if isinstance(kind, type) and issubclass(kind, Exception)
    }
    if str(name).strip().lower() not in kinds:
        raise ValueError(
            f"catch = {name!r} must name an exception of Python's, such as 'Exception', or one of "
            "yours, as in 'model.py:Diverged'"
        )
    return kinds[str(name).strip().lower()]


def _as_array(value: object) -> object:
    """A list of numbers as the array that a function expects; anything else as it is."""
    if isinstance(value, dict):
        return {name: _as_array(item) for name, item in value.items()}
    try:
        return checks.real_array("args", value) if isinstance(value, list) else value
    except TypeError:
        return value


def _check_keys(name: str, table: object, known: Collection[str]) -> dict:
    if not isinstance(table, dict):
        raise ValueError(f"{name} = {table!r} must be a table")
    for key in table:
        if key in known:
            continue
        hint = checks.suggestion(key, known)
        # TOML puts every key after a [header] in that table.
        if name and any(key in keys for keys in _KEYS.values()):
            hint = "move it above the first [table]"
        elif not name and any(hasattr(kind, key) for kind in METHODS.values()):
            hint = "move it under [options]"
        raise ValueError(f"unknown key {key!r}{f' in {name}' if name else ''}; {hint}")
    return table


def _check_text(node: object) -> None:
    if isinstance(node, str) and is_garbled(node):
        shown = node.encode("utf-8", "surrogateescape")
        raise ValueError(f"the text {shown!r} is not UTF-8; save the file as UTF-8")
    if isinstance(node, dict | list):
        for child in [*node, *node.values()] if isinstance(node, dict) else node:
            _check_text(child)
