"""The options of e05saf, e05sbf and e05sbc."""

import dataclasses
from typing import NamedTuple

import jswarm
from jswarm.compat.keywords import (
    Keyword,
    Need,
    OptionError,
    Ours,
    Value,
    Words,
    at_least,
    integer,
    real,
    words,
)
from jswarm.compat.nag import needs
from jswarm.compat.nag.routine import ROUNDOFF, SWITCH, Given, Routine
from jswarm.compat.settings import Settings, settings_for, translated
from jswarm.core import checks
from jswarm.core.checks import MAX_COUNT


class _LocalRoutine(NamedTuple):
    ours: str
    long_name: str
    limits: tuple[int, int]  # of its interior and exterior iterations, in one variable


_MINIMIZERS = {
    "E04CB": _LocalRoutine("nelder-mead", "UNCON_SIMPLEX", (11, 17)),
    "E04JY": _LocalRoutine("bfgs", "BOUNDS_QUASI_FUNC_EASY", (400, 400)),
    "E04KZ": _LocalRoutine("newton", "BOUNDS_MOD_DERIV_EASY", (50, 50)),
    "E04DG": _LocalRoutine("lbfgs", "UNCON_CONJGRD_COMP", (30, 50)),
    "E04UC": _LocalRoutine("sqp", "NLP1_SOLVE", (10, 30)),
}
_BY_SPELLING = {
    spelling: minimizer
    for name, minimizer in _MINIMIZERS.items()
    for spelling in (
        *(name + form for form in ("", "F", "A", "C")),
        *(prefix + minimizer.long_name for prefix in ("", "OPT.", "NAG_OPT_", "NAGF_OPT_")),
    )
}
_MINIMIZER = Words(
    {"OFF": None} | {spelling: minimizer.ours for spelling, minimizer in _BY_SPELLING.items()},
    "OFF, " + ", ".join(f"{name}F (opt.{m.long_name.lower()})" for name, m in _MINIMIZERS.items()),
)
# Those that know of no bounds, and those that can be turned off but not limited.
_UNBOUNDED, _WITH_FIXED_LIMITS = ("nelder-mead", "lbfgs"), ("bfgs", "newton")
_POSITIVE, _FRACTION = real(0, above=True), real(0, 1)
_WEIGHTS = words("INITIAL", "MAXIMUM", "RANDOMIZED")


def _minimizer(given: Given) -> _LocalRoutine:
    return _BY_SPELLING.get(str(given.get("Local Minimizer")), _LocalRoutine("", "", (0, 0)))


def _local_keywords(phase: str, column: int, minor: int) -> tuple[Keyword, ...]:
    name, ours = f"Local {phase}", phase.lower()
    searches = Need(
        f"with {name} Iterations = 0", lambda o: o.get(f"{ours}_iterations") != 0, kept=True
    )
    return (
        Keyword(
            f"{name} Iterations",
            integer(0),
            lambda given, n: _minimizer(given).limits[column],
            f"{ours}_iterations",
            (f"{name} Major Iterations",),
            needs.LOCAL,
        ),
        Keyword(
            f"{name} Minor Iterations",
            integer(0),
            lambda given, n: minor,
            f"{ours}_minor_iterations",
            need=needs.SQP & searches,
        ),
        Keyword(
            f"{name} Tolerance",
            _POSITIVE,
            1e-4,
            f"{ours}_tolerance",
            need=needs.LOCAL & searches,
        ),
    )


