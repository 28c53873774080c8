"""Putting a labelled array into the order of another's labels."""

from dataclasses import replace
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError, listing
from histmatch._types import Bools, Floats, Ints
from histmatch.problem.labels import Axes, Axis, Labelled

_ABSENT, _TWICE = -1, -2


class _Sources(NamedTuple):
    """Each label of `axis` is a `share` of the way from the entry `first` to `second`."""

    axis: Axis
    first: Ints
    second: Ints
    share: Floats


def _find(own: Axis, wanted: Axis) -> Ints:
    """Return where each wanted label is in `own`. Numbers may have been through float32."""
    if wanted.kind in ("date", "text"):
        rows: dict[str, int] = {}
        for k, label in enumerate(own.labels):
            rows[label] = _TWICE if label in rows else k
        return np.array([rows.get(label, _ABSENT) for label in wanted.labels], dtype=np.intp)
    have, want = own.places, wanted.places
    steps = np.diff(np.unique(have[np.isfinite(have)]))
    slack = min(1e-6 * np.nanmax(np.abs(want)), 0.01 * steps.min(initial=np.inf))
    slack = 1e-8 if wanted.kind == "zoned date" else slack
    order, found = np.argsort(have, kind="stable"), np.full(len(want), _ABSENT)
    for turn in (0, 360, -360) if "lon" in (own.key, wanted.key) else (0,):
        low = np.searchsorted(have[order], want + turn - slack)
        count = np.searchsorted(have[order], want + turn + slack, side="right") - low
        new = (found == _ABSENT) & (count > 0)
        found[new] = np.where(count[new] > 1, _TWICE, order[low[new]])
    return found


@lru_cache(maxsize=32)
def _sources(own: Axis, wanted: Axis, interpolate: bool) -> _Sources:
    kinds, count = {own.kind, wanted.kind}, np.arange(len(wanted))
    if own.labels == wanted.labels:
        return _Sources(wanted, count, count, np.zeros(len(count)))
    comparable = (len(kinds) == 1 and kinds != {"position"}) or kinds == {"position", "number"}
    first = _find(own, wanted) if comparable and len(own) else np.full(len(wanted), _ABSENT)
    if "position" in kinds and (first == _ABSENT).all():
        if len(own) != len(wanted):
            raise InputError(
                f"has {len(own)} values where its target has {len(wanted)}, and no labels by which "
                "to match them"
            )
        return _Sources(wanted, count, count, np.zeros(len(count)))
    if not comparable:
        zones = " Give both a time zone, or neither" if kinds == {"date", "zoned date"} else ""
        raise InputError(
            f"lacks the label {wanted.say(0)}: its labels are each a {own.kind}, and the target's "
            f"a {wanted.kind}.{zones}".rstrip(".")
        )
    spare = np.setdiff1d(np.flatnonzero(_find(own, own) >= 0), first)
    second, share = first.copy(), np.zeros(len(first) + len(spare))
    if interpolate and wanted.kind != "text" and len(set(own.labels)) == len(own) > 1:
        order = np.argsort(own.places)
        at = np.interp(wanted.places, own.places[order], np.arange(len(own)), -1, -1)
        rows = np.flatnonzero((first == _ABSENT) & (at >= 0))
        first[rows], second[rows] = (order[f(at[rows]).astype(int)] for f in (np.floor, np.ceil))
        share[rows] = at[rows] % 1
    axis = replace(wanted, labels=wanted.labels + tuple(own.labels[k] for k in spare))
    return _Sources(axis, np.append(first, spare), np.append(second, spare), share)


def _turned(given: Labelled, axes: Axes) -> Labelled:
    """Put the dimensions in the order of `axes`: by their names, or else by their labels."""
    values, own, keys = *given, [axis.key for axis in axes]
    for j in sorted(range(len(own)), key=lambda j: -j):
        if values.ndim > len(axes) and len(own[j]) == 1 and own[j].key not in filter(None, keys):
            values, own = values.squeeze(j), own[:j] + own[j + 1 :]
    if values.ndim != len(axes):
        raise InputError(f"has {values.ndim} dimensions where its target has {len(axes)}")

    def merit(order: tuple[int, ...]) -> tuple[int, int]:
        pairs = [(own[j], axis) for j, axis in zip(order, axes, strict=True)]
        named = sum(a.key == b.key != "" for a, b in pairs)
        return named, sum(len(set(a.labels) & set(b.labels)) for a, b in pairs)

    order = max(permutations(range(len(axes))), key=merit) if 1 < len(axes) < 6 else range(len(own))
    return Labelled(values.transpose(order), tuple(own[j] for j in order))


def align(given: Labelled, axes: Axes, needed: Bools, *, interpolate: bool = False) -> Labelled:
    """Return the array with the labels of `axes` first, in their order, and its others after.

    Elements that are not `needed` may be absent, and are then NaN. An error's text lacks only its
    subject.
    """
    (values, own), extended = _turned(given, axes), []
    for j, (have, wanted) in enumerate(zip(own, axes, strict=True)):
        axis, first, second, share = _sources(have, wanted, interpolate)
        used = np.asarray(np.moveaxis(needed, j, 0).reshape(len(wanted), -1).any(axis=1))
        faults = [np.flatnonzero(used & (first[: len(used)] == x)) for x in (_ABSENT, _TWICE)]
        absent, twice = (listing(map(wanted.say, rows[:4]), 3).replace("'", "") for rows in faults)
        if twice:
            raise InputError(f"has the label {twice} more than once; keep one of each")
        if absent:
            span = f"run from {have.say(0)} to {have.say(-1)}" if len(have) else "are none"
            raise InputError(
                f"lacks {len(faults[0])} of its target's labels ({absent}); its own {span}. Supply "
                "them, or leave them out of the target"
                + "; for labels in between, set interpolate=True"
                * (not interpolate)
            )
        moved = np.moveaxis(values, j, -1)
        taken = np.where(first >= 0, moved[..., np.maximum(first, 0)], np.nan)
        rows = share > 0
        taken[..., rows] += share[rows] * (moved[..., second[rows]] - taken[..., rows])
        values = np.moveaxis(taken, -1, j)
        extended.append(axis)
    return Labelled(values, tuple(extended))


def within(given: Labelled, axes: Axes, needed: Bools, *, interpolate: bool = False) -> Floats:
    """Return just the elements at `axes`."""
    values = align(given, axes, needed, interpolate=interpolate).values
    return np.ascontiguousarray(values[tuple(slice(len(axis)) for axis in axes)])
