"""How a problem file differs from its study, in the command line's words."""

from histmatch.study.storage.differences import Difference, How

_PENDING = {
    How.CHANGED: "{0} is {1} in the study and {2} here",
    How.DIFFERS: "{0} differs",
    How.ONLY_STORED: "{0} is only in the study",
    How.ONLY_GIVEN: "{0} is not in the study",
    How.REORDERED: "{0} are in another order in the study ({1})",
    How.CONSTRAINT_MISSING: "the constraint was removed",
    How.OTHER_CONSTRAINT: "the constraint allows other settings than the one in the study",
}
_ACCEPTED = _PENDING | {
    How.CHANGED: "{0} was {1} and is now {2}",
    How.ONLY_STORED: "{0} is dropped",
    How.ONLY_GIVEN: "{0} is new",
}


def describe(difference: Difference, *, accepted: bool = False) -> str:
    """Word an edit that awaits a revision, or one that a revision has `accepted`."""
    form = (_ACCEPTED if accepted else _PENDING)[difference.how]
    sides = (side or "the default" for side in (difference.stored, difference.given))
    return form.format(difference.subject, *sides)
