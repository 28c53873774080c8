"""Dask workers in the jobs of a batch scheduler, started by dask-jobqueue."""

import os
import shlex
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from typing import Any

from histmatch._errors import InputError, MissingExtraError, check_choice, check_count

_CLUSTERS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "lsf": "LSFCluster", "sge": "SGECluster"}
_UNSEEN = "127.0.0.1:0"  # for the web pages that Dask serves even with no dashboard
_RENEWAL = 5.0  # seconds between looks for jobs that have ended


class JobQueue(Executor):
    """An executor that keeps `jobs` jobs in a scheduler's queue, from its first task to its end.

    Each job is one process with a thread for each of its `cores`, since Dask does not notice the
    end of a job that has several. `options` are those of dask-jobqueue.
    """

    def __init__(self, kind: str, jobs: int, cores: int = 1, **options: Any) -> None:
        name = _CLUSTERS[check_choice("kind", kind, _CLUSTERS)]
        self._jobs, cores = check_count("jobs", jobs), check_count("cores", cores)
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
        # Not every scheduler starts a job where it was submitted.
        first = {
            "job_script_prologue": [f"cd {shlex.quote(os.getcwd())}"],
            "worker_extra_args": ["--no-dashboard", "--dashboard-address", _UNSEEN],
        }
        options |= {key: [*ours, *map(str, options.get(key, ()))] for key, ours in first.items()}
        options = {"job_name": "histmatch", "log_directory": "cluster-logs"} | options
        pages = {"dashboard": False, "dashboard_address": _UNSEEN}
        with ExitStack() as stack:
            try:
                cluster_class.job_cls(cores=cores, processes=1, **options)  # before any port opens
                cluster = cluster_class(
                    cores=cores, processes=1, scheduler_options=pages, **options
                )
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
