"""Dask workers in the jobs of a batch scheduler, started by dask-jobqueue."""

import os
import shlex
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from histmatch._errors import (
    HistmatchError,
    InputError,
    MissingExtraError,
    check_choice,
    check_count,
    warn,
)
from histmatch.running.dask_security import as_configuration, as_worker_arguments, credentials

_CLUSTERS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "lsf": "LSFCluster", "sge": "SGECluster"}
_UNSEEN = "127.0.0.1:0"  # for the web pages that Dask serves even with no dashboard
_RENEWAL = 5.0  # seconds between looks for jobs that have ended


def _start(cluster_class: Any, stack: ExitStack, options: dict[str, Any]) -> Any:
    """Return a cluster with no jobs yet. `options` overrule the user's Dask configuration."""
    import dask

    configured = dask.config.get(f"jobqueue.{cluster_class.job_cls.config_name}")

    def chosen(key: str) -> Any:
        return options.get(key, dask.config.get(key, None, config=configured))

    # Not every scheduler starts a job where it was submitted.
    prologue = [f"cd {shlex.quote(os.getcwd())}", *map(str, chosen("job_script_prologue") or ())]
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
    job = options | {
        "job_name": "histmatch",
        "log_directory": chosen("log_directory") or "cluster-logs",
        "job_script_prologue": prologue,
        "worker_extra_args": [*arguments, *map(str, chosen("worker_extra_args") or ())],
        "protocol": protocol,
    }
    cluster_class.job_cls(**job)  # a mistake shows here, before any port opens
    with dask.config.set(settings):
        return cluster_class(scheduler_options=scheduler, **job)


class JobQueue(Executor):
    """An executor that keeps `jobs` jobs in a scheduler's queue, from its first task to its end.

    Each job is one process with a thread for each of its `cores`, since Dask does not notice the
    end of a job that has several. `options` are those of dask-jobqueue.
    """

    def __init__(self, kind: str, jobs: int, cores: int = 1, **options: Any) -> None:
        name = _CLUSTERS[check_choice("kind", kind, _CLUSTERS)]
        self._jobs = check_count("jobs", jobs)
        cores = check_count("cores", cores)
        try:
            import dask_jobqueue
            from distributed import Client
        except ImportError:
            raise MissingExtraError("[cluster]", "dask") from None
        cluster_class = getattr(dask_jobqueue, name)
        if not shutil.which(submit := cluster_class.job_cls.submit_command):
            raise InputError(
                f"{submit}, which submits jobs to {kind}, is not on the PATH. Run this on the "
                "cluster, or use this machine with --workers."
            )
        with ExitStack() as stack:
            try:
                cluster = _start(cluster_class, stack, {"cores": cores, "processes": 1, **options})
            except HistmatchError:
                raise
            except (ValueError, TypeError, RuntimeError, OSError) as error:
                raise InputError(f"dask-jobqueue refuses these settings: {error}") from None
            self._cluster = stack.enter_context(cluster)
            self._client = stack.enter_context(Client(cluster, set_as_default=False))
            self._stack = stack.pop_all()
        self._executor = self._client.get_executor(pure=False)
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
        while not self._over.wait(_RENEWAL):
            with suppress(RuntimeError, OSError):  # a busy scheduler may take them next time
                self._fill()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Queue a call. No job is submitted before the first, so a refused study costs none."""
        if self._keeper.ident is None:
            try:
                self._fill()
            except (RuntimeError, ValueError, OSError) as error:
                said = " ".join(str(error).rpartition("stderr:")[2].split())
                raise InputError(f"the scheduler refused a job; check [cluster]. {said}") from None
            self._keeper.start()
        future: Future[Any] = self._executor.submit(fn, *args, **kwargs)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Cancel the jobs."""
        self._over.set()
        if self._keeper.is_alive():
            self._keeper.join()
        self._stack.close()
