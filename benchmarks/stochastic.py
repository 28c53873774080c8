"""Recall and precision with stochastic simulators, at 100 runs an input and the defaults.

python benchmarks/stochastic.py [NAME...] [--seeds 0 1 2 3 4]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import histmatch as hm
from histmatch.testbed._truth import draw_truth


def trial(problem, seed, **options):
    began, study = time.process_time(), hm.Study(problem.space, problem.targets, seed=seed)
    summary = study.run(problem.simulator, 100 * len(problem.space), progress=False, **options)
    seconds, region = time.process_time() - began, study.nroy

    def meets(points):
        return problem.score(points) <= region.cutoff

    truth = draw_truth(problem.space, problem.boxes, meets, 1000, np.random.default_rng(0))
    verdicts = pd.concat(wave.validation["verdict"] for wave in study.waves)
    return {
        "runs": summary.runs,
        "replicates": study.runs.duplicated(problem.space.names).mean(),
        "recall": region.contains(truth).mean(),
        "expected recall": summary.recall,
        "precision": meets(region.points).mean(),
        "expected precision": summary.precision,
        "overconfident": (verdicts == "overconfident").mean(),
        "CPU s": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=hm.testbed.NOISY)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--replicates", type=int)
    args = parser.parse_args()
    options = {"replicates": args.replicates} if args.replicates else {}
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        for name in args.names:
            problem = getattr(hm.testbed, name)()
            rows = {s: trial(problem, s, **options) for s in args.seeds}
            table = pd.DataFrame(rows).T
            table.loc["median"] = table.median()
            print(f"{name}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
