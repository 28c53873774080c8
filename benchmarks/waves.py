"""The time and memory of one first wave, each in a process of its own.

    python benchmarks/waves.py 320,reaction_network 320,32,18 --release 61a5410
    python benchmarks/waves.py 2000,10,4 20000,10,4
    python benchmarks/waves.py 320,32,18 --threads 1 2 --copies 2
    python benchmarks/waves.py --known-volume 8         volume × precision over the truth, by seed
    python benchmarks/waves.py --studies --release 61a5410   whole studies of the small problems

Each size is runs and a problem of the testbed; or runs, inputs and outputs, for smooth outputs that
each depend on about six inputs. `--release` times that commit's package as well. For two threads,
leave OMP_NUM_THREADS unset. Cores often slow each other down; `--copies 2` shows by how much, by
making each wave on one thread twice at once as well.
"""

import argparse
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
from large_studies import ROOT, peak_megabytes, truth_of, unpack
from threadpoolctl import threadpool_limits


def ensemble(size):
    """Return runs and their outputs, the last being the truth, and the targets' sds."""
    import histmatch as hm

    rng, (runs, *rest) = np.random.default_rng(0), size.split(",")
    if len(rest) == 1:
        problem = getattr(hm.testbed, rest[0])()
        X = rng.random((int(runs) + 1, len(problem.space)))
        X[-1] = problem.space.to_unit(truth_of(problem))[0]
        sds = np.hstack([target.sd for target in problem.targets.values()])
        return X, problem.evaluate(problem.space.from_unit(X)).to_numpy(), sds
    inputs, outputs = map(int, rest)
    a, b = rng.normal(size=(2, inputs, outputs)) * (rng.random((inputs, outputs)) < 6 / inputs)
    X = rng.random((int(runs) + 1, inputs))
    Y = np.exp((X - 0.5) @ a / 2) + 0.2 * np.sin(2 * X @ b) ** 2 + 0.1 * X[:, :1]
    return X, Y, 0.1 * Y.std(axis=0)


def one_wave(package, X, Y, sds, threads):
    sys.path.insert(0, str(package))
    import histmatch as hm

    warnings.simplefilter("ignore")
    names = [f"x{j}" for j in range(X.shape[1])]
    targets = {f"y{k}": hm.Target(y, sd=sds[k]) for k, y in enumerate(Y[-1])}
    table = pd.DataFrame(np.hstack([X, Y])[:-1], columns=[*names, *targets])
    hm.GaussianProcess().fit(X[:20], Y[:20, 0]).predict(X[:1])  # compiles
    with threadpool_limits(threads):
        start, cpu = time.perf_counter(), time.process_time()
        region = hm.Wave(hm.Space(dict.fromkeys(names, (0, 1))), targets, table).nroy
        wall, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = peak_megabytes()
    kept = region.contains(pd.DataFrame(X[-1:], columns=names))[0]
    return (
        f"{wall:.1f} s ({cpu:.1f} s of CPU), {peak}"
        f" MB, volume {region.volume}, true input {'kept' if kept else 'lost'}"
    )


def whole_studies(package):
    """Return each small problem's mean time over three seeds, at the budgets of `accuracy.py`."""
    sys.path.insert(0, str(package))
    import histmatch as hm

    warnings.simplefilter("ignore")
    seconds, problems = {}, hm.testbed.DEVELOPMENT | hm.testbed.HELD_OUT
    for name in ("sirs", *problems):  # the first compiles, and is timed again
        problem, start = problems[name](), time.process_time()
        budget = (40 if problem.traits & {"jump", "crashes", "noise"} else 20) * len(problem.space)
        with threadpool_limits(1):
            for seed in range(3):
                study = hm.Study(problem.space, problem.targets, seed=seed)
                study.run(problem.simulator, budget, progress=False)
        seconds[name] = (time.process_time() - start) / 3
    return seconds


def known_volume(seeds):
    """Each of 20 outputs ties one of 100 inputs to a curve in four others."""
    import histmatch as hm

    def outputs(points):
        X = points.to_numpy()
        return X[:, :20] - 0.5 * X[:, 20:].reshape(-1, 20, 4).mean(axis=2) ** 2

    space = hm.Space({f"x{j}": (0, 1) for j in range(100)})
    runs = space.sample(500, seed=0)
    table = pd.concat([runs, pd.DataFrame(outputs(runs)).add_prefix("y")], axis=1)
    targets = {f"y{k}": hm.Target.between(0.2, 0.45) for k in range(20)}
    for seed in range(seeds):
        region = hm.Wave(space, targets, table, seed=seed).nroy
        precision = (abs(outputs(region.points) - 0.325) <= 0.125).all(axis=1).mean()
        ratio, error = np.array(region.volume) * precision / 0.25**20
        print(f"seed {seed}: precision {precision:.2f}, {ratio:.2f} ± {error:.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sizes", nargs="*")
    parser.add_argument("--known-volume", type=int, metavar="SEEDS")
    parser.add_argument("--studies", action="store_true")
    parser.add_argument("--threads", type=int, nargs="+", default=[1])
    parser.add_argument("--copies", type=int)
    parser.add_argument("--release")
    args = parser.parse_args()
    if args.known_volume:
        known_volume(args.known_volume)
    with tempfile.TemporaryDirectory() as folder:
        packages = {"now": ROOT}
        if args.release:
            unpack(args.release, folder)
            packages[args.release] = folder
        if args.studies:
            with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
                times = pd.DataFrame(pool.map(whole_studies, packages.values()), packages).T
            print(times.round(1), times.sum().round().to_dict(), sep="\n")
        loads = [(1, threads) for threads in args.threads] + [(args.copies, 1)] * bool(args.copies)
        for size, name, (copies, threads) in product(args.sizes, packages, loads):
            given = packages[name], *ensemble(size), threads
            with ProcessPoolExecutor(copies, get_context("spawn")) as pool:
                for job in [pool.submit(one_wave, *given) for _ in range(copies)]:
                    load = f"{copies} at once" if copies > 1 else f"{threads} threads"
                    print(f"{size}, {name}, {load}: {job.result()}", flush=True)


if __name__ == "__main__":
    main()
