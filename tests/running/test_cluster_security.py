"""Who may use a cluster. Its scheduler is on the loopback address, and its job is a local shell."""

import os
import stat
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from histmatch import HistmatchWarning
from histmatch.running.jobqueue import JobQueue

pytest.importorskip("dask_jobqueue")

import dask
from distributed import Client, Security

pytestmark = pytest.mark.posix("batch scheduler")
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"

SBATCH = """#!/bin/sh
sed 's/.*dask_worker/exec &/' "$1" > job.sh
sh job.sh > job.log 2>&1 &
echo $!
"""


@pytest.fixture(autouse=True)
def scheduler(tmp_path, monkeypatch):
    home = tmp_path / "my project"
    home.mkdir()
    monkeypatch.chdir(home)
    for name, text in [("sbatch", SBATCH), ("scancel", '#!/bin/sh\nkill "$1"\ntrue\n')]:
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")


def start():
    return JobQueue("slurm", 1, memory="1GB", walltime="00:05:00", interface=LOOPBACK)


def test_only_the_owner_of_the_credentials_gets_in():
    with start() as queue:
        address = queue._cluster.scheduler_address
        assert address.startswith("tls://127.0.0.1:")
        assert queue.submit(abs, -3).result(timeout=120) == 3
        (worker,) = queue._cluster.scheduler.workers.values()
        assert worker.address.startswith("tls://127.0.0.1:")
        assert worker.nanny.startswith("tls://127.0.0.1:")
        (folder,) = Path().glob(".dask-tls-*")
        modes = {stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())}
        assert modes == {0o700, 0o600}
        assert "PRIVATE KEY" not in Path("job.sh").read_text()
        # This one trusts the scheduler, but has a key of its own.
        stranger = Security.temporary()
        stranger.tls_ca_file = str(folder / "certificate.pem")
        for place, security in [(address.replace("tls", "tcp"), None), (address, stranger)]:
            with pytest.raises(OSError):  # noqa: PT011
                Client(place, security=security, timeout=0.5, set_as_default=False)
        (pages,) = queue._cluster.scheduler.http_server._sockets.values()
        host, port = pages.getsockname()
        assert host == "127.0.0.1"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="404") as refusal:
            direct.open(f"http://{host}:{port}/json/identity.json")
        refusal.value.close()
    assert not folder.exists()


def test_the_users_own_options_and_credentials_are_kept(tmp_path):
    own = Security.temporary()
    (pem := tmp_path / "own.pem").write_text(own.tls_worker_key + own.tls_ca_file)
    roles = {role: {"cert": str(pem), "key": None} for role in ("client", "scheduler", "worker")}
    configuration = {
        **{f"distributed.comm.tls.{role}": files for role, files in roles.items()},
        "distributed.comm.tls.ca-file": str(pem),
        "jobqueue.slurm.scheduler-options": {"idle_timeout": "77s"},
        "jobqueue.slurm.job-script-prologue": ["module load mine"],
        "jobqueue.slurm.worker-extra-args": ["--lifetime", "1h"],
    }
    with dask.config.set(configuration), start() as queue:
        assert queue._cluster.scheduler.idle_timeout == 77
        assert queue._cluster.scheduler.security.tls_scheduler_cert == str(pem)
        assert queue._cluster.scheduler_address.startswith("tls://127.0.0.1:")
        script = queue._cluster.job_script()
        assert all(text in script for text in ("load mine", "--lifetime 1h", f"--tls-cert {pem}"))
        assert not list(Path().glob(".dask-tls-*"))


def test_a_protocol_of_the_users_own_is_kept_with_a_warning():
    with (
        dask.config.set({"jobqueue.slurm.scheduler-options": {"protocol": "tcp://"}}),
        pytest.warns(HistmatchWarning, match="anyone who can reach"),
        start() as queue,
    ):
        assert queue._cluster.scheduler_address.startswith("tcp://127.0.0.1:")
