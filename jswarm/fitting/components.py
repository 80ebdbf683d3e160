"""Steady labels: which components of a model can be swapped, and their order in each fit."""

from typing import NamedTuple

import numpy as np

from jswarm.fitting.misfit import Misfit
from jswarm.fitting.probes import Probes

_APART = np.array([0.13, -0.11])  # of two parameters from their like, as shares of the range
# A parameter is moved through these shares of its range, with all others at each of those.
_PATH, _SETTINGS = np.linspace(0.04, 0.96, 8), np.array([0.08, 0.42, 0.83])


class Family(NamedTuple):
    """Components that are alike in form and in bounds."""

    members: np.ndarray  # (components, parameters of each), in the order of the user's writing
    key: int  # the column that tells them apart
    fraction: np.ndarray  # the index of f, if there are two that are weighted by f and 1 - f

    def has_any(self, parameters: np.ndarray) -> bool:
        return bool(parameters[self.members].any() or parameters[self.fraction].any())


def families_of(probes: Probes, rank: np.ndarray, shared: np.ndarray) -> list[Family]:
    """`rank` is each parameter's place as the user wrote them.

    At a point where all parameters of equal bounds are equal, every swap of components changes
    nothing. So moving only two of them shows whether some swap takes the one to the other.
    """
    kinds = np.stack([probes.lower, probes.upper, probes.misfit.bounds.logarithms, shared], axis=1)
    first = (kinds[:, None] == kinds).all(axis=2).argmax(axis=1)
    tied, orbits = probes.shares[:, first], []
    fractions = np.flatnonzero((kinds[:, :3] == (0, 1, 0)).all(axis=1))
    tied[:, fractions] = 0.5
    left = np.argsort(rank)
    while len(left):
        others = left[1:][first[left[1:]] == first[left[0]]]
        for shares in tied:
            pairs = [[(left[0], other), (other, left[0])] for other in others]
            curves = _with_moved(probes, shares, np.array(pairs, int).reshape(-1, 2, 2))
            others = others[probes.same(curves[:, 0], curves[:, 1])]
        orbits += [np.append(left[0], others)] * bool(len(others))
        left = left[1:][~np.isin(left[1:], others)]
    groups: list[list[np.ndarray]] = []
    for orbit in orbits:
        for group in groups:
            if (matched := _matched(probes, tied, group[0], orbit)) is not None:
                group.append(matched)
                break
        else:
            groups.append([orbit])
    found = (_family(probes, np.stack(group, axis=1), fractions) for group in groups)
    return [family for family in found if family]


