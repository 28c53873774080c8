import logging
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import cloudpickle
import psutil
import pytest

from histmatch.problem.runs import Run
from histmatch.running.runner import Runner


def pending(values, name="x"):
    return [Run(i, {name: value}, wave=0, seed=100 + i) for i, value in enumerate(values)]


def run_all(simulator, values, *, required=("y",), bare_name="y", **options):
    with Runner(simulator, inputs=["x"], required=required, bare_name=bare_name, **options) as r:
        return sorted(r.run(pending(values)), key=lambda run: run.id)


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="session")
def kit():
    return SimpleNamespace(pending=pending, run_all=run_all, eventually=eventually, gone=gone)


@pytest.fixture(autouse=True)
def functions_travel_whole(request):
    """Test modules cannot be imported by name in another process."""
    cloudpickle.register_pickle_by_value(request.module)
    yield
    cloudpickle.unregister_pickle_by_value(request.module)


@pytest.fixture(scope="module")
def client():
    dask = pytest.importorskip("dask")
    distributed = pytest.importorskip("distributed")
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        # The cluster would drop a killed worker for good if a busy machine restarted it slowly.
        "distributed.deploy.lost-worker-timeout": "600s",
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["serial", "workers", "threads", "processes", "dask"])
def mode(request):
    """The options of each way to run."""
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield {"executor": pool}
    elif request.param in ("processes", "dask"):
        name = "client" if request.param == "dask" else "process_pool"
        yield {"executor": request.getfixturevalue(name)}
    else:
        yield {"workers": 2 if request.param == "workers" else 1}


MODEL = """
import json, os, signal, subprocess, sys, time
x = float(sys.argv[1])
print("starting", flush=True)
if x == -1:
    sys.exit("matrix is singular")
if x == -2:
    os._exit(0xC0000017 - 2**32) if os.name == "nt" else os.kill(os.getpid(), signal.SIGKILL)
if x == -3:
    nap = [sys.executable, "-S", "-c", "import time; time.sleep(120)"]
    children = [subprocess.Popen(nap), subprocess.Popen(nap, start_new_session=len(sys.argv) > 2)]
    with open("pids.part", "w") as file:
        json.dump([os.getpid(), *(child.pid for child in children)], file)
    os.rename("pids.part", "pids.json")
    time.sleep(120)
print("y =", repr(x))
"""


@pytest.fixture
def model(tmp_path):
    """The arguments of a program that crashes at x = -1 and -2, and hangs at -3."""
    (tmp_path / "model.py").write_text(MODEL)
    return [sys.executable, "-S", "model.py", "{x}"]
