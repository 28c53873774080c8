"""The command that records results."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from histmatch.cli import options as shared
from histmatch.cli.options import PROBLEM, File, project_at, reader_options, split_names
from histmatch.cli.output import Result
from histmatch.cli.results import count, is_stale


def _source(word: str) -> Path | dict[str, Path]:
    """Read ``NAME=FILE`` as the file of one output, unless a file is called just that."""
    name, sign, path = word.partition("=")
    named = sign and name and not os.path.exists(word)
    return {name: Path(path)} if named and (os.path.exists(path) or "/" not in name) else Path(word)


def _renaming(pairs: list[str]) -> dict[str, str]:
    parts = [pair.rpartition("=") for pair in pairs]
    if not all(old.strip() and new.strip() for old, _, new in parts):
        raise typer.BadParameter("write --rename OLD=NEW, once for each column.")
    return {old: new.strip() for old, _, new in parts}


def _failed(word: str | None) -> Path | list[str] | None:
    """Tell a file from a list of runs."""
    if word is None:
        return None
    is_file = os.path.exists(word) or ("," not in word and Path(word).suffix[1:].isalpha())
    return Path(word) if is_file else [part for part in word.split(",") if part.strip()]


def tell(
    context: typer.Context,
    results: Annotated[
        list[str],
        Argument(
            metavar="TABLE...",
            help="Tables: CSV or other text, xlsx, JSON, Parquet, NumPy, netCDF. NAME=TABLE is the "
            "table of one output, and 3=out.nc a file of one run. A run's files are "
            "joined in time.",
        ),
    ],
    file: File = PROBLEM,
    inputs: Annotated[
        list[Path] | None,
        Option(metavar="TABLE", help="A separate table of the inputs. May be repeated."),
    ] = None,
    input_names: Annotated[
        str | None, Option(help="Column names for --inputs that have no header: rate,area")
    ] = None,
    on: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of ids or of your own labels.")
    ] = None,
    rename: Annotated[
        list[str] | None, Option(metavar="OLD=NEW", help="Rename a column. May be repeated.")
    ] = None,
    failed: Annotated[
        str | None, Option(metavar="RUNS", help="The runs that failed: a file, or a list: 3,7")
    ] = None,
    count_from: Annotated[
        int | None,
        Option(min=0, max=1, help="--failed lists numbers of rows, counted from 0 or from 1."),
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
    no_missing: shared.NoMissing = False,
    names: shared.Names = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    sheet: shared.Sheet = None,
    separator: shared.Separator = None,
    skip: shared.Skip = None,
    transpose: shared.Transpose = False,
    coarse: shared.Coarse = False,
) -> Result:
    """Record results from one or more tables.

    A table has a column for each target, and either the column `run` from `ask` or a column for
    each input. An empty or NaN result marks a failed run. Results may come in any order and in
    batches. Telling them twice, or telling a table that is refused, changes nothing.
    """
    codes = shared.codes(missing, no_missing=no_missing)
    study = project_at(file).open()
    changed = study.tell(
        [_source(word) for word in results],
        inputs=inputs or None,
        input_names=split_names(input_names),
        on=on,
        rename=_renaming(rename or []),
        failed=_failed(failed),
        count_from=count_from,
        by_position=by_position,
        ignore_ids=ignore_ids,
        replace=replace,
        coarse=coarse,
        missing=codes,
        **reader_options(context),
    )
    summary = study.summary()
    counts = {name: getattr(summary, name) for name in ("runs", "failed", "pending")}
    lead = (
        f"Recorded {count(len(changed), 'coarse run' if coarse else 'run')}."
        if changed
        else "Nothing new was in that."
    )
    step = "\nNext: `histmatch advance`." if summary.runs and is_stale(study) else ""
    return Result(
        f"{lead} The study has {count(summary.runs, 'finished run')} ({summary.failed} failed) "
        f"and {summary.pending} pending.{step}",
        {"recorded": changed, **counts},
    )
