"""Dask workers in the jobs of a batch scheduler, started by dask-jobqueue."""

import os
import shlex
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from histmatch._errors import (
    HistmatchError,
    InputError,
    MissingExtraError,
    SimulatorError,
    check_choice,
    check_count,
    warn,
)
from histmatch.running.dask_security import as_configuration, as_worker_arguments, credentials
from histmatch.running.job_requests import for_scheduler, thread_lines
from histmatch.running.programs import last_lines
from histmatch.running.schedulers import SCHEDULERS

_CLUSTERS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "lsf": "LSFCluster", "sge": "SGECluster"}
_UNSEEN = "127.0.0.1:0"  # for the web pages that Dask serves even with no dashboard
_RENEWAL = 5.0  # seconds between looks for jobs that have ended
_LONGEST_PAUSE = 60.0  # between questions to the scheduler, which a whole site shares
_LEAST_DEATHS = 3  # so many jobs, and at least all that were asked for, show a fault
_LONGEST_REFUSAL = 600.0  # seconds with no job at all, in which the scheduler may recover


def _start(kind: str, cluster_class: Any, stack: ExitStack, options: dict[str, Any]) -> Any:
    """Return a cluster with no jobs yet. `options` overrule the user's Dask configuration."""
    import dask

    configured = dask.config.get(f"jobqueue.{cluster_class.job_cls.config_name}")

    def chosen(key: str) -> Any:
        return options.get(key, dask.config.get(key, None, config=configured))

    # Not every scheduler starts a job where it was submitted.
    prologue = [f"cd {shlex.quote(os.getcwd())}", *map(str, chosen("job_script_prologue") or ())]
    prologue += thread_lines(SCHEDULERS[kind], options["cores"], chosen("job_cpu"))
    prologue.append("export DASK_DISTRIBUTED__WORKER__DAEMON=False")  # so that it may have children
    arguments = ["--no-dashboard", "--dashboard-address", _UNSEEN]
    scheduler = dict(chosen("scheduler_options") or {})
    protocol = scheduler.get("protocol") or "tls://"
    settings: dict[str, object] = {}
    if protocol.startswith("tls"):
        shared = Path(os.path.expandvars(chosen("shared_temp_directory") or ".")).expanduser()
        security = credentials(scheduler.pop("security", None) or {}, shared.absolute(), stack)
        settings = as_configuration(security)
        arguments += as_worker_arguments(security)
    else:
        warn(
            f"Dask's configuration sets the protocol {protocol!r}, so anyone who can reach the "
            "cluster's ports may be able to run code as you. Remove it to get TLS."
        )
    if not (scheduler.get("dashboard") or scheduler.get("dashboard_address")):
        scheduler["dashboard"] = False
        # These pages ask for no credentials, and would show the logs to all who share the host.
        settings["distributed.scheduler.http.routes"] = []
    scheduler["dashboard_address"] = scheduler.get("dashboard_address") or _UNSEEN
    job = for_scheduler(kind, options, chosen) | {
        "python": chosen("python") or shlex.quote(sys.executable),
        "job_name": "histmatch",
        "log_directory": chosen("log_directory") or "cluster-logs",
        "job_script_prologue": prologue,
        "worker_extra_args": [*arguments, *map(str, chosen("worker_extra_args") or ())],
        "protocol": protocol,
    }
    cluster_class.job_cls(**job)  # a mistake shows here, before any port opens
    with dask.config.set(settings):
        return cluster_class(scheduler_options=scheduler, **job)


def _refusal(error: Exception) -> str:
    said = " ".join(str(error).rpartition("stderr:")[2].split())
    return f"the scheduler refused a job; check [cluster]. {said}"


