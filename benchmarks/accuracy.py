"""Recall, precision, volume error, runs and time on problems whose answer is known.

    python benchmarks/accuracy.py                      every problem, defaults beside the textbook
    python benchmarks/accuracy.py wing_weight:40 --seeds 20
    python benchmarks/accuracy.py --methods default uniform variance maximin
    python benchmarks/accuracy.py --coverage 200       how often a random true input is kept
    python benchmarks/accuracy.py --reliability        how true `probability` and `best` are

A problem's budget is 20 runs an input, or 40 with a jump, crashes or noise, unless it follows the
name. Figures are medians over seeds, with the worst recall beside them. "As expected" counts the
studies whose own expected recall and precision were within 0.02 and 0.1 of the truth.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import histmatch as hm

GROUPS = {"development": hm.testbed.DEVELOPMENT, "held-out": hm.testbed.HELD_OUT}
PROBLEMS = {name: make for group in GROUPS.values() for name, make in group.items()}
METHODS = {
    "default": ({}, {}),
    "textbook": ({"textbook": True}, {"next_runs": "variance"}),
    "uniform": ({}, {"next_runs": "uniform"}),
    "variance": ({}, {"next_runs": "variance"}),
    "maximin": ({}, {"next_runs": "maximin"}),
}


@cache
def known(name):
    problem = PROBLEMS[name]()
    return problem, problem.truth(2000)


def trial(name, budget, method, seed, sizes):
    problem, truth = known(name)
    settings, options = METHODS[method]
    start = time.process_time()
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", hm.HistmatchWarning)
        study = hm.Study(problem.space, problem.targets, seed=seed, **settings)
        summary = study.run(problem.simulator, budget, progress=False, **options, **sizes)
    seconds = time.process_time() - start
    region = study.nroy
    precision = np.nan if region.empty else problem.contains(region.points).mean()
    found = region.contains(truth).mean(), precision, region.volume.value, summary.runs, seconds
    return *found, summary.recall, summary.precision


def accuracy(pool, names, args):
    sizes = {"initial_runs": args.initial_runs}
    print("| problem | inputs | budget | method | recall | worst | below 0.95 | precision "
          "| volume / true | runs | CPU s | as expected |\n" + "|---" * 12 + "|")  # fmt: skip
    for given in names:
        name, _, budget = given.partition(":")
        problem = PROBLEMS[name]()
        hard = problem.traits & {"jump", "crashes", "noise"}
        budget = int(budget or (40 if hard else 20) * len(problem.space))
        for method in args.methods:
            jobs = [pool.submit(trial, name, budget, method, s, sizes) for s in range(args.seeds)]
            true_volume = problem.volume.value
            results = np.array([job.result() for job in jobs])
            recalls = results[:, 0]
            recall, precision, volume, runs, seconds = np.median(
                np.nan_to_num(results[:, :5]), axis=0
            )
            near = (np.abs(results[:, :2] - results[:, 5:]) <= [0.02, 0.1]).all(axis=1)
            print(
                f"| {name} | {len(problem.space)} | {budget} | {method} | {recall:.3f} "
                f"| {recalls.min():.3f} | {(recalls < 0.95).sum()} | {precision:.2f} "
                f"| {volume / true_volume:.3g} | {runs:.0f} | {seconds:.1f} "
                f"| {near.sum()} of {args.seeds} |",
                flush=True,
            )


def kept(name, seed):
    """Observe a random true input with the stated errors; is it kept, and by the exact rule?"""
    problem, rng = PROBLEMS[name](), np.random.default_rng([1, seed])
    point = problem.space.sample(1, seed=rng)
    noisy = "noise" in problem.traits
    extra = {"seed": int(rng.integers(2**31))} if noisy else {}
    outputs = problem.simulator(**point.to_dict("records")[0], **extra)
    targets = {}
    for output, stated in problem.targets.items():
        sd = np.hypot(stated.sd, (stated.high - stated.low) / 6)
        observed = outputs[output] + rng.normal(0, sd) + rng.normal(0, sd / 2)
        targets[output] = hm.Target(observed, sd=sd, discrepancy_sd=sd / 2)
    exact = hm.testbed.Problem(
        name, problem.space, targets, problem.model, ensemble_variance=problem.ensemble_variance
    )
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", hm.HistmatchWarning)
        rough = hm.samplers.SubsetSimulation(chains=200, correlation=0.5)
        study = hm.Study(problem.space, targets, seed=seed, sampler=rough, samples=300)
        budget, each = (120, 3) if noisy else (40, 1)
        study.run(
            problem.simulator, budget, budget // 2, budget // 4, progress=False, replicates=each
        )
    return study.nroy.contains(point)[0], exact.contains(point)[0]


def coverage(pool, trials):
    print("| problem | trials | kept | kept by the exact rule | promised, normal errors |")
    print("|---" * 5 + "|")
    for name in ("sirs", "mark_recapture"):
        counts = np.sum(list(pool.map(kept, [name] * trials, range(trials))), axis=0)
        promised = (1 - 2 * stats.norm.sf(3)) ** len(PROBLEMS[name]().targets)
        print(
            f"| {name} | {trials} | {counts[0]} | {counts[1]} | {trials * promised:.1f} |",
            flush=True,
        )


def chances(name, seed):
    """Stop a study at half its budget; return stated chances, outcomes, and how `best` fared."""
    problem = PROBLEMS[name]()
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", hm.HistmatchWarning)
        study = hm.Study(problem.space, problem.targets, seed=seed)
        study.run(problem.simulator, 10 * len(problem.space), progress=False)
        points, best = study.nroy.points, study.nroy.best(100)
    return study.nroy.probability(points), problem.contains(points), problem.contains(best).mean()


def reliability(pool, seeds):
    names = [
        "decay_chain",
        "projectile_range",
        "thin_film",
        "stick_slip",
        "ocean_warming",
        "power_feeder",
    ]
    jobs = [pool.submit(chances, name, seed) for name in names for seed in range(seeds)]
    stated, met, best = zip(*(job.result() for job in jobs), strict=True)
    region = np.median([each.mean() for each in met])
    print(f"Median share that fits: region {region:.2f}, best(100) {np.median(best):.2f}")
    stated, met = np.concatenate(stated), np.concatenate(met)
    bins = np.digitize(stated, [0.05, 0.2, 0.4, 0.6, 0.8, 0.95])
    print("| points | stated | met |\n|---|---|---|")
    for own in (bins == k for k in np.unique(bins)):
        print(f"| {own.sum()} | {stated[own].mean():.2f} | {met[own].mean():.2f} |")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "problems", nargs="*", help="names, each with :budget if wanted, or a group"
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default", "textbook"])
    parser.add_argument("--initial-runs", type=int)
    parser.add_argument("--coverage", type=int, metavar="TRIALS")
    parser.add_argument("--reliability", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        if args.reliability:
            return reliability(pool, args.seeds)
        if args.coverage:
            return coverage(pool, args.coverage)
        if set(args.problems) - set(GROUPS):
            return accuracy(pool, args.problems, args)
        for group in args.problems or GROUPS:
            print(f"\n{group.capitalize()} problems, {args.seeds} seeds\n")
            accuracy(pool, GROUPS[group], args)
    return None


if __name__ == "__main__":
    main()
