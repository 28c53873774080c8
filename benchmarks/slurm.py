"""Calibrate examples/external_model under a real SLURM, while its jobs are disturbed.

    python benchmarks/slurm.py                 by all three routes, side by side
    python benchmarks/slurm.py unattended --waves 25 25 25

It starts a one-node SLURM on the loopback address, with MaxArraySize=10, and stops it after. That
needs root, the dask extra, and Debian's slurmctld, slurmd, slurm-client and munge. Jobs chosen at
random are cancelled, requeued and timed out, and the driver of [cluster] is killed once. The
example's program is made to take a few seconds and to keep a log, by which the study is checked.
"""

import argparse
import getpass
import json
import os
import random
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import histmatch as hm

EXAMPLE = Path(__file__).parents[1] / "examples" / "external_model"
HISTMATCH = [sys.executable, "-m", "histmatch"]
SETTINGS = """\
ClusterName=histmatch
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
AuthInfo=socket={home}/munge
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=2
SlurmdParameters=config_overrides
ReturnToService=2
MaxArraySize=10
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=all Nodes=localhost Default=YES
"""
CLUSTER = """
[cluster]
kind = "slurm"
jobs = 3
cores = 2
job_cpu = 1
memory = "2GB"
walltime = "00:30:00"
interface = "lo"
"""
# A job that is to time out must still be running when SLURM next checks, up to 30 seconds later.
BEFORE = """\
import os, time
def note(event):
    with open("../../log", "a") as log:
        print(event, int(os.path.basename(os.getcwd()).split("-")[1]), job, file=log)
job = os.environ["SLURM_JOB_ID"]
note("began")
time.sleep({seconds})
while os.path.exists(f"../../stall-{{job}}"):
    time.sleep(0.5)
"""


def call(*args, check=True, **options):
    done = subprocess.run(list(map(str, args)), capture_output=True, text=True, **options)
    if check and done.returncode:
        raise RuntimeError(f"{args} gave {done.returncode}: {done.stderr}")
    return done.stdout


