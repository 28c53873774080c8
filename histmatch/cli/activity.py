"""A running study in words."""

import time
from dataclasses import replace

from histmatch.cli.output import Result
from histmatch.cli.results import count
from histmatch.study.activity import activity_of
from histmatch.study.study import Study, ledger_of

_MOST_SHOWN = 5


def duration(seconds: float) -> str:
    """Write a time in the unit that suits it."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.{int(seconds < 10 * size)}f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def longest(ages: dict[int, float]) -> str:
    """List the runs that have taken longest so far."""
    runs = sorted(ages, key=lambda run: -ages[run])
    shown = ", ".join(f"run {run} for {duration(ages[run])}" for run in runs[:_MOST_SHOWN])
    return shown + (f", and {len(runs) - _MOST_SHOWN} more" if runs[_MOST_SHOWN:] else "")


def instead_of_next(result: Result, lines: list[str], **data: object) -> Result:
    """Replace a summary's advice on the next step."""
    text = "\n".join([result.text.rpartition("\nNext: ")[0], *lines])
    return replace(result, text=text, data={**result.data, **data})


def with_activity(result: Result, study: Study) -> Result:
    """Add to a summary what another process is running."""
    ledger, now = ledger_of(study), time.time()
    if (activity := activity_of(ledger)) is None:
        return replace(result, data={**result.data, "running": None})
    ages = {run: now - start for run, start in activity.under_way}
    left = activity.seconds_left(ledger)
    idle = "waiting for workers" if activity.workers == 0 else "the next wave is being prepared"
    lines = [
        f"Running for {duration(now - activity.began)}, as process {activity.pid} on "
        f"{activity.host}.",
        f"Under way: {longest(ages)}." if ages else f"No run is under way: {idle}.",
        f"Time left: {'unknown' if left is None else f'about {duration(left)}'}, for up to "
        f"{count(activity.left, 'more run')}.",
    ]
    running = {name: getattr(activity, name) for name in ("host", "pid", "workers")} | {
        "seconds": now - activity.began,
        "under_way": [{"run": run, "seconds": age} for run, age in ages.items()],
        "runs_left": activity.left,
        "seconds_left": left,
    }
    return instead_of_next(result, lines, running=running)
