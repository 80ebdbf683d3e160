"""A result in short, as text and as HTML."""

import decimal
import enum
import html
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jswarm.formats import labels, table
from jswarm.formats.table import Fields
from jswarm.runtime.tracers import is_traced

_MOST_ITEMS = 8  # of an array or a container
_MOST_ROWS = 20  # for the arrays of x
_FIRST_PROBLEMS = 5
_IN_LINE = ("x", "fun", "success", "status", "violation", "nfev", "nit")


def as_text(result: Fields, most_fits: int = _FIRST_PROBLEMS) -> str:
    """One line for a run, a few for a sweep, and a table for a fit."""
    if labels.is_lazy(result.status):
        return f"Result of {result.status.size:,} fits, which dask.compute(result) will make"
    result = labels.unlabelled(result)
    if _is_whole(result) and table.is_fit(result):
        headline, rows, facts = _fit_summary(result, most_fits)
        return "\n".join([headline, *_aligned(rows), *_aligned(list(map(list, facts.items())))])
    if _is_whole(result) and np.ndim(result.status):
        lines = [f"  {name:<8}{value}" for name, value in _statistics(result).items()]
        return "\n".join([_headline(result), *lines])
    shown = {name: _short(getattr(result, name)) for name in _IN_LINE}
    if _is_whole(result):
        shown["status"] = result._codes(int(result.status)).name
    return f"Result({', '.join(f'{name}={value}' for name, value in shown.items())})"


def as_html(result: Fields) -> str | None:
    """Tables for a notebook, or None if the text form is all that can be shown."""
    if labels.is_lazy(result.status) or not _is_whole(result := labels.unlabelled(result)):
        return None
    if table.is_fit(result):
        headline, lines, facts = _fit_summary(result)
        heads, *others = lines
        first = _row(heads, []) if np.ndim(result.status) else _row(heads[:1], heads[1:])
        body = first + "".join(_row(line[:1], line[1:]) for line in others)
        return f"<p><b>{headline}</b></p><table>{body}</table>{_pairs(facts)}"
    if np.ndim(result.status):
        return _facts(_headline(result), _statistics(result)) + _first_problems(result)
    arrays, fields = table.arrays(result.x), table.scalars(result)
    rows = {name: _short(arrays[name]) for name in list(arrays)[:_MOST_ROWS]}
    if len(arrays) > _MOST_ROWS:
        rows["..."] = f"{len(arrays) - _MOST_ROWS:,} more in x"
    rows["fun"] = _short(result.fun)
    if result.violation or not result.feasible:
        verdict = "within tolerance" if result.feasible else "infeasible"
        rows["violation"] = f"{result.violation:.3g} ({verdict})"
    rows["status"] = f"{fields['status']}: {result.message}"
    rows["nfev"] = f"{result.nfev:,}" + f" ({result.n_failed:,} failed)" * bool(result.n_failed)
    rows |= {"nit": f"{result.nit:,}", "seed": str(fields["seed"])}
    return _facts("Success" if result.success else "No success", rows)


def _is_whole(result: Fields) -> bool:
    """Whether the leaves are a result's own. As a pytree it may hold tracers, shapes or means."""
    status, success = result.status, result.success
    arrays = isinstance(status, enum.IntEnum | np.ndarray | np.generic | jax.Array)
    return (
        arrays
        and not is_traced(result)
        and np.asarray(status).dtype.kind == "i"
        and np.asarray(success).dtype == bool
    )


