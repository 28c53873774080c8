"""The outputs in a program's several files, as one record."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from histmatch.running.values import FileColumn


def merged(files: Mapping[str, object]) -> dict[str, object]:
    """Return the outputs of several files by name, with the pieces of each series joined.

    A file with bare numbers gives them its name. One that repeats a name of an earlier file, and
    does not continue it in time, puts its own before that: ``lake.time``.
    """
    found: dict[str, object] = {}
    for stem, outputs in _with_pieces_joined(files):
        if not isinstance(outputs, dict):
            found[f"{stem}.{stem}" if stem in found else stem] = outputs
            continue
        names = {key: f"{stem}.{key}" if key in found else key for key in outputs}
        for key, value in outputs.items():
            found[names[key]] = value
            if isinstance(value, list):
                found[names[key]] = column = FileColumn(value)
                column.neighbours = names
    return found


def _with_pieces_joined(files: Mapping[str, object]) -> list[tuple[str, object]]:
    """Return each file's stem and outputs. The first file of a series has the whole of it."""
    stems = {name: Path(name).with_suffix("").as_posix() for name in files}
    records = {name: dict(each) for name, each in files.items() if isinstance(each, dict)}
    keys = [key for outputs in records.values() for key in outputs]
    if len(set(keys)) < len(keys):
        from histmatch.running.file_pieces import (
            join_files,
        )  # workers load pandas only if they must

        # river_2001 goes with river_2002 before lake_2002 is thought of.
        alike: dict[str, list[str]] = defaultdict(list)
        for name in records:
            alike[re.sub(r"[-_. ]*\d+[-_.]*", "", stems[name])].append(name)
        for stem, names in alike.items():
            if (
                join_files([records[name] for name in names])
                and stem
                and stem not in stems.values()
            ):
                stems[names[0]] = stem
        join_files([outputs for outputs in records.values() if outputs])
    return [(stems[name], records.get(name, outputs)) for name, outputs in files.items()]
