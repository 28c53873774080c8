"""Whether a study killed at random moments ends as an unbroken one, and the cost of a large one.

Run: python benchmarks/durability.py (it forks, so not on Windows)
"""

import argparse
import multiprocessing
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

import histmatch as hm
from histmatch.matching.wave import state_of

SPACE = hm.Space({"a": (0, 1), "b": hm.LogUniform(0.1, 10), "c": hm.Categorical(["x", "y", "z"])})
TARGETS = {"y": hm.Target(1.5, sd=0.05)}


def script(folder):
    """What a user would run again and again. Every call of the simulator leaves a line."""

    def simulate(a, b, c):
        with open(folder / "calls", "a") as log:
            log.write(f"{a!r} {b!r} {c}\n")
        if a > 0.8:
            raise ArithmeticError("diverged")
        return np.exp(a) + 0.3 * np.log(b) + 0.2 * (c == "y")

    warnings.filterwarnings("ignore", ".* the revision stands")
    sampler = hm.samplers.SubsetSimulation(chains=100, correlation=0.5)
    study = hm.Study(SPACE, TARGETS, path=folder / "study.db", sampler=sampler, samples=200)
    if study.history.empty:
        study.run(simulate, 24, 16, 6, variance_ratio=0, progress=False)
        study.tell(study.runs.dropna(subset="y").head(1).eval("y = y + 0.01"), replace=True)
    if len(study.history) == 1:
        study.withdraw([7, 9], "doubtful")
    study.restore(9)
    study.revise(space={**SPACE, "a": (-0.3, 1)})
    study.run(simulate, 36, 16, 6, variance_ratio=0, progress=False)


def recorded(folder):
    """Return the finished runs, read from a copy so that the script must do its own recovery."""
    with tempfile.TemporaryDirectory() as copy:
        for file in folder.glob("study.db*"):
            shutil.copy(file, copy)
        path = Path(copy, "study.db")
        runs = hm.Study.open(path, readonly=True).runs if path.exists() else None
    if runs is None:
        return set()
    return {f"{r.a!r} {r.b!r} {r.c}" for r in runs[runs.status != "pending"].itertuples()}


def calls(folder):
    log = folder / "calls"
    return log.read_text().splitlines() if log.exists() else []


def outcome(folder):
    study = hm.Study.open(folder / "study.db")
    scores = study.nroy.implausibility(SPACE.sample(500, seed=1))
    # A wave on whose new ground no run has been refuses its sample, so read that from its record.
    draws = (state_of(wave).record.draws for wave in study.waves)
    regions = [(own.volume, own.points.tolist()) for own in draws]
    changes = study.history.drop(columns="time").to_csv()
    return study.runs.to_csv(), changes, regions, scores.tolist(), str(study.summary())


def attempt(folder, patience):
    """Run the script for up to `patience` seconds. Return whether it was killed, and any faults."""
    before, known = recorded(folder), len(calls(folder))
    process = multiprocessing.get_context("fork").Process(target=script, args=(folder,))
    process.start()
    process.join(patience)
    process.kill()
    process.join()
    after, made = recorded(folder), calls(folder)[known:]
    checks = {
        "the script failed": process.exitcode not in (0, -signal.SIGKILL),
        "a recorded run was lost": before - after,
        "a recorded run was made again": before & set(made),
        "a run ended well before the kill, yet was not recorded": set(made[:-1]) - after,
    }
    return process.exitcode == -signal.SIGKILL, [fault for fault, found in checks.items() if found]


def kill_repeatedly(root, wanted, rng):
    # Forks share tqdm's own lock, so one that was killed holding it would hang all the later ones.
    tqdm.set_lock(threading.RLock())
    for name in ("warm", "unbroken"):
        (root / name).mkdir()
        start = time.perf_counter()
        script(root / name)
    length, expected = time.perf_counter() - start, outcome(root / "unbroken")
    kills, in_commits, studies, faults = 0, 0, 0, []
    while kills < wanted:
        folder, killed, studies = Path(tempfile.mkdtemp(dir=root)), True, studies + 1
        while killed:
            # Most of the time goes on waves, so short waits are needed to hit the runs between.
            patience = length * 10 ** rng.uniform(-1.7, -0.2) if kills < wanted else None
            killed, found = attempt(folder, patience)
            kills, faults = kills + killed, faults + found
            in_commits += (folder / "study.db-journal").exists()
        if outcome(folder) != expected:
            faults.append("a resumed study differs from the unbroken one")
    print(f"{kills} kills in {studies} studies ({in_commits} left a journal): {len(faults)} faults")
    return faults


@contextmanager
def timed(label):
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(f"{label}: {time.perf_counter() - wall:.2f} s ({time.process_time() - cpu:.2f} s of CPU)")


def time_large_study(root, n):
    space, path = hm.Space({f"x{k}": (0, 1) for k in range(10)}), root / "large.db"
    table = space.sample(n, seed=0)
    table["y"] = table.sum(axis=1)
    study = hm.Study(space, TARGETS, path=path)
    with timed(f"tell {n:,} new runs of 10 inputs"):
        study.tell(table)
    with timed("open the study and tabulate its runs"):
        count = len(hm.Study.open(path).runs)
    with timed(f"ask for {n:,} more"):
        design = study.ask(n)
    with timed("tell their results by id"):
        study.tell(design.sum(axis=1).to_frame("y"))
    print(f"the file of {len(study.runs):,} runs takes {path.stat().st_size / 1e6:.0f} MB")
    return [] if count == n else [f"{count} of {n} told runs were in the file"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--runs", type=int, default=100_000, help="of the large study")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    faults = []
    with tempfile.TemporaryDirectory() as root:
        if args.kills:
            faults += kill_repeatedly(Path(root), args.kills, random.Random(args.seed))
        if args.runs:
            faults += time_large_study(Path(root), args.runs)
    return "\n".join(faults) or 0


if __name__ == "__main__":
    sys.exit(main())