def _short(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + _some(value.items(), lambda item: f"{item[0]!r}: {_short(item[1])}") + "}"
    if type(value) is list or type(value) is tuple:
        return ("[{}]" if type(value) is list else "({})").format(_some(value, _short))
    if is_traced(value) or not isinstance(value, np.ndarray | np.generic | jax.Array):
        return str(value)
    array: Any = np.asarray(value)
    if array.ndim > 1 and array.size > 2 * _MOST_ITEMS:
        return f"<{' x '.join(map(str, array.shape))} array>"
    if array.ndim:
        return f"[{_some(array, _short)}]"
    if array.dtype.kind != "f":
        return str(array)
    return f"{array:.{min(np.finfo(array.dtype).precision + 1, 9)}g}"


def _some(items: Iterable, show: Callable[..., str]) -> str:
    items = list(items)
    rest = [f"... {len(items) - _MOST_ITEMS:,} more"] * (len(items) > _MOST_ITEMS)
    return ", ".join([*map(show, items[:_MOST_ITEMS]), *rest])


def _headline(sweep: Fields) -> str:
    return f"Sweep of {np.size(sweep.status):,} problems, {np.sum(sweep.success):,} successful"


def _statistics(sweep: Fields) -> dict[str, str]:
    status, success, fun, nfev = (
        np.asarray(leaf).ravel() for leaf in (sweep.status, sweep.success, sweep.fun, sweep.nfev)
    )
    rows = {}
    if success.any():
        low, middle, high = np.quantile(fun[success], [0, 0.5, 1])
        rows["fun"] = f"{low:.6g} to {high:.6g}, median {middle:.6g}"
    if len(status):
        rows["nfev"] = f"{nfev.sum(dtype=np.int64):,}, median {np.median(nfev):,.0f}"
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        rows["status"] = ", ".join(f"{n:,} {sweep._codes(code).name}" for code, n in counts)
    return rows


def _first_problems(sweep: Fields) -> str:
    if np.ndim(sweep.status) > 1 or not len(sweep.status):
        return ""
    arrays = list(table.arrays(sweep.x).items())[:_MOST_ITEMS]
    rows = [_row(["", *(name for name, _ in arrays), "fun", "nfev", "status"], [])]
    for index, code in enumerate(np.asarray(sweep.status)[:_FIRST_PROBLEMS]):
        numbers = [*(array for _, array in arrays), sweep.fun, sweep.nfev]
        cells = [_short(np.asarray(column)[index]) for column in numbers]
        rows.append(_row([str(index)], [*cells, sweep._codes(code).name]))
    if len(sweep.status) > _FIRST_PROBLEMS:
        rows.append(_row(["..."], []))
    return f"<table>{''.join(rows)}</table>"


def _fit_summary(
    fit: Fields, most: int = _FIRST_PROBLEMS
) -> tuple[str, list[list[str]], dict[str, str]]:
    """A headline, the rows of a table of value ± error, and further facts."""
    found = {name.removeprefix("x."): entry for name, entry in table.parameters(fit).items()}
    info, shape = fit.info, np.shape(fit.status)
    if not shape:
        rows = [[name, _estimate(entry, ())] for name, entry in list(found.items())[:_MOST_ROWS]]
        for row, entry in zip(rows, found.values(), strict=False):
            row += [_interval(entry, ())] if entry.ends else []
            row += (
                [f"or {_value(entry.alternative[()])}"]
                if entry.alternative is not None and info["ambiguous"]
                else []
            )
        rows += [["...", f"{len(found) - _MOST_ROWS:,} more"]] * (len(found) > _MOST_ROWS)
        status = fit._codes(int(fit.status))
        facts = {
            "reduced chi-square": f"{info['reduced_chi_square']:.6g}",
            "degrees of freedom": f"{info['dof']:,}",
            "status": f"{status.name} after {fit.nfev:,} evaluations",
        }
        if info.get("ambiguous"):
            values = f"{info['alternative']['fun']:.6g} against {fit.fun:.6g}"
            facts["ambiguous"] = f"the values after 'or' fit about as well, with fun {values}"
        headline = f"{'Fit' if fit.success else 'Unsuccessful fit'} to {info['n_points']:,} points"
        return headline, rows, facts
    shown, count = list(found)[:_MOST_ITEMS], np.size(fit.status)
    more = ["..."] * (len(found) > _MOST_ITEMS)
    rows = [["", *shown, *more]]
    for index in itertools.islice(np.ndindex(shape), most):
        name = str(info["label"][index]) if "label" in info else ", ".join(map(str, index))
        rows.append([name, *(_estimate(found[entry], index) for entry in shown), *more])
        entries = [found[entry] for entry in shown]
        if "lower" in info:
            rows.append(["", *(_interval(entry, index) for entry in entries), *more])
        if "ambiguous" in info and info["ambiguous"][index]:
            others = (_value(np.asarray(entry.alternative)[index]) for entry in entries)
            rows.append(["  or", *others, *more])
    rows += [["..."]] * (count > most)
    facts, quality = {}, np.asarray(info["reduced_chi_square"])
    if np.isfinite(quality).any():
        low, middle, high = np.quantile(quality[np.isfinite(quality)], [0, 0.5, 1])
        spread = f"{low:.4g} to {high:.4g}, median " * (low < high).item()
        facts["reduced chi-square"] = f"{spread}{middle:.4g}"
    for name in ("at_bound", "undetermined"):
        flags = np.any(list(table.entries(info[name], len(shape)).values()), axis=0)
        if flagged := np.sum(flags & np.asarray(fit.success)):
            facts[name.replace("_", " ")] = f"a parameter in {flagged:,} of the fits"
    if flagged := np.sum(info.get("ambiguous", 0)):
        facts["ambiguous"] = f"another solution is about as good in {flagged:,} of the fits"
    facts["status"] = _statistics(fit)["status"]
    headline = f"{count:,} fits, {np.sum(fit.success):,} successful"
    codes = fit._codes
    confirmed = np.isin(fit.status, [codes.CONVERGED, codes.TARGET_REACHED, codes.ALL_FIXED])
    if doubtful := np.sum(fit.success & ~confirmed):
        headline += f": {np.sum(fit.success & confirmed):,} confirmed, {doubtful:,} unconfirmed"
    return headline, rows, facts


def _estimate(parameter: table.Parameter, index: tuple[int, ...]) -> str:
    """A value to the place of its error's second digit."""
    value, error, flag = (part[index] for part in parameter[:3])
    if flag or not (0 < error < np.inf and np.isfinite(value)):
        note = f" ({flag})" if flag else "" if np.isnan(error) else f" ± {error:g}"
        return _value(value) + note
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = int(f"{max(abs(value), error):e}".partition("e")[2])
    places = min(first - last, np.finfo(value.dtype).precision)
    if places < first - last:
        return f"{value:.{places + 1}g} ± {error:.2g}"
    if -4 <= first <= 5 and last <= 0:
        return f"{value:.{-last}f} ± {error:.{-last}f}"
    value, error = (decimal.Decimal(float(number)).scaleb(-first) for number in (value, error))
    return f"({value:.{places}f} ± {error:.{places}f})e{first}"


def _value(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, np.floating) else str(value)


def _interval(parameter: table.Parameter, index: tuple[int, ...]) -> str:
    """With enough digits to show three of its width."""
    low, high = (float(end[index]) for end in parameter.ends)
    ratio = max(abs(low), abs(high)) / (high - low) if 0 < high - low < np.inf else 1e3
    digits = min(int(np.log10(max(ratio, 1))) + 4, 16)
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _facts(caption: str, rows: dict[str, str]) -> str:
    return f"<p><b>{caption}</b></p>{_pairs(rows)}"


def _pairs(rows: dict[str, str]) -> str:
    return f"<table>{''.join(_row([name], [value]) for name, value in rows.items())}</table>"


def _row(heads: list[str], cells: list[str]) -> str:
    tagged = [*(("th", text) for text in heads), *(("td", text) for text in cells)]
    row = "".join(f'<{tag} style="text-align: left">{_text(text)}</{tag}>' for tag, text in tagged)
    return f"<tr>{row}</tr>"


def _text(text: str) -> str:
    """Notebooks typeset what lies between two $ or after a backslash, but never across a tag."""
    escaped = html.escape(text)
    return escaped.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
