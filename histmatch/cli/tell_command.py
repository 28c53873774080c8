"""The command that records results."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from histmatch.cli import options as shared
from histmatch.cli.options import PROBLEM, File, project_at, reader_options
from histmatch.cli.output import Result
from histmatch.cli.results import count, is_stale


def tell(
    context: typer.Context,
    results: Annotated[
        list[Path],
        Argument(metavar="TABLE...", help="Tables: CSV or other text, xlsx, JSON, Parquet."),
    ],
    file: File = PROBLEM,
    inputs: Annotated[
        list[Path] | None,
        Option(metavar="TABLE", help="A separate table of the inputs. May be repeated."),
    ] = None,
    by_position: Annotated[
        bool, Option("--by-position", help="Join rows in order, to --inputs or the pending runs.")
    ] = False,
    ignore_ids: Annotated[
        bool, Option("--ignore-ids", help="The column `run` is another study's numbering.")
    ] = False,
    replace: Annotated[
        bool, Option("--replace", help="Correct results told before. The old ones stay on record.")
    ] = False,
    missing: shared.Missing = None,
    no_missing: Annotated[
        bool, Option("--no-missing", help="Values such as -999 are real, not codes.")
    ] = False,
    names: shared.Names = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    separator: shared.Separator = None,
    skip: shared.Skip = None,
) -> Result:
    """Record results from one or more tables.

    A table has a column for each target, and either the column `run` from `ask` or a column for
    each input. An empty or NaN result marks a failed run. Results may come in any order and in
    batches. Telling them twice, or telling a table that is refused, changes nothing.
    """
    if missing and no_missing:
        raise typer.BadParameter("give --missing or --no-missing, not both.")
    study = project_at(file).open()
    changed = study.tell(
        results,
        inputs=inputs or None,
        by_position=by_position,
        ignore_ids=ignore_ids,
        replace=replace,
        missing=[] if no_missing else missing or None,
        **reader_options(context),
    )
    summary = study.summary()
    counts = {name: getattr(summary, name) for name in ("runs", "failed", "pending")}
    lead = f"Recorded {count(len(changed), 'run')}." if changed else "Nothing new was in that."
    step = "\nNext: `histmatch advance`." if summary.runs and is_stale(study) else ""
    return Result(
        f"{lead} The study has {count(summary.runs, 'finished run')} ({summary.failed} failed) "
        f"and {summary.pending} pending.{step}",
        {"recorded": changed, **counts},
    )
