"""A study's waves as documents of its file, in whichever format they were written."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import pandas as pd

from histmatch._errors import HistmatchError
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.settings import Settings
from histmatch.study.storage import format_1, packing
from histmatch.study.storage.file import Contents, Packed, StudyFile

Documents = dict[tuple[str, int], Packed]


def load_waves(
    file: StudyFile,
    contents: Contents,
    versions: Sequence[Settings],
    as_first_told: Callable[[Settings], pd.DataFrame],
) -> tuple[list[FittedWave], dict[int, int]]:
    """Return the waves, and for each that is of format 1, the number of its settings."""
    waves: list[FittedWave] = []
    state = None
    outdated = {}
    ids = {run.id for run in contents.runs}
    for number, data in enumerate(contents.numbered("wave", first=1), 1):
        if isinstance(data, Packed):
            version, record = packing.unpack(data)
            stored = contents.documents["models", number]
            settings = versions[version]
            if not isinstance(stored, Packed):
                raise file.damaged(f"the models of wave {number} are missing")
            models = partial(packing.unpack, stored, settings.emulator)
            state = FittedWave(
                settings.with_estimates(record.error_estimates), record, models, state
            )
        elif "record" not in data:
            raise file.damaged(f"the arrays of wave {number} are missing")
        else:
            outdated[number] = data["settings"]
            settings = versions[data["settings"]]
            table = partial(as_first_told, settings)
            state = format_1.read_wave(data["record"], settings, state, table)
        run_counts = state.record.run_counts
        if lost := {*run_counts.ok_ids, *run_counts.failed_ids} - ids:
            raise file.damaged(f"run {min(lost)} is missing")
        waves.append(state)
    return waves, outdated


def wave_documents(state: FittedWave, version: int) -> Documents:
    """Pack a wave that was made under one `version` of the settings."""
    return {
        ("wave", state.record.number): packing.pack((version, state.record)),
        ("models", state.record.number): packing.pack(state.probed()),
    }


def upgraded(waves: Sequence[FittedWave], outdated: Mapping[int, int]) -> Documents:
    """Return the `outdated` waves in the present format."""
    documents: Documents = {}
    for number, version in outdated.items():
        # A wave whose emulator the user no longer has stays as it is, and hinders no write.
        with suppress(HistmatchError):
            documents |= wave_documents(waves[number - 1], version)
    return documents
