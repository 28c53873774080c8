"""The commands of the batch schedulers: submitting, listing and cancelling jobs."""

import getpass
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from histmatch._errors import InputError

_PATIENCE = 120.0  # seconds that a command may take
# A job that submits another would hand on its own size and place, and SQUEUE_ hides jobs.
_NOT_INHERITED = re.compile(r"SLURM_(?!CONF|JWT|CLUSTERS)|SQUEUE_")
_SLURM_CONFIGURATIONS = ("/etc/slurm/slurm.conf", "/run/slurm/conf/slurm.conf")


class RefusedError(InputError):
    """The scheduler did not accept a job."""


@dataclass(frozen=True)
class Scheduler:
    """How to talk to one kind of scheduler.

    Attributes
    ----------
    submit_command, job_id
        The command that reads a script from standard input, and the pattern of the id in its reply.
    after
        Returns the options that hold a job until others have ended, well or badly.
    list_command, listed
        The command that lists a ``{user}``'s jobs, and the pattern of the number of a living one.
    limits_command, limit
        The command that shows the site's limits, and the pattern of that on an array's size.
    cores_variable
        The variable that tells a job how many cores it has.
    """

    name: str
    submit_command: tuple[str, ...]
    job_id: str
    after: Callable[[Sequence[str]], list[str]]
    cancel_command: str
    list_command: tuple[str, ...]
    listed: str
    limits_command: tuple[str, ...]
    limit: str
    cores_variable: str

    def location(self) -> Path | None:
        """Return the folder of the command that submits jobs, if that is on the PATH."""
        found = shutil.which(self.submit_command[0])
        return None if found is None else Path(found).parent

    def configured(self) -> bool:
        """Tell whether this machine knows its cluster. If not, SLURM searches the network."""
        if (location := self.location()) is None:
            return False
        if self.name != "slurm" or "SLURM_CONF" in os.environ:
            return True
        places = (*_SLURM_CONFIGURATIONS, str(location.parent / "etc/slurm.conf"))
        return any(map(os.path.exists, places))

    def submit(self, script: str, folder: Path, options: Sequence[str] = ()) -> str:
        """Submit a script from a folder, and return the job's id. `options` overrule its own."""
        try:
            reply = _call([*self.submit_command, *options], script, folder)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RefusedError(f"{self.submit_command[0]} failed: {error}") from None
        found = re.search(self.job_id, reply.stdout, re.MULTILINE)
        if reply.returncode or found is None:
            said = " ".join(f"{reply.stderr} {reply.stdout}".split())
            raise RefusedError(f"{self.submit_command[0]} refused a job: {said}")
        return found[1]

    def cancel(self, job: str) -> None:
        """Cancel a job or a whole array. One that has ended already is no error."""
        _call([self.cancel_command, job])

    def living(self, jobs: Sequence[str]) -> list[str] | None:
        """Return those of the `jobs` that are queued or running; None if no answer comes."""
        user = getpass.getuser()
        listing = self._ask([word.format(user=user) for word in self.list_command])
        if listing is None:
            return None
        numbers = set(re.findall(self.listed, listing, re.MULTILINE))
        return [job for job in jobs if re.split(r"\D", job)[0] in numbers]

    def largest_array(self) -> int | None:
        """Return the most tasks that an array numbered from 1 may have, if the site says."""
        limits = self._ask(self.limits_command) or ""
        sizes = [int(size) for size in re.findall(self.limit, limits)]
        if self.name == "slurm":  # its limit is on the index, which could start from 0
            sizes = [size - 1 for size in sizes]
            sizes += map(int, re.findall(r"max_array_tasks=(\d+)", limits))
        return min((size for size in sizes if size > 0), default=None)

    def _ask(self, command: Sequence[str]) -> str | None:
        """Return what a command prints; None if it fails, or belongs to another installation."""
        found = shutil.which(command[0])
        if found is None or not (self.configured() or Path(found).parent == self.location()):
            return None
        try:
            reply = _call(command)
        except (OSError, subprocess.TimeoutExpired):
            return None
        # Some versions of LSF report an empty queue as a failure.
        answered = reply.returncode == 0 or "No unfinished job" in reply.stderr + reply.stdout
        return reply.stdout if answered else None


def _call(
    command: Sequence[str], text: str = "", folder: Path | None = None
) -> "subprocess.CompletedProcess[str]":
    environment = {name: os.environ[name] for name in os.environ if not _NOT_INHERITED.match(name)}
    if folder is not None:
        environment["PWD"] = str(folder.absolute())
    return subprocess.run(
        command,
        input=text,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        errors="surrogateescape",
        timeout=_PATIENCE,
    )


SCHEDULERS = {
    "slurm": Scheduler(
        name="slurm",
        submit_command=("sbatch", "--parsable"),
        job_id=r"^(\d+)(?:;.*)?$",
        after=lambda jobs: [f"--dependency=afterany:{':'.join(jobs)}"],
        cancel_command="scancel",
        list_command=("squeue", "--noheader", "--all", "--user={user}", "--format=%F"),
        listed=r"^\s*(\d+)",
        limits_command=("scontrol", "show", "config"),
        limit=r"MaxArraySize\s*=\s*(\d+)",
        cores_variable="SLURM_CPUS_PER_TASK",
    ),
    "pbs": Scheduler(
        name="pbs",
        submit_command=("qsub",),
        job_id=r"^(\d+(?:\[\])?(?:\.\S+)?)$",
        after=lambda jobs: ["-W", f"depend=afterany:{':'.join(jobs)}"],
        cancel_command="qdel",
        list_command=("qselect", "-u", "{user}"),
        listed=r"(?<!\S)(\d+)",
        limits_command=("qstat", "-Bf"),
        limit=r"max_array_size\s*=\s*(\d+)",
        cores_variable="NCPUS",
    ),
    "lsf": Scheduler(
        name="lsf",
        submit_command=("bsub",),
        job_id=r"Job <(\d+)>",
        after=lambda jobs: ["-w", " && ".join(f"ended({job})" for job in jobs)],
        cancel_command="bkill",
        list_command=("bjobs", "-w"),
        listed=r"^(\d+)\s",
        limits_command=("bparams", "-a"),
        limit=r"MAX_JOB_ARRAY_SIZE\s*=\s*(\d+)",
        cores_variable="LSB_DJOB_NUMPROC",
    ),
    "sge": Scheduler(
        name="sge",
        submit_command=("qsub", "-terse"),
        job_id=r"^(\d+)(?:\.\S+)?$",
        after=lambda jobs: ["-hold_jid", ",".join(jobs)],
        cancel_command="qdel",
        list_command=("qstat", "-u", "{user}"),
        # A job in a state of error, such as Eqw, stays in the list and never starts.
        listed=r"^ *(\d+) +(?:\S+ +){3}[^E\s]+ ",
        limits_command=("qconf", "-sconf"),
        limit=r"max_aj_tasks\s+(\d+)",
        cores_variable="NSLOTS",
    ),
}
