"""The controls of BGO, TRB, UGO and LHS: each one's keyword in a spec file, and its key."""

import dataclasses
import sys
from collections.abc import Callable

import numpy as np

from jswarm.compat.galahad import needs
from jswarm.compat.keywords import (
    Keyword,
    Need,
    OptionError,
    Value,
    ValueType,
    at_least,
    integer,
    real,
)

_TRUE = ("", "ON", "TRUE", ".TRUE.", "T", "YES", "Y")
_FALSE = ("OFF", "NO", "N", "FALSE", ".FALSE.", "F")


class Logical:
    def read(self, text: str) -> bool:
        if text.upper() not in (*_TRUE, *_FALSE):
            raise OptionError("must be yes, no, on, off, true or false")
        return text.upper() in _TRUE

    def checked(self, value: object) -> bool:
        if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
            raise OptionError("must be True or False")
        return bool(value)


class Text:
    def read(self, text: str) -> str:
        return self.checked(text or None)

    def checked(self, value: object) -> str:
        if not isinstance(value, str):
            raise OptionError("must be a string")
        return value.strip()


_KINDS: dict[type, ValueType] = {bool: Logical(), str: Text(), int: integer(), float: real()}
_POSITIVE, _SHARE = real(0, above=True), real(0, 1, above=True)
_EPS = sys.float_info.epsilon
_SAMPLING = ("uniform", "midpoints", "hypercube")
# The values of TRB's `model` and `norm` that mean something here.
MODELS = {0: False, 1: True, 2: False, 3: True, 4: True, 5: True, 6: True}
NORMS = {0: None, 1: None, -1: "identity"}


def _control(
    name: str,
    key: str,
    default: Value,
    ours: str | None = None,
    kind: ValueType | None = None,
    need: Need | None = None,
    convert: Callable | None = None,
) -> Keyword:
    return Keyword(name, kind or _KINDS[type(default)], default, ours, (key,), need, convert)


def _at_least(
    least: float, name: str, key: str, default: float, ours: str, need: Need | None = None
) -> Keyword:
    """A number that GALAHAD takes whatever its size. One below `least` acts as `least`."""
    return _control(name, key, default, ours, need=need, convert=at_least(least))


def _seconds(limit: float) -> float | None:
    return None if limit < 0 else max(limit, 1e-9)


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


_EVERY_BLOCK = (
    _control("error-printout-device", "error", 6),
    _control("space-critical", "space_critical", False),
    _control("deallocate-error-fatal", "deallocate_error_fatal", False),
)


def _inner(prefix: str) -> tuple[Keyword, ...]:
    return (
        *_EVERY_BLOCK,
        _control("printout-device", "out", 6),
        _control("print-level", "print_level", 0),
        _control("output-line-prefix", "prefix", prefix),
    )


_INNER_SOLVER = (
    _control("start-print", "start_print", -1),
    _control("stop-print", "stop_print", -1),
    _control("iterations-between-printing", "print_gap", 1),
    _control("alive-device", "alive_unit", 40),
    _control("alive-filename", "alive_file", "ALIVE.d"),
    _control("maximum-cpu-time-limit", "cpu_time_limit", -1.0),
    _control("maximum-clock-time-limit", "clock_time_limit", -1.0),
)

_BGO = (
    *_EVERY_BLOCK,
    _control("printout-device", "out", 6, "device"),
    _control("print-level", "print_level", 0, "print_level", convert=at_least(0)),
    _control(
        "output-line-prefix", "prefix", '""', "prefix", need=needs.PRINTING, convert=_unquoted
    ),
    _at_least(0, "maximum-current-random-searches", "attempts_max", 10, "max_attempts"),
    _control("maximum-number-of-evaluations", "max_evals", 10000, "max_evals", integer(1)),
    _control(
        "sampling-strategy",
        "sampling_strategy",
        1,
        "sampling",
        need=needs.DESCENTS,
        convert=lambda number: _SAMPLING[min(max(number, 1), 3) - 1],
    ),
    _at_least(
        1, "hypercube-discretization", "hypercube_discretization", 2, "divisions", needs.CELLS
    ),
    _control("alive-device", "alive_unit", 40, "alive"),
    _control("alive-filename", "alive_file", "ALIVE.d", "stop_file"),
    _control("infinity-value", "infinity", 1e19, "infinity", _POSITIVE),
    _control("minimum-objective-before-unbounded", "obj_unbounded", -(_EPS**-2), "unbounded_value"),
    _control("maximum-cpu-time-limit", "cpu_time_limit", -1.0, "max_cpu_time", convert=_seconds),
    _control("maximum-clock-time-limit", "clock_time_limit", -1.0, "max_time", convert=_seconds),
    _control("hessian-available", "hessian_available", True, "use_hessian"),
    _control(
        "random-multistart",
        "random_multistart",
        False,
        "mode",
        convert=lambda on: "restart" if on else "probe",
    ),
)

