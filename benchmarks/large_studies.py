"""Whole studies of the size that the field publishes, on one thread each.

    python benchmarks/large_studies.py [NAME...] [--seeds 0 1 2]
    python benchmarks/large_studies.py endemic_disease --seeds 0 --release 61a5410
    python benchmarks/large_studies.py endemic_disease reaction_network --smoother 15 30

The budget is 30 runs an input, or 12 with 100 inputs. `--release` runs that commit's package.
Its studies can take hours, so each is kept in `build/` until it ends. The same command goes on with
one that was interrupted, and then counts only the time and warnings since.

first     the runs spent by the end of the first batch with a match
precision, likely, best, matched
          the share that meets the targets: of the region, `likely(1000)`, `best(100)` and the runs
axes      the likely draws' sd over the answer's: least and greatest along its principal axes
again     the volume of the same region from another seed, and how many errors the two are apart
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]


def unpack(release, folder):
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", release, "histmatch"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return round(peak / (1e6 if sys.platform == "darwin" else 1e3))


def volume_afresh(region, seed):
    """Measure the region by subset simulation, which owes nothing to the chance of a match."""
    from histmatch.matching.region import state_behind
    from histmatch.samplers._draws import draw

    level_set = state_behind(region).scorer.level_set(None)
    return draw(None, level_set, 1000, np.random.default_rng(seed)).volume


def spread_along_axes(space, points, truth):
    """Return the ratio of the sds along each principal axis of the `truth`, in the unit cube."""
    drawn, true = space.to_unit(points), space.to_unit(truth)
    variances, axes = np.linalg.eigh(np.cov(true.T))
    return (drawn @ axes).std(axis=0) / np.sqrt(variances)


def study_with(package, line, ranges, targets, truth, seed, path, again):
    """Run in a process of its own. The simulator is at the other end of `line`."""
    sys.path.insert(0, str(package))
    import histmatch as hm

    assert Path(hm.__file__).is_relative_to(package)

    def simulate(**inputs):
        line.send(inputs)
        return line.recv()

    space = {name: hm.LogUniform(*ends) if log else ends for name, (log, ends) in ranges.items()}
    targets = {name: hm.Target(value, sd=sd) for name, (value, sd) in targets.items()}
    study, start = hm.Study(space, targets, seed=seed, path=path), time.process_time()
    with warnings.catch_warnings(record=True) as told, threadpool_limits(1):
        warnings.simplefilter("always")
        study.run(simulate, len(space) * (30 if len(space) < 100 else 12), progress=False)
        region, seconds = study.nroy, time.process_time() - start
        tables = {"precision": region.points, "matched": study.runs[list(space)]}
        found = {"runs": len(study.runs), "CPU s": round(seconds), "volume": str(region.volume)}
        found["peak MB"] = peak_megabytes()
        found["recall"] = region.contains(truth).mean()
        if hasattr(region, "best"):
            tables["best"] = region.best(100)
            found["expected"] = f"{study.waves[-1].recall:.3f}, {study.summary().precision:.2f}"
        if hasattr(region, "likely"):
            tables["likely"] = region.likely(1000)
            ratios = spread_along_axes(study.space, tables["likely"], truth)
            found["axes"] = f"{ratios.min():.2f} to {ratios.max():.2f}"
            if len(study.matches):
                found["first"] = int((study.runs["wave"] <= study.matches["wave"].min()).sum())
        if again:
            other = volume_afresh(region, seed + 1)
            apart = abs(other.value - region.volume.value) / np.hypot(other[1], region.volume[1])
            found["again"] = f"{other} ({apart:.1f})"
    found["poor mixing"] = sum("mixed poorly" in str(each.message) for each in told)
    line.send((found, tables))


def truth_of(problem):
    """Draw the truth once, and keep it for as long as the problem stays the same."""
    mark = problem.score(problem.space.sample(3, seed=0)).sum()
    path = ROOT / "build" / f"truth-{problem.name}-{mark:.8g}.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, problem.truth(2000).to_numpy())
    return pd.DataFrame(np.load(path), columns=list(problem.space))


def trial(package, problem, seed, args):
    name = args.release or args.keep
    path = ROOT / "build" / f"{name}-{problem.name}-{seed}.study" if name else None
    ranges = {
        name: (type(kind).__name__ == "LogUniform", (kind.low, kind.high))
        for name, kind in problem.space.items()
    }
    targets = {name: (target.value, target.sd) for name, target in problem.targets.items()}
    spawn = get_context("spawn")
    (near, far), simulate = spawn.Pipe(), problem.simulator
    given = package, far, ranges, targets, truth_of(problem), seed, path, args.again
    spawn.Process(target=study_with, args=given).start()
    far.close()
    while isinstance(message := near.recv(), dict):
        near.send(simulate(**message))
    found, tables = message
    shares = {key: problem.contains(table).mean() for key, table in tables.items()}
    row = {"problem": problem.name, "seed": seed} | found | shares
    print(
        ", ".join(f"{k} {round(v, 3) if isinstance(v, float) else v}" for k, v in row.items()),
        flush=True,
    )
    if path and not args.keep:
        path.unlink()  # or a repeat would report this study again, as taking no time


def smoother(problem, seed, members):
    """Run ES-MDA with the same budget, in passes of four updates from the prior.

    Positive outputs are on the log scale. A match counts at the end of its batch.
    """
    from iterative_ensemble_smoother import ESMDA
    from scipy.special import ndtr

    rng = np.random.default_rng(seed)
    seen = np.concatenate([np.ravel(target.value) for target in problem.targets.values()])
    sd = np.concatenate([np.ravel(target.sd) for target in problem.targets.values()])
    positive = (seen > 0).all()
    observed, variance = (np.log(seen), (sd / seen) ** 2) if positive else (seen, sd**2)
    budget = 30 * len(problem.space)
    matched = []
    while len(matched) < budget:
        scores = rng.normal(size=(len(problem.space), members))
        updates = ESMDA(variance, observed, alpha=4, seed=rng)
        for step in range(5):
            points = problem.space.from_unit(ndtr(scores.T).clip(1e-9, 1 - 1e-9))
            matched.extend(problem.contains(points))
            if step < 4:
                outputs = problem.evaluate(points).to_numpy().T
                if positive:
                    outputs = np.log(np.maximum(outputs, 1e-3 * seen[:, None]))
                updates.prepare_assimilation(Y=outputs)
                scores = updates.assimilate_batch(X=scores)
    hits = np.flatnonzero(matched[:budget])
    first = (hits[0] // members + 1) * members if len(hits) else None
    print(
        f"problem {problem.name}, seed {seed}, {members} members, first {first}, {len(hits)} match"
    )


def main():
    import histmatch as hm

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=hm.testbed.LARGE)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--release")
    parser.add_argument("--keep", metavar="NAME", help="keep the studies in build/, by this name")
    parser.add_argument("--again", action="store_true", help="measure each volume a second way")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--smoother", type=int, nargs="+", help="run ES-MDA with so many members")
    args = parser.parse_args()
    if args.smoother:
        for name, members, seed in product(args.names, args.smoother, args.seeds):
            smoother(getattr(hm.testbed, name)(), seed, members)
        return
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(args.jobs) as pool:
        if args.release:
            unpack(args.release, folder)
        package, problems = (
            folder if args.release else ROOT,
            [getattr(hm.testbed, n)() for n in args.names],
        )
        jobs = [
            pool.submit(trial, package, each, seed, args)
            for each in problems
            for seed in args.seeds
        ]
        for job in jobs:
            job.result()


if __name__ == "__main__":
    main()
