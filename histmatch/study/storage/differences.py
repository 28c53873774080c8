"""Naming how a study in a file differs from the one that a script describes."""

from collections.abc import Mapping
from typing import Any

from histmatch._errors import listing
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
