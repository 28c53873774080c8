"""The kinds in a table of ranges, and the parameter tables of PEST and PEtab."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from histmatch._errors import InputError, warn
from histmatch.tables.cells import fold
from histmatch.tables.table import Column

_KINDS = {
    **dict.fromkeys(("linear", "lin", "none"), "uniform"),
    **dict.fromkeys(("loguniform", "log_uniform", "log10", "ln", "logarithmic"), "log"),
    "int": "integer",
}
_FIXED_VALUES = (
    "value",
    "nominal",
    "nominal_value",
    "nominalvalue",
    "default",
    "initial",
    "parval1",
)


@dataclass(frozen=True)
class _Format:
    """The heading for each meaning, and those that only the other tool needs."""

    headings: Mapping[str, str]
    unused: tuple[str, ...] = ()
    priors: tuple[str, ...] = ()


_PEST = _Format(
    {
        "name": "parnme",
        "low": "parlbnd",
        "high": "parubnd",
        "kind": "partrans",
        "fixed": "parval1",
        "scale": "scale",
        "offset": "offset",
    },
    unused=("parchglim", "pargp", "dercom"),
)
_PETAB = _Format(
    {
        "name": "parameterid",
        "low": "lowerbound",
        "high": "upperbound",
        "kind": "parameterscale",
        "fixed": "nominalvalue",
        "estimate": "estimate",
    },
    unused=("initializationpriorparameters",),
    priors=("objectivepriortype", "priordistribution"),
)
HEADINGS = (*_PEST.headings.values(), *_PETAB.headings.values())


def word(text: object) -> str:
    """Return a heading or a kind as it is compared, so that ``Std. dev`` is ``std_dev``."""
    return re.sub(r"[\s.-]+", "_", fold(text)).strip("_")


def known_headings(
    columns: list[Column], stated: Mapping[str, str]
) -> tuple[list[Column], dict[str, str]]:
    """Return the columns of use, and the heading for each meaning that is stated or is a format's.

    A user who states the ranges' headings, and none for the kind, gets only the ranges.
    """
    present = {word(column.name): column for column in columns}
    headings = {}
    if "low" not in stated or "kind" in stated:
        for form in (_PEST, _PETAB):
            found = {key: present[h].name for key, h in form.headings.items() if h in present}
            if found.keys() & {"name", "low"}:
                headings = found
                columns = [column for column in columns if word(column.name) not in form.unused]
                for prior in (present[heading] for heading in form.priors if heading in present):
                    _warn_of_priors(prior)
    cells = (cell for column in columns for cell in column.values if isinstance(cell, str))
    values = [present[heading].name for heading in _FIXED_VALUES if heading in present]
    if len(values) == 1 and "fixed" in map(word, cells):
        headings.setdefault("fixed", values[0])
    return columns, headings | dict(stated)


def _warn_of_priors(column: Column) -> None:
    if pd.notna(column.values).any():
        warn(
            f"the priors in the column {column.name!r} are not used: each input is spread over its "
            "bounds. Give a distribution under [inputs], or list the column in ignore."
        )


def input_keys(row: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Return the problem file's keys for a row of a table of ranges.

    PEST hands its model each value times `scale` plus `offset`, so that is what the input is.
    """
    kind = _KINDS.get(row.get("kind", ""), row.get("kind"))
    scale = row.get("scale", 1.0)
    offset = row.get("offset", 0.0)
    if kind == "tied":
        raise InputError(
            f"{place} is tied to another parameter, and inputs vary independently. List it in "
            "ignore and compute it in the simulator, or give it the kind none, log or fixed."
        )
    if kind == "fixed" or row.get("estimate") == 0:
        return {"fixed": _fixed_value(row, place) * scale + offset}
    if kind == "log" and (offset or scale < 0):
        raise InputError(
            f"{place} has the kind log with an offset or a negative scale, which no range "
            "describes. List it in ignore and give it under [inputs]."
        )
    ends = {"low": "high", "high": "low"} if scale < 0 else {"low": "low", "high": "high"}
    keys = {ends[end]: row[end] * scale + offset for end in ends if end in row}
    return keys if kind is None else keys | {"kind": kind}


def _fixed_value(row: Mapping[str, Any], place: str) -> float:
    if "fixed" in row:
        return float(row["fixed"])
    if "low" in row and row["low"] == row.get("high"):
        return float(row["low"])
    raise InputError(
        f"{place} is fixed, but has no value. Fill it in, and name its column, as in "
        'columns = { fixed = "default" }.'
    )
