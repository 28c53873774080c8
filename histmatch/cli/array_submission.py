"""The record, beside a study's file, of the jobs that `histmatch submit` has in the queue."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from histmatch.running.disks import patiently
from histmatch.running.schedulers import SCHEDULERS
from histmatch.tables.drafts import replacing


def _place(study_file: Path) -> Path:
    return study_file.with_name(f"{study_file.name}.submitted")


@dataclass
class Submission:
    """One round of job arrays, and the job that advances the study after them.

    Attributes
    ----------
    study, scheduler
        The study's identity, and the scheduler's name.
    options
        The flags of the command, which hold for every round.
    token
        What the job that is to advance the study must show. Any other has been superseded, as one
        that is requeued after its work was done. None if no job is to do so.
    arrays, advancing
        The ids of the jobs.
    starts
        For each run of the round, its id and how often it had been begun before.
    error
        Why the study stopped early.
    """

    study: str
    scheduler: str
    options: dict[str, Any] = field(default_factory=dict)
    token: str | None = None
    arrays: list[str] = field(default_factory=list)
    advancing: str | None = None
    starts: list[tuple[int, int]] = field(default_factory=list)
    error: str | None = None

    @classmethod
    def of(cls, study_file: Path, study: str | None = None) -> Self | None:
        """Return the record beside a file, if there is one, and it is of the `study` named."""
        try:
            found = cls(**json.loads(patiently(_place(study_file).read_bytes)))
        except (FileNotFoundError, ValueError, TypeError):
            return None
        return found if study in (None, found.study) else None

    def save(self, study_file: Path) -> None:
        """Put the record beside the study's file."""
        with replacing(_place(study_file)) as draft:
            draft.write_text(json.dumps(asdict(self)), "utf-8")

    @staticmethod
    def delete(study_file: Path) -> None:
        """Remove the record beside a study's file."""
        _place(study_file).unlink(missing_ok=True)

    def forget_round(self) -> None:
        """Drop the arrays and their runs, once they have ended."""
        self.arrays = []
        self.starts = []

    def living(self) -> list[str] | None:
        """Return the jobs that are queued or running, the advancing one first; None if unknown."""
        jobs = [job for job in (self.advancing, *self.arrays) if job is not None]
        return SCHEDULERS[self.scheduler].living(jobs) if jobs else []

    def state(self) -> Literal["going", "stopped", "unknown"]:
        """Return whether a job is still there to advance the study."""
        living = [] if self.error else self.living()
        if living is None:
            return "unknown"
        return "going" if self.advancing in living else "stopped"

    def jobs_in_words(self) -> str:
        """Name the jobs."""
        arrays = f"the array{'s' if self.arrays[1:] else ''} {', '.join(self.arrays)}"
        if self.advancing is None:
            return arrays
        return f"{arrays}, and the job {self.advancing}, which then advances the study"
