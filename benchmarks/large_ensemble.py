"""An emulator on a large ensemble of wing weight runs: memory, time, error and coverage.

Memory is the peak of the whole process, torch included.

    python benchmarks/large_ensemble.py [--torch cpu]
"""

import argparse
import resource
import sys
import time

import numpy as np

import histmatch as hm

GOAL_GB = 4.0


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def timed(label, function, *arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments)
    print(f"{label}: {time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU)")
    return result


def score(label, truth, mean, variance):
    rmse = np.sqrt(np.mean((truth - mean) ** 2))
    z = np.abs(truth - mean) / np.sqrt(variance)
    print(
        f"{label}: RMSE {rmse:.3g} ({rmse / truth.std():.3%} of the output's sd), "
        f"{np.mean(z < 1.96):.1%} in the 95% interval, {np.mean(z < 3):.1%} within 3 sd"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--new", type=int, default=10_000, help="how many new runs test the fit")
    parser.add_argument("--torch", metavar="DEVICE", help="use TorchProcess")
    args = parser.parse_args()
    problem = hm.testbed.wing_weight()
    unit = np.random.default_rng(0).random((args.runs + args.new, len(problem.space)))
    table = problem.space.from_unit(unit)
    X, X_new = np.split(table.to_numpy(), [args.runs])
    y, y_new = np.split(problem.evaluate(table).to_numpy()[:, 0], [args.runs])
    emulator = hm.emulators.TorchProcess(device=args.torch) if args.torch else hm.GaussianProcess()
    timed(f"fit {len(X):,} runs of {X.shape[1]} inputs", emulator.fit, X, y)
    score("new runs", y_new, *timed(f"predict {args.new:,} points", emulator.predict, X_new))
    score("left-out runs", y, *emulator.leave_one_out())
    print(f"peak memory: {peak_gb():.2f} GB (goal: under {GOAL_GB:g})")
    return int(peak_gb() >= GOAL_GB)


if __name__ == "__main__":
    sys.exit(main())
