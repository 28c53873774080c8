"""The stamp in a run's folder, which proves what the folder was made for.

A folder's name proves nothing: ids come round again when a backup is restored or a study is
copied, and several problems may keep their runs in one place.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

from histmatch.running.disks import patiently

STAMP = ".made-for"

_NOT_PROGRAM = ("__pycache__", ".git")  # these change while a folder's program stays the same


@dataclass(frozen=True)
class Stamp:
    """What a folder was made for.

    Attributes
    ----------
    study
        The study's identity; None for a trial.
    fields
        The run's id, its inputs and perhaps its seed, as JSON gives them back.
    simulator
        A digest for each part of the simulator, by the part's name. Empty if it is unknown.
    base
        The folder from which the simulator took its files; None if it is unknown.
    """

    study: str | None
    fields: dict[str, object]
    simulator: dict[str, str]
    base: str | None

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return a folder's stamp, if it has one that can be understood."""
        try:
            return cls(**json.loads(patiently((folder / STAMP).read_bytes)))
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return None

    def write(self, folder: Path) -> None:
        """Put the stamp in a folder."""
        (folder / STAMP).write_text(json.dumps(asdict(self)), "utf-8")

    def changes(self, present: "Stamp", folder: Path) -> list[str]:
        """Name the parts in which the `present` simulator differs from the one used in `folder`."""
        changed = [
            part
            for part, digest in present.simulator.items()
            if self.simulator.get(part, digest) != digest
        ]
        # A project takes its own folders along when it is moved or copied. In a place outside it,
        # they may be those of the original, whose data files may differ.
        if self.base and present.base and os.path.isdir(self.base):
            home = Path(present.base).resolve()
            if Path(self.base).resolve() != home and not folder.resolve().is_relative_to(home):
                changed.append("the problem's folder")
        return changed


def as_stored(fields: Mapping[str, object]) -> dict[str, object]:
    """Return fields as they come back from JSON, which keeps every digit of a number."""
    stored: dict[str, object] = json.loads(json.dumps(dict(fields), default=str))
    return stored


def digest_of_texts(texts: object) -> str:
    """Return the digest of texts in any nesting of lists and dicts."""
    return hashlib.sha256(json.dumps(texts, sort_keys=True).encode()).hexdigest()


def digest_of_path(path: Path) -> str:
    """Return the digest of a file's content, or of all the files in a folder."""
    if path.is_dir():
        children = [child for child in path.iterdir() if child.name not in _NOT_PROGRAM]
        return digest_of_texts({child.name: digest_of_path(child) for child in children})
    status = path.stat()
    return _digest_of_file(path, status.st_size, status.st_ctime_ns, status.st_mtime_ns)


@lru_cache(maxsize=100_000)
def _digest_of_file(path: Path, *version: int) -> str:
    """Read each `version` of a file once, and not for every run."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
