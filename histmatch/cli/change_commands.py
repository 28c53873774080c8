"""The commands that correct a study, or change what it asks."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from histmatch.cli import options as shared
from histmatch.cli.options import PROBLEM, File, project_at
from histmatch.cli.output import Result
from histmatch.cli.results import check_destination, count, deliver, is_stale, summarise

_Ids = Annotated[list[int], Argument(metavar="ID...", help="Run ids, from the column `run`.")]


def withdraw(
    ids: _Ids,
    file: File = PROBLEM,
    reason: Annotated[str, Option(help="Why; it is kept with the run.")] = "",
) -> Result:
    """Stop learning from some runs, or cancel pending ones. Nothing is erased."""
    study = project_at(file).open()
    done = study.withdraw(ids, reason)
    step = "\nNext: `histmatch advance`." if study.waves and is_stale(study) else ""
    text = f"Withdrew {count(len(done), 'run')}; `histmatch restore` undoes that.{step}"
    return Result(text, {"withdrawn": done})


def restore(ids: _Ids, file: File = PROBLEM) -> Result:
    """Put withdrawn runs back in force."""
    study = project_at(file).open()
    done = study.restore(ids)
    step = "\nNext: `histmatch advance`." if study.waves and is_stale(study) else ""
    return Result(f"Restored {count(len(done), 'run')}.{step}", {"restored": done})


def declare_coarse(
    ids: Annotated[
        list[int] | None, Argument(help="Run ids; by default all that have ended.")
    ] = None,
    file: File = PROBLEM,
    reason: Annotated[str, Option(help="Why; it is kept in the history.")] = "",
    undo: Annotated[bool, Option("--undo", help="Make coarse runs fine ones.")] = False,
) -> Result:
    """Keep the runs of an earlier version of the simulator as coarse runs."""
    done = project_at(file).open().declare_coarse(ids or None, reason, undo=undo)
    return Result(
        f"Declared {count(len(done), 'run')} {'fine' if undo else 'coarse'}.", {"moved": done}
    )


def history(
    output: shared.Output = None, file: File = PROBLEM, force: shared.Force = False
) -> Result:
    """Write every correction: when and why, and what the run was before."""
    project = project_at(file)
    check_destination(output, force, [project.path])
    table = project.look().history
    table["time"] = [time.isoformat() for time in table["time"]]
    return deliver(table.set_index("run"), output, f"{count(len(table), 'change')}.")


def revise(
    file: File = PROBLEM, missing: shared.Missing = None, no_missing: shared.NoMissing = False
) -> Result:
    """Accept edited inputs, targets or settings, keeping every run.

    Edit the problem file first. Give a new input the value that the earlier runs had, as in
    depth = { low = 0, high = 1, previously = 0.5 }, and hold one with depth = { fixed = 0.3 }. A
    study that has waves gets a new one.
    """
    from histmatch.cli.changes import describe

    project = project_at(file)
    study, changes = project.revise(shared.codes(missing, no_missing=no_missing))
    result = summarise(study, judge=True, runnable=project.runnable)
    lead = "".join(f"Accepted: {describe(change, accepted=True)}.\n" for change in changes)
    text = lead or "The study agrees with the problem file.\n"
    return replace(
        result,
        text=f"{text}\n{result.text}",
        data={**result.data, "changes": list(map(describe, changes))},
    )