_TARGET = Keyword(
    "Target Objective Value", real(), 0.0, "target", ("Target Objective",), needs.OBJECTIVE
)
_TARGET_SWITCH = "Target Objective"
_BOUNDED_LOCAL = Need(
    "unless Local Minimizer is E04KZF, E04JYF or E04UCF",
    lambda ours: ours.get("local") not in (None, *_UNBOUNDED),
)
_COMMON = (
    Keyword("Advance Cognitive", real(), 2.0, "cognitive"),
    Keyword("Advance Global", real(), 2.0, "social"),
    Keyword(
        "Boundary",
        words("IGNORE", "RESET", "FLOATING", "HYPERSPHERICAL", "FIXED"),
        "FLOATING",
        "boundary",
    ),
    Keyword("Distance Scaling", SWITCH, "ON", "distance_scaling"),
    Keyword("Distance Tolerance", _POSITIVE, 1e-4, "distance_tolerance"),
    Keyword("Function Precision", real(), ROUNDOFF**0.9, "function_precision"),
    Keyword("Local Boundary Restriction", _FRACTION, 0.5, "local_restriction", need=_BOUNDED_LOCAL),
    *_local_keywords("Interior", 0, 10),
    *_local_keywords("Exterior", 1, 30),
    Keyword("Local Minimizer", _MINIMIZER, "OFF", "local"),
    Keyword("Maximum Function Evaluations", integer(1), MAX_COUNT, "max_evals"),
    Keyword("Maximum Iterations Completed", integer(1), lambda _, n: 1000 * n, "max_iterations"),
    Keyword("Maximum Iterations Static", integer(1), 100, "max_static_iterations"),
    Keyword("Maximum Iterations Static Particles", integer(0), 0, "static_particles"),
    Keyword("Maximum Particles Converged", integer(1), MAX_COUNT, "max_converged"),
    Keyword("Maximum Particles Reset", integer(1), MAX_COUNT, "max_resets"),
    Keyword("Maximum Variable Velocity", _POSITIVE, 0.25, "max_velocity"),
    Keyword("Repeatability", SWITCH, "OFF", "repeatable"),
    Keyword("Repulsion Finalize", integer(2), MAX_COUNT, "repulsion_length", need=needs.REPULSION),
    Keyword("Repulsion Initialize", integer(2), MAX_COUNT, "repulsion_start"),
    Keyword("Repulsion Particles", integer(0), 0, "repulsion_particles", need=needs.REPULSION),
    Keyword("Seed", integer(1 - 2**63, 2**63 - 1), 0, "seed", need=needs.REPEATING, convert=abs),
    Keyword("SMP Callback Thread Safe", words("YES", "NO", "WARNING"), "WARNING", None),
    Keyword(
        "SMP Local Minimizer External",
        words(MASTER=1, ALL=None),
        "ALL",
        "exterior_starts",
        need=needs.THREADS_AND_LOCAL,
    ),
    Keyword("SMP Monitor", words("SINGLE", "ALL"), "SINGLE", None, ("SMP Monmod",)),
    Keyword("SMP Subswarm", integer(), 1, "subswarms", convert=at_least(0)),
    Keyword(
        "SMP Thread Overrun",
        integer(),
        MAX_COUNT,
        "merge_interval",
        need=needs.THREADS,
        convert=at_least(1),
    ),
    Keyword("Swarm Standard Deviation", real(0), 0.1, "spread_tolerance"),
    _TARGET,
    Keyword("Target Objective Tolerance", real(0), 0.0, "target_tolerance", need=needs.TARGET),
    Keyword("Target Warning", SWITCH, "OFF", "target_warning", need=needs.TARGET),
    Keyword("Weight Decrease", words("OFF", "INTEREST", "LINEAR"), "INTEREST", "weight_decrease"),
    Keyword(
        "Weight Initial",
        _FRACTION,
        lambda given, n: given.get("Weight Maximum", 1.0),
        "weight_initial",
        need=needs.INITIAL_WEIGHT,
    ),
    Keyword("Weight Initialize", _WEIGHTS, "MAXIMUM", "weight_start"),
    Keyword("Weight Maximum", _FRACTION, 1.0, "weight_max"),
    Keyword("Weight Minimum", _FRACTION, 0.1, "weight_min", need=needs.LEAST_WEIGHT),
    Keyword("Weight Reset", _WEIGHTS, "MAXIMUM", "weight_reset"),
    Keyword("Weight Value", real(0, 1 / 3), 0.01, "weight_rate", need=needs.INTEREST),
)
_SAFEGUARD = Keyword(
    "Target Objective Safeguard",
    real(2 * ROUNDOFF),
    10 * ROUNDOFF,
    "target_safeguard",
    need=needs.TARGET,
)
_CHECKS = ("OFF", "ON", "OBJECTIVE", "FULL")
_BOUNDED = (
    Keyword("Optimize", words("MINIMIZE", "MAXIMIZE"), "MINIMIZE", "goal"),
    dataclasses.replace(_SAFEGUARD, default=100 * ROUNDOFF),
    Keyword("Verify Gradients", words(*_CHECKS), "ON", "verify_gradients", need=needs.GRADIENTS),
)
_CONSTRAINED = (
    Keyword(
        "Constraint Norm",
        words("L1", "L2", "L2SQ", "LMAX", EUCLIDEAN="l2"),
        "L1",
        "constraint_norm",
        need=needs.CONSTRAINTS,
    ),
    Keyword(
        "Constraint Scale Maximum",
        real(1, above=True),
        1e6,
        "max_constraint_scale",
        need=needs.SCALING,
    ),
    Keyword(
        "Constraint Scaling",
        words("OFF", "INITIAL", "ADAPTIVE"),
        "INITIAL",
        "constraint_scaling",
        need=needs.CONSTRAINTS,
    ),
    Keyword(
        "Constraint Superiority", _POSITIVE, 0.01, "constraint_superiority", need=needs.CONSTRAINTS
    ),
    Keyword("Constraint Tolerance", real(0), 1e-4, "constraint_tolerance", need=needs.CONSTRAINTS),
    Keyword("Constraint Warning", SWITCH, "ON", "constraint_warning", need=needs.CONSTRAINTS),
    Keyword("Objective Scale", _POSITIVE, 1.0, "objective_scale", need=needs.OWN_SCALE),
    Keyword(
        "Objective Scaling",
        words("MAXIMUM", "MEAN", "USER"),
        "MAXIMUM",
        "objective_scaling",
        need=needs.SCALING,
    ),
    Keyword("Optimize", words("MINIMIZE", "MAXIMIZE", CONSTRAINTS="feasible"), "MINIMIZE", "goal"),
    Keyword("Start", words(COLD=None, WARM=True), "COLD", "warm_start"),
    _SAFEGUARD,
    Keyword(
        "Verify Gradients",
        words(*_CHECKS, "CONSTRAINTS"),
        "ON",
        "verify_gradients",
        need=needs.GRADIENTS,
    ),
)


