"""Distribution-free intervals, which are pairs of order statistics of independent draws."""

import math

from histmatch._errors import InputError, check_choice
from histmatch.analysis._shared.checks import check_share

SIDES = ("both", "upper", "lower")
_MOST = 10**12


def _upper_rank(n: int, share: float, confidence: float) -> int:
    """Return the least k for which the k-th smallest of n draws is surely above a quantile."""
    from scipy.stats import binom

    return int(binom.ppf(confidence, n, share)) + 1


def ranks(n: int, share: float, confidence: float, side: str, kind: str) -> tuple[int, int] | None:
    """Return the ranks of an interval's ends, or None if `n` draws are too few.

    Ranks count from 1; 0 and n + 1 stand for an open end.
    """
    if kind == "tolerance":
        # The share between ranks r and s is distributed as the share below rank s - r.
        spare = n + 1 - _upper_rank(n, share, confidence)
        low = {"upper": 0, "lower": spare, "both": spare // 2}[side]
        high = n + 1 - (spare - low)
    else:
        each = (1 + confidence) / 2 if side == "both" else confidence
        low = 0 if side == "upper" else n + 1 - _upper_rank(n, 1 - share, each)
        high = n + 1 if side == "lower" else _upper_rank(n, share, each)
    closed = (side == "upper" or low >= 1) and (side == "lower" or high <= n)
    return (low, high) if closed else None


def runs_needed(
    share: float = 0.95, *, confidence: float = 0.95, side: str = "both", kind: str = "tolerance"
) -> int:
    """Return the fewest independent runs that give a distribution-free interval.

    Parameters
    ----------
    share
        The share of outcomes that the interval must hold, or that lies below the percentile.
    confidence
        The chance that the interval does so.
    side
        ``"both"``, or ``"upper"`` or ``"lower"`` for a single limit.
    kind
        ``"tolerance"`` or ``"percentile"``: the method of `Propagation` that is to be called.
    """
    share = check_share("share", share)
    confidence = check_share("confidence", confidence)
    check_choice("side", side, SIDES)
    check_choice("kind", kind, ("tolerance", "percentile"))
    few = 0
    enough = 1
    while ranks(enough, share, confidence, side, kind) is None:
        few = enough
        enough = 2 * enough
        if few > _MOST:
            raise InputError(f"that needs over {_MOST:.0e} runs; ask for a less extreme share.")
    while enough - few > 1:
        middle = math.ceil((few + enough) / 2)
        if ranks(middle, share, confidence, side, kind) is None:
            few = middle
        else:
            enough = middle
    return enough
