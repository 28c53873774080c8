"""The Covasim example at 300 runs, against brute force.

    python benchmarks/agents.py [--seeds 3]

Each of 256 settings is run ten times for its mean and scatter, and fifty times if it may be near
the edge. That takes some minutes, and is kept in build/.
"""

import argparse
import runpy
import warnings
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import pandas as pd

import histmatch as hm

ROOT = Path(__file__).parents[1]
EXAMPLE = runpy.run_path(str(ROOT / "examples" / "covasim_outbreak.py"))
SPACE, TARGETS, simulate = (EXAMPLE[name] for name in ("SPACE", "OBSERVED", "simulate"))


def true_score(number, setting):
    target = TARGETS["infected"]
    rng = np.random.default_rng(number)

    def runs(n):
        return np.array(
            [simulate(**setting, seed=int(s))["infected"] for s in rng.integers(2**30, size=n)]
        )

    def score(values):
        sds = np.hypot(values.std(axis=0, ddof=1), target.sd)
        return (np.abs(values.mean(axis=0) - target.value) / sds).max()

    values = runs(10)
    # Ten runs can put an sd out by a factor of two.
    if 1.5 < score(values) < 7:
        values = np.vstack([values, runs(40)])
    return score(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    points, path = SPACE.design(256, method="sobol", seed=1), ROOT / "build" / "truth-agents.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        # One process crashes after some thousands of Covasim's runs.
        with Pool(2, maxtasksperchild=20) as pool:
            np.save(path, pool.starmap(true_score, enumerate(points.to_dict("records")), 1))
    true = np.load(path) <= 3
    for seed in range(args.seeds):
        study = hm.Study(SPACE, TARGETS, seed=seed)
        summary = study.run(simulate, 300, progress=False)
        kept, verdicts = (
            study.nroy.contains(points),
            pd.concat(w.validation["verdict"] for w in study.waves),
        )
        print(
            f"seed {seed}, {summary.runs} runs: recall {kept[true].mean():.3f} of {true.sum()} "
            f"({summary.recall:.3f} expected), precision {true[kept].mean():.2f} "
            f"({summary.precision:.2f}), overconfident {(verdicts == 'overconfident').sum()} of "
            f"{len(verdicts)}",
            flush=True,
        )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
