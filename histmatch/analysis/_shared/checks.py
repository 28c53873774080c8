"""Checks of the arguments that many analyses and plots take."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from histmatch._errors import InputError, InputTypeError, check_number, listing, suggest
from histmatch.problem.elements import parent_name

Inputs: TypeAlias = str | Sequence[str] | int | None
"""Inputs by name, or how many of the most constrained."""
Outputs: TypeAlias = str | Sequence[str] | None


def check_names(what: str, given: Any, known: Sequence[str]) -> list[str]:
    """Return one name or several as a list, if all are among `known`."""
    if not isinstance(given, Iterable):
        raise InputTypeError(f"give the {what}s as a list of names; got {given!r}.")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise InputError(
                f"there is no {what} {name!r} among {listing(known)}.{suggest(name, known)}"
            )
    if not names or len(set(names)) < len(names):
        raise InputError(f"name at least one {what}, and none twice; got {names!r}.")
    return names


def choose_outputs(columns: Iterable[str], outputs: Outputs) -> list[str]:
    """Return the named columns, or all. An array's name stands for its elements."""
    columns = list(columns)
    if not columns:
        raise InputError("there are no outputs yet: no case has been run successfully.")
    if outputs is None:
        return columns
    parents = [parent_name(column) for column in columns]
    names = check_names("output", outputs, list(dict.fromkeys(parents + columns)))
    pairs = list(zip(columns, parents, strict=True))
    return list(dict.fromkeys(pair[0] for name in names for pair in pairs if name in pair))


def check_share(name: str, value: object, *, whole: bool = False) -> float:
    """Return `value` if it lies above 0 and below 1, or is 1 where the `whole` will do."""
    share = check_number(name, value)
    if not (0 < share < 1 or (whole and share == 1)):
        top = "at most 1" if whole else "below 1"
        raise InputError(f"{name} must be above 0 and {top}, as 0.95 is; got {share:g}.")
    return share


def check_result(given: object, kind: type, maker: str) -> None:
    """Refuse anything but the `kind` of result that the function `maker` returns."""
    if not isinstance(given, kind):
        raise InputTypeError(
            f"expected the result of hm.analysis.{maker}; got {type(given).__name__}."
        )