class SwarmRoutine(Routine):
    method = "swarm"

    def assign(self, given: Given, keyword: Keyword, text: str) -> None:
        if keyword is _TARGET and text.upper() in SWITCH.meanings:
            given[_TARGET_SWITCH] = text.upper()
            return
        super().assign(given, keyword, text)
        is_set = keyword.name in given
        if keyword is _TARGET:
            given[_TARGET_SWITCH] = "ON" if is_set else "OFF"
        elif keyword.name == "Weight Initial" and is_set:
            given["Weight Initialize"] = "INITIAL"
        elif (
            keyword.name == "Function Precision"
            and not ROUNDOFF <= float(given.get(keyword.name, 0)) < 1
        ):
            given.pop(keyword.name, None)
        self._check_relations(given)

    def report(self, given: Given, keyword: Keyword, n: int) -> tuple[Value | None, str | None]:
        value, annotation = super().report(given, keyword, n)
        return value, str(given.get(_TARGET_SWITCH, "OFF")) if keyword is _TARGET else annotation

    def settings(self, given: Given, base: Ours) -> Settings:
        given = dict(given)
        target = given.pop(_TARGET.name, 0.0)
        if given.get(_TARGET_SWITCH) == "ON":
            given[_TARGET.name] = target
        if "Weight Initial" in given:
            given.setdefault("Weight Initialize", "MAXIMUM")
        for name in ("Local Interior Iterations", "Local Exterior Iterations"):
            if _minimizer(given).ours in _WITH_FIXED_LIMITS and given.get(name):
                checks.warn(f"{name} has no effect with E04JYF or E04KZF, unless it is 0")
                del given[name]
        safeguard = self.spellings[_SAFEGUARD.name].default
        if safeguard != _SAFEGUARD.default:
            base = {"target_safeguard": safeguard, **base}

        options = translated(self.pairs(given), base)
        options.pop("constrained", None)
        if options.get("local") in _UNBOUNDED:
            options.setdefault("local_restriction", None)
        if options.pop("repeatable", False):
            options.setdefault("seed", 0)
        if options.get("warm_start") is True:
            if base.get("warm_start") is None:
                raise OptionError("Start = WARM needs memories; give the option warm_start too")
            options["warm_start"] = base["warm_start"]
        return settings_for(jswarm.Swarm, options)

    def _check_relations(self, given: Given) -> None:
        def value(name: str) -> float:
            return float(self.report(given, self.spellings[name], 1)[0] or 0)

        if value("Advance Cognitive") == value("Advance Global") == 0:
            raise OptionError("Advance Cognitive and Advance Global cannot both be 0")
        least, first, most = map(value, ("Weight Minimum", "Weight Initial", "Weight Maximum"))
        if not least <= first <= most:
            raise OptionError(
                f"Weight Minimum, Initial and Maximum would be {least}, {first} and {most}; each "
                "must be at most the next, so set them in an order that keeps them so"
            )


BND_PSO = SwarmRoutine("e05saf", (*_COMMON, *_BOUNDED))
NLP_PSO = SwarmRoutine("e05sbf", (*_COMMON, *_CONSTRAINED))
