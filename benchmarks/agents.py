"""The Covasim example at 300 runs, against brute force.

    python benchmarks/agents.py [--seeds 3]

Each of 256 settings is run twice, then eight times if it may be acceptable, and forty if it is near
the edge, for its mean and scatter. That takes some minutes, and is kept in build/.
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import histmatch as hm

ROOT = Path(__file__).parents[1]
EXAMPLE = runpy.run_path(str(ROOT / "examples" / "covasim_outbreak.py"))
SPACE, TARGETS, simulate = (EXAMPLE[name] for name in ("SPACE", "OBSERVED", "simulate"))


def true_score(setting, rng):
    target = TARGETS["infected"]

    def runs(n):
        return np.array(
            [simulate(**setting, seed=int(s))["infected"] for s in rng.integers(2**30, size=n)]
        )

    if np.abs(np.log(runs(2).mean(axis=0) / target.value)).max() > 1.1:
        return np.inf
    values = runs(8)
    for more in (32, 0):
        misses = np.abs(values.mean(axis=0) - target.value) / np.hypot(
            values.std(axis=0, ddof=1), target.sd
        )
        if not more or not 1.5 < misses.max() < 5.5:
            return misses.max()
        values = np.vstack([values, runs(more)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    points, path = SPACE.design(256, method="sobol", seed=1), ROOT / "build" / "truth-covasim.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, [true_score(row, rng) for row in points.to_dict("records")])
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
