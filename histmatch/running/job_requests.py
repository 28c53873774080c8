"""The keys of ``[cluster]`` as each scheduler's own requests, and the threads that go with them.

dask-jobqueue passes a time on as it is, names an account and cores differently for each scheduler,
and reserves no memory under LSF or SGE.
"""

import math
import os
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any

from histmatch._errors import InputError, warn
from histmatch.running.processes import THREAD_SETTINGS
from histmatch.running.schedulers import Scheduler

_TIME = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")
_OWN_TIMES = {"pbs": r"\d+(:\d+)?", "lsf": r"\d+(:\d+)?(/\S+)?", "sge": r"\d+|\d*:\d*:\d*"}


def _walltime(kind: str, given: str) -> str:
    """Return a time given as [days-]hours:minutes:seconds in a scheduler's form, or its own."""
    if kind == "slurm":
        return given
    if (parts := _TIME.fullmatch(given)) is None:
        if re.fullmatch(_OWN_TIMES[kind], given):
            return given
        raise InputError(
            f'walltime must be hours:minutes:seconds, as in "36:00:00"; got {given!r}.'
        )
    days, hours, minutes, seconds = (int(part or 0) for part in parts.groups())
    hours += 24 * days
    if kind != "lsf":
        return f"{hours:02d}:{minutes:02d}:{seconds:02d}"
    whole_minutes = 60 * hours + minutes + math.ceil(seconds / 60)
    return f"{whole_minutes // 60}:{whole_minutes % 60:02d}"


def for_scheduler(
    kind: str, options: Mapping[str, Any], chosen: Callable[[str], Any]
) -> dict[str, Any]:
    """Return the options for dask-jobqueue.

    `chosen` gives a key's value from the `options`, or else from the user's Dask configuration.
    What the user's own directives ask for is not asked for again.
    """
    from dask.utils import parse_bytes

    job = dict(options)
    if chosen("walltime") is not None:
        job["walltime"] = _walltime(kind, str(chosen("walltime")))
    if kind == "slurm":
        return job
    cpus = job.pop("job_cpu", None)
    memory = parse_bytes(chosen("memory"))
    own = [*map(str, chosen("job_extra_directives") or ())]
    asked = " ".join([*own, chosen("resource_spec") or ""])
    added = []
    if kind == "pbs" and "select=" in " ".join(own):
        job["job_directives_skip"] = [*(chosen("job_directives_skip") or ()), "-l select="]
    elif kind == "pbs" and not chosen("resource_spec"):
        # PBS sets OMP_NUM_THREADS to ompthreads, or else to all the job's cores.
        cpus = cpus or job["cores"]
        threads = max(cpus // job["cores"], 1)
        megabytes = math.ceil(memory / 2**20)
        job["resource_spec"] = f"select=1:ncpus={cpus}:ompthreads={threads}:mem={megabytes}mb"
    elif kind == "lsf":
        job["ncpus"] = cpus
        job["project"] = job.pop("account", None)
        if "rusage[" not in asked:
            added.append(f'-R "rusage[mem={_lsf_reservation(memory, chosen("lsf_units"))}]"')
    elif kind == "sge":
        added = _sge_directives(cpus or job["cores"], memory, job.pop("account", None), asked)
    return job | {"job_extra_directives": [*added, *own]}


def _lsf_reservation(memory: int, units: str | None) -> str:
    """Return bytes in the site's unit. Where it has none, a limit is in KB but this is in MB."""
    from dask_jobqueue.lsf import lsf_detect_units, lsf_format_bytes_ceil

    if units is None:
        detected = lsf_detect_units()
        units = "mb" if detected == "kb" else detected  # a unit that is found has one letter
    return str(lsf_format_bytes_ceil(memory, units))


def _sge_directives(cpus: int, memory: int, account: str | None, asked: str) -> list[str]:
    directives = []
    if not re.search(r"(?<!\S)-S ", asked):
        directives.append("-S /bin/bash")  # a queue's own shell overrules the script's first line
    if account is not None:
        directives.append(f"-A {shlex.quote(account)}")
    slots = cpus
    if own := re.search(r"(?<!\S)-pe +\S+ +(\d*)", asked):
        slots = int(own[1] or 1)
    elif cpus > 1:
        directives.append(f"-pe smp {cpus}")
    if not re.search(r"mem\w*=", asked):
        directives.append(f"-l mem_free={math.ceil(memory / slots / 2**20)}M")  # for each slot
    return directives


def thread_lines(scheduler: Scheduler, cores: int, job_cpu: int | None) -> list[str]:
    """Return shell lines that share a job's cores among its runs, where the user has not.

    Dask would hold every library to one thread.
    """
    if job_cpu is None:
        share = f"$(( (${{{scheduler.cores_variable}:-1}} + {cores - 1}) / {cores} ))"
    else:
        share = str(max(job_cpu // cores, 1))
        inherited = os.environ.get("OMP_NUM_THREADS", share)
        if inherited != share and scheduler.name in ("slurm", "lsf"):  # these hand it on
            warn(
                f"a run has {share} cores, but OMP_NUM_THREADS is {inherited} here, and the jobs "
                "inherit it. Unset it, or export another value in job_script_prologue."
            )
    others = (name for name in THREAD_SETTINGS if name != "OMP_NUM_THREADS")
    return [
        f'export OMP_NUM_THREADS="${{OMP_NUM_THREADS:-{share}}}"',
        *(f'export {name}="${{{name}:-${{OMP_NUM_THREADS%%,*}}}}"' for name in others),
    ]
