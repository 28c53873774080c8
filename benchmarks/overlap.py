"""How busy a pool is, and how soon the region is right, with and without overlap.

    python benchmarks/overlap.py                       32 workers, 400 runs
    python benchmarks/overlap.py sirs --median 5 --seeds 3 --slow-side 4

The simulator sleeps for a log-normal time, whose median should be several times a wave's fit.
"Busy" is over the whole call of `run`. "Time to precision" is until the first wave whose region is
that precise, by the problem's known answer. All studies sleep side by side, each in a process.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

import histmatch as hm


def trial(args, overlap, seed):
    warnings.simplefilter("ignore", hm.HistmatchWarning)
    problem, rng = getattr(hm.testbed, args.problem)(), np.random.default_rng(seed)
    coarse = {"sampler": hm.samplers.SubsetSimulation(chains=100, correlation=0.5), "samples": 200}
    options = coarse if args.coarse else {}
    warm = hm.Study(problem.space, problem.targets, **options)
    warm.run(problem.simulator, 20, 15, progress=False)  # compiles
    study, made = hm.Study(problem.space, problem.targets, seed=seed, **options), []
    first = problem.space.names[0]
    middle = problem.space[first].from_unit(np.array([0.5]))[0]

    def simulate(**inputs):
        factor = args.slow_side if inputs[first] > middle else 1
        time.sleep(args.median * factor * rng.lognormal(0, args.sigma))
        return problem.simulator(**inputs)

    with ThreadPoolExecutor(args.workers) as pool, ThreadPoolExecutor(1) as driver:
        start = time.perf_counter()
        how = {"variance_ratio": 0, "executor": pool, "progress": False, "overlap": overlap}
        running = driver.submit(study.run, simulate, args.runs, **how)
        while not running.done():
            time.sleep(0.05)
            made += [time.perf_counter() - start] * (len(study.waves) - len(made))
        wall = time.perf_counter() - start
    running.result()
    shares = [problem.contains(wave.nroy.points).mean() for wave in study.waves]
    reached = [
        next((t for t, share in zip(made, shares, strict=False) if share >= goal), np.nan)
        for goal in args.precision
    ]
    busy = study.run_details["seconds"].sum() / (args.workers * wall)
    recall = study.nroy.contains(problem.truth(2000)).mean()
    slow = [(table[first] > middle).mean() for table in (study.runs, study.nroy.points)]
    return (
        f"| {overlap} | {seed} | {wall:.0f} | {busy:.0%} | {len(shares)} | {recall:.3f} "
        f"| {shares[-1]:.2f} | {', '.join(f'{t:.1f}' for t in reached)} "
        f"| {slow[0]:.2f}, {slow[1]:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problem", nargs="?", default="sirs")
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--median", type=float, default=4.0, help="seconds")
    parser.add_argument("--sigma", type=float, default=0.6)
    parser.add_argument("--slow-side", type=float, default=1.0, help="a factor for half the space")
    parser.add_argument("--precision", type=float, nargs="+", default=[0.5, 0.8, 0.9, 0.95])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--coarse", action="store_true", help="sample regions coarsely")
    args = parser.parse_args()
    print(
        "| overlap | seed | seconds | busy | waves | recall | precision "
        f"| seconds to precision {', '.join(map(str, args.precision))} "
        "| share of runs, and of the region, on the slow side |\n" + "|---" * 9 + "|"
    )
    cases = [(overlap, seed) for overlap in (True, False) for seed in range(args.seeds)]
    with ProcessPoolExecutor(len(cases)) as pool:
        for job in [pool.submit(trial, args, *case) for case in cases]:
            print(job.result(), flush=True)


if __name__ == "__main__":
    main()