@contextmanager
def slurm(home):
    (home / "spool").mkdir(parents=True)
    (home / "slurm.conf").write_text(SETTINGS.format(home=home, user=getpass.getuser()))
    (home / "key").touch(0o600)
    (home / "key").write_bytes(secrets.token_bytes(256))
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
    munged = ["munged", "-F", "-f", *(f"--{flag}={home / name}" for flag, name in files.items())]
    with ExitStack() as stack:
        log = stack.enter_context((home / "log").open("w"))
        for args in (munged, ["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
            daemon = stack.enter_context(subprocess.Popen(args, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            until(lambda: (home / "munge").exists(), 30)
        until(lambda: call("sinfo", "-ho", "%t", check=False).strip() == "idle", 60)
        stack.callback(until, lambda: not call("squeue", "-h"), 60)
        stack.callback(call, "scancel", "--partition=all")
        yield


def until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing happened in {seconds} s")
        time.sleep(0.5)


class Trial:
    """A copy of the example, and the troubles that its jobs have yet to meet."""

    def __init__(self, folder, args):
        self.folder, self.args, self.rng = folder, args, random.Random(args.seed)
        shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("runs", "*.db*", "*.sh"))
        model = folder / "model.py"
        model.write_text(f"{BEFORE.format(seconds=args.seconds)}{model.read_text()}note('ended')\n")
        (folder / "log").touch()
        self.troubles = ["requeue", "cancel", "timeout"] * args.troubles
        self.met = {}

    def histmatch(self, *args):
        return json.loads(call(*HISTMATCH, *args, "--json", cwd=self.folder))

    def log(self):
        lines = (line.split() for line in (self.folder / "log").read_text().splitlines())
        return [(event, int(run), job) for event, run, job in lines]

    def runs(self):
        return hm.Study.open(self.folder / "problem.db", readonly=True).runs

    def jobs(self, *options):
        lines = call("squeue", "-ho", "%A %T %Z", *options).splitlines()
        rows = (line.split(maxsplit=2) for line in lines)
        return {job: state for job, state, where in rows if where == str(self.folder)}

    def disturb(self):
        """Trouble one of the jobs whose program is running."""
        latest, jobs = {job: event for event, _, job in self.log()}, self.jobs()
        for job in jobs:
            if jobs[job] == "PENDING" and self.met.get(job) == "requeue":
                call("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)
        busy = [j for j in jobs if latest.get(j) == "began" and j not in self.met]
        if self.troubles and busy:
            job = self.rng.choice(busy)
            trouble = self.met[job] = self.troubles.pop()
            if trouble == "timeout":
                (self.folder / f"stall-{job}").touch()
            orders = {
                "cancel": ["scancel", job],
                "requeue": ["scontrol", "requeue", job],
                "timeout": ["scontrol", "update", f"JobId={job}", "EndTime=now+1"],
            }
            call(*orders[trouble])
        return jobs

    def verdict(self, name, faults):
        runs, log = self.runs(), self.log()
        ended = Counter(run for event, run, _ in log if event == "ended")
        states = self.jobs("--states=all")
        timed_out = [states.get(job) for job, met in self.met.items() if met == "timeout"]
        faults |= {
            "troubles were left over": self.troubles,
            "a job did not time out": set(timed_out) - {"TIMEOUT"},
            "a run failed or is pending": set(runs.error[runs.status != "ok"]),
            "the runs are not those that ended": set(runs.index) ^ ended.keys(),
            "a setting counts twice": runs.duplicated(["contact_rate", "days_ill"]).any(),
        }
        faults = [f"{fault}: {found}" for fault, found in faults.items() if found]
        status, starts = self.histmatch("status"), sum(event == "began" for event, _, _ in log)
        print(
            f"{name}: {len(runs)} runs from {starts} starts, {ended.total()} of which ended; "
            f"{dict(Counter(self.met.values()))}; {status['waves']} waves, {status['status']}, "
            f"volume {status['volume']['value']:.2g}; faults: {faults or 'none'}",
            flush=True,
        )
        return faults


def arrays(trial):
    for size in trial.args.waves:
        more = ["-n", size]
        for _ in range(5):
            trial.histmatch("prepare", *more)
            trial.histmatch("submit", "--once")
            until(lambda: not trial.disturb(), 900)
            if not trial.histmatch("collect")["pending"]:
                break
            more = []
        trial.histmatch("advance")
    again = trial.histmatch("collect")["recorded"]
    return trial.verdict("arrays", {"collecting again changed runs": again})


def unattended(trial):
    first, *later = trial.args.waves
    sizes = ["--max-runs", first + sum(later), "--initial-runs", first, "--runs-per-wave", later[0]]
    trial.histmatch("submit", *sizes, "--variance-ratio", 0)
    until(lambda: not trial.disturb(), 3600)
    status = trial.histmatch("status")
    ended = Counter(run for event, run, _ in trial.log() if event == "ended")
    faults = {
        "the study stopped early": status.get("submitted") or status["status"] != "budget",
        "a run was finished twice": [run for run in ended if ended[run] > 1],
    }
    return trial.verdict("unattended", faults)


def cluster(trial):
    with (trial.folder / "problem.toml").open("a") as file:
        file.write(CLUSTER)
    sizes = ["--max-runs", str(sum(trial.args.waves)), "--initial-runs", str(trial.args.waves[0])]

    def drive(enough):
        args = [*HISTMATCH, "run", "--overlap", *sizes]
        with subprocess.Popen(args, cwd=trial.folder, stdout=subprocess.DEVNULL) as driver:
            try:
                until(lambda: driver.poll() is not None or enough(), 900)
            finally:
                driver.kill()
        return driver.returncode

    drive(lambda: sum(event == "ended" for event, _, _ in trial.log()) >= 3)
    before = trial.runs().query("status == 'ok'")
    trial.met |= dict.fromkeys(trial.jobs(), "driver killed")
    until(lambda: not trial.jobs(), 120)
    known = len(trial.log())
    ended = {run for event, run, _ in trial.log() if event == "ended"}
    code = drive(lambda: trial.disturb() is None)
    until(lambda: not trial.jobs(), 120)
    begun = {run for event, run, _ in trial.log()[known:] if event == "began"}
    faults = {
        "the second driver failed": code,
        "a finished run was made again": begun & ended,
        "a recorded run changed": not trial.runs().loc[before.index].equals(before),
    }
    return trial.verdict("cluster", faults)


ROUTES = {route.__name__: route for route in (unattended, arrays, cluster)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("route", nargs="?", choices=list(ROUTES))
    parser.add_argument("--waves", type=int, nargs="+", default=[30, 15, 15], help="their sizes")
    parser.add_argument("--troubles", type=int, default=1, help="how many of each kind")
    parser.add_argument("--seconds", type=float, default=3, help="how long a run takes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, help="a new folder, in which to keep all files")
    parser.add_argument("--running", action="store_true", help="use the SLURM of SLURM_CONF")
    args = parser.parse_args()
    routes = [route for name, route in ROUTES.items() if args.route in (None, name)]
    with tempfile.TemporaryDirectory() as scratch:
        home = (args.folder or Path(scratch)).resolve()
        scheduler = nullcontext() if args.running else slurm(home / "slurm")
        with scheduler, ThreadPoolExecutor() as pool:
            trials = [pool.submit(route, Trial(home / route.__name__, args)) for route in routes]
            return int(any([trial.result() for trial in trials]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