_CLAMPED_NUMBERS: tuple[tuple[float, str, str, float, str], ...] = (
    (0, "maximum-number-of-iterations", "maxit", 100, "local_iterations"),
    (0, "absolute-gradient-accuracy-required", "stop_pg_absolute", 1e-5, "gradient_tolerance"),
    (0, "relative-gradient-reduction-required", "stop_pg_relative", 1e-9, "gradient_reduction"),
    (0, "minimum-step-allowed", "stop_s", _EPS, "step_tolerance"),
    (0, "inner-iteration-relative-accuracy-required", "stop_rel_cg", 0.01, "cg_tolerance"),
    (_EPS, "very-successful-iteration-tolerance", "eta_very_successful", 0.9, "expand_ratio"),
    (_EPS, "too-successful-iteration-tolerance", "eta_too_successful", 2.0, "max_expand_ratio"),
    (1, "trust-region-increase-factor", "radius_increase", 2.0, "expand_factor"),
    (
        _EPS,
        "trust-region-maximum-decrease-factor",
        "radius_reduce_max",
        0.0625,
        "min_shrink_factor",
    ),
)
# Outside these ranges a descent could not move, or would never end.
_LIMITED_NUMBERS = (
    ("maximum-trust-region-radius", "maximum_radius", 1e8, "max_radius", _POSITIVE),
    ("successful-iteration-tolerance", "eta_successful", 1e-8, "accept_ratio", real(0, 1)),
    ("trust-region-decrease-factor", "radius_reduce", 0.5, "shrink_factor", _SHARE),
)
_TRB = (
    *_inner('" - TRB:"'),
    *_INNER_SOLVER,
    *(_at_least(*row, needs.DESCENTS) for row in _CLAMPED_NUMBERS),
    *(_control(*row, need=needs.DESCENTS) for row in _LIMITED_NUMBERS),
    _control(
        "initial-trust-region-radius",
        "initial_radius",
        100.0,
        "initial_radius",
        need=needs.DESCENTS,
        convert=lambda radius: radius if radius > 0 else 100.0,
    ),
    _control("sub-problem-direct", "subproblem_direct", False, "direct", need=needs.FACTORS),
    _control("model-used", "model", 2, "secant", convert=MODELS.get),
    _control("norm-used", "norm", 1, "preconditioner", need=needs.DESCENTS, convert=NORMS.get),
    _control("advanced-start", "advanced_start", 0),
    _control("more-toraldo-search-length", "more_toraldo", 0),
    _control("history-length-for-non-monotone-descent", "non_monotone", 1),
    _control("semi-bandwidth-for-band-norm", "semi_bandwidth", 5),
    _control("number-of-lbfgs-vectors", "lbfgs_vectors", 10),
    _control("number-of-lin-more-vectors", "icfs_vectors", 10),
    _control("max-number-of-secant-vectors", "max_dxg", 100),
    _control("mi28-l-fill-size", "mi28_lsize", 10),
    _control("mi28-r-entry-size", "mi28_rsize", 10),
    _control("infinity-value", "infinity", 1e19),
    _control("minimum-objective-before-unbounded", "obj_unbounded", -(_EPS**-2)),
    _control("hessian-available", "hessian_available", True),
    _control("exact-GCP-used", "exact_gcp", True),
    _control("subproblem-solved-accurately", "accurate_bqp", False),
    _control("retrospective-trust-region", "retrospective_trust_region", False),
    _control("renormalize-radius", "renormalize_radius", False),
    _control("two-norm-trust-region-used", "two_norm_tr", False),
)

_UGO = (
    *_inner('" - UGO:"'),
    *_INNER_SOLVER,
    _at_least(2, "maximum-number-of-iterations", "maxit", 100, "line_evals", needs.LINES),
    _at_least(2, "number-of-initial-points", "initial_points", 2, "line_points", needs.LINES),
    _at_least(
        0, "maximum-interval-length-required", "stop_length", 1e-5, "line_tolerance", needs.LINES
    ),
    _control(
        "lipschitz-estimate-used",
        "lipschitz_estimate_used",
        3,
        "lipschitz",
        need=needs.LINES,
        convert=lambda number: {1: "given", 2: "global"}.get(number, "local"),
    ),
    _control(
        "global-lipschitz-constant",
        "global_lipschitz_constant",
        -1.0,
        "constant",
        need=needs.CONSTANT,
    ),
    _control(
        "lipschitz-reliability-parameter",
        "reliability_parameter",
        -1.0,
        "reliability",
        need=needs.ESTIMATE,
        convert=lambda factor: max(factor, 1) if factor > 0 else None,
    ),
    _at_least(
        _EPS,
        "lipschitz-lower-bound",
        "lipschitz_lower_bound",
        1e-8,
        "min_lipschitz",
        needs.ESTIMATE,
    ),
    _at_least(0, "try-newton-tolerance", "small_g_for_newton", 1e-3, "newton_slope", needs.NEWTON),
    _at_least(0, "sufficient-gradient-tolerance", "small_g", 1e-6, "slope_tolerance", needs.NEWTON),
    _at_least(
        0, "refine-with-newton-iterations", "refine_with_newton", 5, "polish_steps", needs.POLISH
    ),
    _control(
        "sufficient-objective-value", "obj_sufficient", -(_EPS**-2), "target", need=needs.ONE_LINE
    ),
    _control("next-interval-selection-method", "next_interval_selection", 1),
    _control("second-derivative-available", "second_derivative_available", True),
    _control("block-of-storage-allocated", "storage_increment", 1000),
    _control("out-of-core-buffer", "buffer", 70),
)

_LHS = (
    *_inner('" - LHS:"'),
    _at_least(1, "duplication-factor", "duplication", 5, "duplication", needs.CELLS),
)

BLOCKS = {"BGO": _BGO, "TRB": _TRB, "UGO": _UGO, "LHS": _LHS}


def _on_its_own(block: tuple[Keyword, ...]) -> tuple[Keyword, ...]:
    """Without BGO around it, a solver's own printing, limits and alive file take effect."""
    bgos = {keyword.name: keyword for keyword in _BGO}
    return tuple(
        dataclasses.replace(keyword, ours="use_hessian")
        if keyword.name == "second-derivative-available"
        else bgos.get(keyword.name, keyword)
        for keyword in block
    )


ON_THEIR_OWN = {
    "TRB": _on_its_own(_TRB),
    "UGO": _on_its_own(_UGO),
    "LHS": tuple(
        dataclasses.replace(keyword, default='""') if keyword.aliases == ("prefix",) else keyword
        for keyword in _LHS
    ),
}
