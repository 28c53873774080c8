"""How observed labels are read off an output's, and why some cannot be."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats, Ints


class PairingError(InputError):
    """An output cannot be paired with its target. The text lacks only its subject.

    The `cause` is followed by any `option` of a target that would help.
    """

    def __init__(self, cause: str, option: str = "") -> None:
        super().__init__(cause, option)
        self.cause = cause


class Fault(IntEnum):
    """Why an observed label has no value."""

    NONE = 0
    ENDED = 1  # the output ends before it
    ABSENT = 2
    TWICE = 3
    FINER = 4  # the output has several values in this period
    COARSER = 5  # the output has one value for this and other observations
    PARTIAL = 6  # the output does not fill this period


class Rules(NamedTuple):
    """What a target allows, beyond labels that are equal."""

    interpolate: bool = False
    aggregate: str | None = None
    hold: bool = False


class Weights(NamedTuple):
    """The observed label `rows[k]` takes the share `weights[k]` of the output's entry `columns[k]`.

    `faults` has an item for each observed label. Where labels are periods that the output is
    summed over, `days` says how long each entry lasts.
    """

    rows: Ints
    columns: Ints
    weights: Floats
    faults: Ints
    days: Floats | None = None

    @classmethod
    def picking(cls, found: Ints, faults: Ints) -> "Weights":
        """Give each label without a fault the entry that was `found` for it."""
        rows = np.flatnonzero(faults == Fault.NONE)
        return cls(rows, found[rows], np.ones(len(rows)), faults)

    @classmethod
    def identity(cls, count: int) -> "Weights":
        """Pair by position."""
        return cls.picking(np.arange(count), np.zeros(count, dtype=np.intp))

    @classmethod
    def combined(cls, count: int, parts: Sequence[tuple[Ints, Ints, "Weights"]]) -> "Weights":
        """Join the weights of groups, each given with the labels and the entries that it has.

        A label in no group is absent.
        """
        faults = np.full(count, int(Fault.ABSENT), dtype=np.intp)
        for labels, _, part in parts:
            faults[labels] = part.faults
        none = np.zeros(0, dtype=np.intp)
        days = [part.days for *_, part in parts if part.days is not None]
        return cls(
            np.concatenate([none, *(labels[part.rows] for labels, _, part in parts)]),
            np.concatenate([none, *(own[part.columns] for _, own, part in parts)]),
            np.concatenate([none, *(part.weights for *_, part in parts)]).astype(float),
            faults,
            np.concatenate(days) if days else None,
        )

    def filled(self, other: "Weights", labels: Ints) -> "Weights":
        """Take the `other` weights for some `labels` that have none here."""
        taken = np.isin(other.rows, labels)
        faults = self.faults.copy()
        faults[labels] = other.faults[labels]
        return Weights(
            np.append(self.rows, other.rows[taken]),
            np.append(self.columns, other.columns[taken]),
            np.append(self.weights, other.weights[taken]),
            faults,
        )


def spans(firsts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Expand runs of consecutive numbers. Return the run that each belongs to, and the number."""
    owners = np.repeat(np.arange(len(counts)), counts)
    steps = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    return owners, firsts[owners] + steps
