"""The stored form of why outputs have no emulator: the reason's name, and the text."""

from collections.abc import Mapping

from histmatch.models.omissions import Omission, Reason

_NAMES = {
    Reason.NOT_NEEDED: "not_needed",
    Reason.NOT_READY: "not_ready",
    Reason.NEARLY_FLAT: "nearly_flat",
    Reason.FAILED_FIT: "failed_fit",
}
# The first releases stored the text alone, which began in one of these ways if it was no NOT_READY.
_RELEASED = {
    "other outputs were more informative": Reason.NOT_NEEDED,
    "its runs cover the whole space": Reason.NOT_NEEDED,
    "it has varied in too few runs to show how": Reason.NEARLY_FLAT,
    "its fit failed": Reason.FAILED_FIT,
}


def write_omissions(omissions: Mapping[str, Omission]) -> dict[str, list[str]]:
    """Return each output's entry."""
    return {name: [_NAMES[each.reason], each.text] for name, each in omissions.items()}


def read_omissions(entries: Mapping[str, list[str] | str]) -> dict[str, Omission]:
    """Return what `write_omissions` or an earlier release wrote."""
    return {name: _read(entry) for name, entry in entries.items()}


def _read(entry: list[str] | str) -> Omission:
    if isinstance(entry, str):
        reasons = (reason for start, reason in _RELEASED.items() if entry.startswith(start))
        return Omission(next(reasons, Reason.NOT_READY), entry)
    stored, text = entry
    reasons = (reason for reason, name in _NAMES.items() if name == stored)
    return Omission(next(reasons, Reason.NOT_READY), text)