def _with_moved(probes: Probes, shares: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The curves with each of the (..., 2) pairs of parameters moved apart from their like."""
    moved = (np.eye(len(shares))[pairs] * _APART[:, None]).sum(axis=-2)
    return probes.curves(probes.points(shares + moved))


def _matched(
    probes: Probes, tied: np.ndarray, leading: np.ndarray, orbit: np.ndarray
) -> np.ndarray | None:
    """The orbit in the order of the leading one's components, if it belongs to those."""
    if len(leading) != len(orbit):
        return None
    for shares in tied:
        pairs = np.stack(np.meshgrid(leading, orbit, indexing="ij"), axis=-1)
        curves = _with_moved(probes, shares, pairs)
        # Moving two parameters of one component gives a curve unlike the others of its row.
        alike = probes.same(curves[:, :, None], curves[:, None]).sum(axis=2)
        if (alike == 1).any(axis=1).all():
            return orbit if len(orbit) == 2 else orbit[alike.argmin(axis=1)]
    return None


def _family(probes: Probes, members: np.ndarray, fractions: np.ndarray) -> Family | None:
    """If the components can be swapped. One exchange and one rotation make up every order."""
    others = np.setdiff1d(fractions, members)[:, None] if len(members) == 2 else ()
    for fraction in (fractions[:0], *others):
        points = np.repeat(probes.points(probes.shares)[None], 3, axis=0)
        points[1][:, members[:2]] = points[0][:, members[1::-1]]
        points[2][:, members] = points[0][:, np.roll(members, 1, axis=0)]
        points[1:, :, fraction] = 1 - points[1:, :, fraction]
        curves = probes.curves(points)
        if probes.same(curves[0], curves).all():
            return Family(members, _key(probes, members), fraction)
    return None


def _key(probes: Probes, members: np.ndarray) -> int:
    """The parameter whose range bends the curve's path most.

    A height moves the curve along a line, and a width bends its path a little. At each step of a
    position or a frequency it goes a new way. An angle only goes round.
    """
    own, eye = members[0], np.eye(len(probes.lower), dtype=bool)
    if len(own) == 1:
        return 0
    # Unequal shares keep a model finite that divides by the difference of two rates.
    others = _SETTINGS[:, None, None] + 0.02 * probes.shares[0]
    shares = np.where(eye[own][:, None, None], _PATH[:, None], others)
    curves = probes.curves(probes.points(shares))
    curves = np.where(np.isfinite(curves), curves, 0)
    steps = np.diff(curves, axis=2)
    lengths = np.linalg.norm(steps, axis=3)
    seen = lengths > probes.tolerance * np.linalg.norm(curves[:, :, 1:], axis=3)
    steps = steps / lengths[..., None]
    cosines = (steps[:, :, 1:] * steps[:, :, :-1].conj()).real.sum(axis=3)
    bends = np.where(seen[..., 1:] & seen[..., :-1], 1 - cosines, 0).sum(axis=2).max(axis=1)
    return int(np.argmax(np.where(probes.misfit.bounds.period[own] > 0, 1e-3, bends)))


def relabelled(
    misfit: Misfit,
    families: list[Family],
    fits: np.ndarray,
    x: np.ndarray,
    fun: np.ndarray,
    x0: np.ndarray | None,
    shared: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """These fits with their components in order, and their angles in the turn nearest x0 or 0."""
    ranges, new = misfit.ranges(fits), x.copy()
    for family in families:
        members, key, fraction = family
        keys = [rows[:, members[:, key]] for rows in (x, x0) if rows is not None]
        together = family.has_any(shared)
        if together:
            keys = [np.broadcast_to(np.median(rows, axis=0), rows.shape) for rows in keys]
        order = np.argsort(keys[0], axis=1, kind="stable")
        if x0 is not None:
            places = np.argsort(np.argsort(keys[1], axis=1, kind="stable"), axis=1)
            order = np.take_along_axis(order, places, axis=1)
        alike = np.all([s[:, members] == s[:, members[:1]] for s in ranges[:2]], axis=(0, 2, 3))
        alike &= (ranges.lower[:, fraction] + ranges.upper[:, fraction] == 1).all(axis=1)
        rows = np.flatnonzero(alike & (alike.all() or not together))
        new[rows[:, None, None], members] = x[rows[:, None, None], members[order[rows]]]
        swapped = rows[order[rows, 0] > 0, None]
        new[swapped, fraction] = 1 - x[swapped, fraction]
    if ranges.period.any():
        new = ranges.turned(new, np.zeros_like(x) if x0 is None else x0)
    # Each fit's own value is the judge, as the probes may have missed what its data show.
    changed = np.flatnonzero((new != x).any(axis=1))
    values, fun = misfit.values(fits[changed], new[changed]), fun.copy()
    holds = values <= fun[changed] * (1 + 1e3 * misfit.eps)
    doubted = changed[~holds]
    holds[~holds] = values[~holds] <= fun[doubted] + misfit.slack(fits[doubted], fun[doubted])
    holds &= holds.all() or not any(family.has_any(shared) for family in families)
    new[changed[~holds]], fun[changed[holds]] = x[changed[~holds]], values[holds]
    return new, fun
