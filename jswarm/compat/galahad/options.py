"""GALAHAD's dicts of options, and their translation."""

import sys
from collections.abc import Iterable, Mapping

import jswarm
from jswarm.compat.galahad.controls import BLOCKS, MODELS, NORMS, ON_THEIR_OWN
from jswarm.compat.galahad.package import Entries
from jswarm.compat.keywords import Keyword, OptionError, Ours, Value, unknown
from jswarm.compat.settings import Settings, settings_for, translated
from jswarm.core import checks

# The values that are set, by block and then by keyword.
Given = dict[str, dict[str, Value]]

_INNER = {f"{block.lower()}_options": block for block in BLOCKS if block != "BGO"}
# The options of the packages that TRB calls.
_BELOW_TRB = [f"{name}_options" for name in ("trs", "gltr", "psls", "lms", "lms_prec", "sha")]
# Pairs of which the first is cut down to the second, and pairs of which the second is raised.
_CAPPED = (
    ("initial_radius", "max_radius"),
    ("min_shrink_factor", "shrink_factor"),
    ("line_points", "line_evals"),
)
_RAISED = (("accept_ratio", "expand_ratio"), ("expand_ratio", "max_expand_ratio"))
_DEFAULTS = {keyword.ours: keyword.default for keyword in BLOCKS["BGO"]}


class _UnsetUnit(int):
    """The default `alive_unit`. Only a user who assigns one, even an equal one, gets the file."""


class _UnsetFile(str):
    """The default `alive_file`, likewise."""


_UNSET = {"alive": _UnsetUnit, "stop_file": _UnsetFile}


def as_options(given: Given) -> Entries:
    """The dict of `bgo.initialize`, with defaults for what is not given."""
    inner = {key: _table(BLOCKS[block], given.get(block, {})) for key, block in _INNER.items()}
    return _table(BLOCKS["BGO"], given.get("BGO", {})) | inner


def own_options(block: str) -> Entries:
    """The default options of TRB, UGO or LHS, used without BGO."""
    return _table(ON_THEIR_OWN[block], {}) | {key: {} for key in _BELOW_TRB if block == "TRB"}


def as_given(options: Mapping[str, object]) -> Given:
    """What the user has set in BGO's dict. Any such option that has no effect warns."""
    _require_dict("options", options)
    given = {"BGO": _set_in("options", options, "BGO", BLOCKS["BGO"])}
    for key, block in _INNER.items():
        given[block] = _set_in(f"options[{key!r}]", options.get(key, {}), block, BLOCKS[block])
    return given


def has_effect(keyword: Keyword, value: Value) -> bool:
    known = {"model-used": set(MODELS), "norm-used": set(NORMS)}.get(keyword.name)
    return keyword.ours is not None and (known is None or value in known)


def settings_of(given: Given, base: Ours) -> Settings:
    """The translation. `base` may also give the number of `variables`, or an `absent` Hessian."""
    return _settings([p for block in given for p in _pairs(BLOCKS[block], given[block])], base)


def own_settings(block: str, options: Entries | None, base: Ours) -> Settings:
    """The same for the dict of TRB, UGO or LHS, used without BGO."""
    keywords = ON_THEIR_OWN[block]
    values = _set_in("options", {} if options is None else options, block, keywords)
    return _settings(_pairs(keywords, values), base)


def _table(keywords: Iterable[Keyword], values: Mapping[str, Value]) -> Entries:
    def default(keyword: Keyword) -> object:
        marked = _UNSET.get(str(keyword.ours))
        return marked(keyword.default) if marked else keyword.default

    return {keyword.aliases[0]: values.get(keyword.name, default(keyword)) for keyword in keywords}


def _pairs(keywords: Iterable[Keyword], values: Mapping[str, Value]) -> list[tuple[Keyword, Value]]:
    return [(keyword, values[keyword.name]) for keyword in keywords if keyword.name in values]


def _settings(pairs: list[tuple[Keyword, Value]], base: Ours) -> Settings:
    options = translated(pairs, {"infinity": _DEFAULTS["infinity"], **base})
    options.pop("variables", None)
    if any([options.pop("secant", False), options.pop("absent", False)]):
        options["use_hessian"] = False
    if options.pop("device", 6) < 0:
        options |= {"print_level": 0, "prefix": ""}
    # Import and solve write no file, so the alive file is made only for those who set it.
    if "alive" in options:
        name = options.get("stop_file", _DEFAULTS["stop_file"])
        options["stop_file"] = name if options.pop("alive") > 0 else None
    constant = options.pop("constant", 0)
    if options.get("lipschitz") == "given":
        options["lipschitz"] = constant if constant > 0 else "local"

    # GALAHAD takes related controls in any order, and these readings act as it then does.
    def value(name: str) -> float:
        return options.get(name, getattr(jswarm.Multistart, name))

    for smaller, larger in _CAPPED:
        if value(smaller) > value(larger):
            options[smaller] = value(larger)
    for smaller, larger in _RAISED:
        if value(smaller) > value(larger):
            options[larger] = value(smaller)
    return settings_for(jswarm.Multistart, options)


def _set_in(name: str, options: object, block: str, table: Iterable[Keyword]) -> dict[str, Value]:
    """The values that are not the defaults of `initialize`."""
    keywords, values = {keyword.aliases[0]: keyword for keyword in table}, {}
    nested = {"BGO": list(_INNER), "TRB": _BELOW_TRB}.get(block, [])
    for key, given in _require_dict(name, options).items():
        if key in nested:
            if block == "TRB" and _require_dict(f"{name}[{key!r}]", given):
                checks.warn(f"{name}[{key!r}] has no effect here")
            continue
        if key not in keywords:
            raise OptionError(f"in {name}, {unknown(str(key), [*keywords, *nested])}")
        keyword = keywords[key]
        assigned = keyword.ours in _UNSET and not isinstance(given, _UnsetUnit | _UnsetFile)
        if isinstance(given, float) and abs(given) > sys.float_info.max:
            given = sys.float_info.max if given > 0 else -sys.float_info.max
        try:
            value = keyword.kind.checked(given)
        except OptionError as error:
            raise OptionError(f"{name}[{key!r}] = {given!r} {error}") from None
        if assigned or value != keyword.default:
            values[keyword.name] = value
            if not has_effect(keyword, value):
                checks.warn(f"{name}[{key!r}] = {value!r} has no effect here")
    return values


def _require_dict(name: str, options: object) -> Mapping:
    if not isinstance(options, Mapping):
        raise TypeError(f"{name}={options!r} must be a dict, as from initialize()")
    return options