class JobQueue(Executor):
    """An executor that keeps `jobs` jobs in a scheduler's queue, from its first task to its end.

    Each job is one process with a thread for each of its `cores`, since Dask does not notice the
    end of a job that has several. `options` are those of dask-jobqueue.
    """

    def __init__(self, kind: str, jobs: int, cores: int = 1, **options: Any) -> None:
        name = _CLUSTERS[check_choice("kind", kind, _CLUSTERS)]
        self._jobs = check_count("jobs", jobs)
        cores = check_count("cores", cores)
        if "job_cpu" in options:
            check_count("job_cpu", options["job_cpu"])
        try:
            import dask_jobqueue
            from distributed import Client
        except ImportError:
            raise MissingExtraError("[cluster]", "dask") from None
        cluster_class = getattr(dask_jobqueue, name)
        self._scheduler = SCHEDULERS[kind]
        if self._scheduler.location() is None:
            submit = self._scheduler.submit_command[0]
            raise InputError(
                f"{submit}, which submits jobs to {kind}, is not on the PATH. Run this on the "
                "cluster, or use this machine with --workers."
            )
        with ExitStack() as stack:
            try:
                cluster = _start(
                    kind, cluster_class, stack, {"cores": cores, "processes": 1, **options}
                )
            except HistmatchError:
                raise
            except (ValueError, TypeError, RuntimeError, OSError) as error:
                raise InputError(f"dask-jobqueue refuses these settings: {error}") from None
            self._cluster = stack.enter_context(cluster)
            self._client = stack.enter_context(Client(cluster, set_as_default=False))
            self._stack = stack.pop_all()
        self._executor = self._client.get_executor(pure=False)
        self._missing: set[str] = set()
        self._had_worker: set[str] = set()
        self._deaths = 0
        self._fault: SimulatorError | None = None
        self._over = threading.Event()
        self._keeper = threading.Thread(target=self._keep, daemon=True)

    def _fill(self) -> None:
        from distributed import Status

        async def submitted() -> None:
            cluster = self._cluster
            cluster.scale(jobs=self._jobs)
            try:
                await cluster
                for job in list(cluster.workers.values()):
                    await job
            finally:
                # Dask would count on a job that was refused, and then fail to close.
                for name, job in list(cluster.workers.items()):
                    if job.job_id is None:
                        job.status = Status.failed
                        del cluster.workers[name]

        self._cluster.sync(submitted)

    def _keep(self) -> None:
        """Replace the jobs that end, until that proves to be of no use."""
        pause = _RENEWAL
        asked = time.monotonic()
        accepted = asked
        while self._fault is None and not self._over.wait(_RENEWAL):
            if time.monotonic() - asked >= pause:
                asked = time.monotonic()
                self._drop_dead_jobs()
                pause = _RENEWAL if self._missing else min(1.5 * pause, _LONGEST_PAUSE)
            try:
                if self._fault is None:
                    self._fill()
            except (RuntimeError, ValueError, OSError) as error:
                if self._cluster.workers:
                    accepted = time.monotonic()
                elif time.monotonic() - accepted > _LONGEST_REFUSAL:
                    self._fault = SimulatorError(f"no job is left, and {_refusal(error)}")
            else:
                accepted = time.monotonic()

    def _drop_dead_jobs(self) -> None:
        """Forget the jobs that left the queue with no worker, whose end Dask never learns of."""
        cluster = self._cluster
        working = {str(worker.name) for worker in list(cluster.scheduler.workers.values())}
        jobs = dict(cluster.workers)
        if working:
            self._deaths = 0
        # Dask itself replaces a job that has had a worker.
        self._had_worker.update(job.job_id for name, job in jobs.items() if name in working)
        waiting = {
            job.job_id: name
            for name, job in jobs.items()
            if job.job_id is not None and job.job_id not in self._had_worker
        }
        if not waiting or (living := self._scheduler.living(list(waiting))) is None:
            return
        # A job that has just been submitted may be missing from one listing.
        missing = waiting.keys() - set(living)
        dead = missing & self._missing
        self._missing = missing - dead

        async def drop(name: str) -> None:
            if (job := cluster.workers.pop(name, None)) is not None:
                await job.close()

        for job_id in dead:
            cluster.sync(drop, waiting[job_id])
        self._deaths += len(dead)
        if dead and not working and self._deaths >= max(self._jobs, _LEAST_DEATHS):
            self._fault = self._never_started(Path(jobs[waiting[dead.pop()]].log_directory))

    def _never_started(self, logs: Path) -> SimulatorError:
        """Return the error for jobs that keep dying, with the last words in their `logs`."""
        written = [log for log in logs.glob("*") if log.is_file() and log.stat().st_size]
        newest = max(written, key=lambda log: log.stat().st_mtime, default=None)
        quote = "" if newest is None else f" {newest} ends: {' | '.join(last_lines(newest, 3))}"
        return SimulatorError(
            f"{self._deaths} jobs in a row were cancelled, or ended before their workers started. "
            f"Finished runs are kept; check [cluster] and the logs in {logs}.{quote}"
        )

    def check(self) -> None:
        """Raise if no worker will ever come."""
        if self._fault is not None:
            raise self._fault

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Queue a call. No job is submitted before the first, so a refused study costs none."""
        if self._keeper.ident is None:
            try:
                self._fill()
            except (RuntimeError, ValueError, OSError) as error:
                raise InputError(_refusal(error)) from None
            self._keeper.start()
        future: Future[Any] = self._executor.submit(fn, *args, **kwargs)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Cancel the jobs."""
        self._over.set()
        if self._keeper.is_alive():
            self._keeper.join()
        self._stack.close()
