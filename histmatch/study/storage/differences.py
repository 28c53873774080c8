"""Naming how a study in a file differs from the one that a script describes."""

from collections.abc import Mapping
from typing import Any

from histmatch._errors import listing
from histmatch.problem.labels import Axes, axes_from
from histmatch.problem.targets import target_from


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Name each way in which two encoded settings differ."""
    found = []
    for key, theirs in stored.items():
        ours = given[key]
        if key in ("inputs", "targets"):
            found += _entry_differences(key[:-1], theirs, ours)
        elif ours != theirs and key == "constraint":
            found.append(_constraint_difference(theirs, ours))
        elif ours != theirs and key.endswith("covariance"):
            found.append(f"{key} differs")
        elif ours != theirs:
            found.append(f"{key} is {_show(theirs)} in the file and {_show(ours)} here")
    return found


def as_in_earlier_format(
    facts: Mapping[str, Any], stored: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the `given` settings, with each target as `stored` if it only says more of its labels.

    Format 1 kept no labels, and format 2 no periods, further coordinates or units.
    """
    targets = dict(given["targets"])
    for name, data in targets.items():
        before = stored["targets"].get(name)
        if before is None:
            continue
        first_labels = "labels" in data and "labels" not in before
        if (first_labels or not facts.get("keeps_labels")) and _says_more(data, before):
            targets[name] = before
    return {**given, "targets": targets}


def _says_more(given: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    labelling = ("labels", "at", "units")
    if any(key in stored for key in labelling[1:]) or target_from(given) == target_from(stored):
        return False
    rest = [{k: v for k, v in data.items() if k not in labelling} for data in (given, stored)]
    if target_from(rest[0]) != target_from(rest[1]):
        return False
    old, new = (axes_from(data.get("labels", ())) for data in (stored, given))
    return not old or (bool(new) and read_more_fully(old, new))


def read_more_fully(old: Axes, new: Axes) -> bool:
    """Tell whether `new` may be the labels that an earlier format read only in part, as `old`."""
    for before, after in zip(old, new, strict=True):
        if before.coordinates or before.periods:
            return False
        if (before.name, before.kind) != (after.name, after.kind):
            continue  # other columns or coordinates now label the same values
        days = [[label[:10] for label in axis.labels] for axis in (before, after) if axis.dated]
        if before.labels != after.labels and not (days and list(before.labels) == days[1]):
            return False
    return True


def _constraint_difference(theirs: int | None, ours: int | None) -> str:
    if theirs is None:
        return "the constraint is not in the file"
    if ours is None:
        return "the file's space has a constraint, which must be passed again"
    return "the constraint allows other settings than the one in the file"


def _entry_differences(what: str, theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> list[str]:
    found = [f"{what} {name!r} is only in the file" for name in theirs if name not in ours]
    found += [f"{what} {name!r} is not in the file" for name in ours if name not in theirs]
    for name in theirs:
        if name in ours:
            pair = [(target_from if what == "target" else _stated)(d[name]) for d in (theirs, ours)]
            if pair[0] != pair[1]:
                found.append(
                    f"{what} {name!r} is {_show(pair[0])} in the file and {_show(pair[1])} here"
                )
    if not found and list(theirs) != list(ours):
        found.append(f"the {what}s are in another order in the file ({listing(theirs)})")
    return found


def _stated(kind: Any) -> Any:
    """Leave out what a fixed input keeps about the runs."""
    return {key: value for key, value in kind.items() if key != "varied"}


def _show(value: Any) -> str:
    if isinstance(value, Mapping) and "own" in value:
        return f"your own {value['own']}"
    if isinstance(value, Mapping) and "kind" in value:
        details = value.get("options", {k: v for k, v in value.items() if k != "kind"})
        return f"{value['kind']}({', '.join(f'{k}={v!r}' for k, v in details.items())})"
    return repr(value)
