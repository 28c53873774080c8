"""A twin experiment on a year of HYMOD's daily flows, with noise of 10% of the flow plus a floor.

    python benchmarks/series.py [--seeds 0 1 2 3 4] [--measure multivariate --length 5]

Each seed draws other noise. The truth comes from chains on the model itself. "Far" is the share of
the region that misses some day by ten sds, and "kept" says whether the true input is in it.
"""

import argparse
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from hymod import SPACE, model
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

import histmatch as hm

TRUE = {"cmax": 250.0, "bexp": 0.5, "alpha": 0.7, "Ks": 0.03, "Kq": 0.55}
DAYS = pd.date_range("2013-01-01", periods=365)


def flows(points):
    return np.array([model()(*row)[:365] for row in pd.DataFrame(points).to_numpy().tolist()])


def simulate(**inputs):
    return {"flow": pd.Series(flows([inputs])[0], DAYS)}


def twin(seed, length):
    clean = flows([TRUE])[0]
    sd, apart = 0.1 * clean + 0.02 * clean.mean(), np.abs(np.subtract.outer(*[np.arange(365)] * 2))
    root = sd[:, None] * np.linalg.cholesky(np.exp(-apart / (length or 1e-9)))
    seen = clean + root @ np.random.default_rng([seed, 1]).normal(size=365)
    return SimpleNamespace(seen=seen, sd=sd, whitener=np.linalg.inv(root))


def scores(data, points, measure):
    misses = flows(points) - data.seen
    if measure == "max":
        return np.abs(misses / data.sd).max(axis=1)
    return ((misses @ data.whitener.T) ** 2).sum(axis=1)


def truth(data, measure, cutoff, rng, chains=300):
    """Walk by differential evolution from the true input, first into the answer and then in it."""
    unit = SPACE.to_unit(TRUE) + 1e-3 * rng.normal(size=(chains, len(SPACE)))
    now = scores(data, SPACE.from_unit(unit), measure)
    for _ in range(150):
        moved = unit + 0.5 * (rng.permutation(unit) - rng.permutation(unit))
        new = scores(data, SPACE.from_unit(moved.clip(0, 1)), measure)
        taken = (new <= np.maximum(now, cutoff)) & (moved == moved.clip(0, 1)).all(axis=1)
        unit[taken], now[taken] = moved[taken], new[taken]
    return SPACE.from_unit(unit[now <= cutoff])


def trial(seed, args):
    data, began = twin(seed, args.length), time.process_time()
    target = hm.Target(pd.Series(data.seen, DAYS), sd=data.sd, correlation_length=args.length)
    study = hm.Study(SPACE, {"flow": target}, seed=seed, measure=args.measure)
    summary = study.run(simulate, args.runs, progress=False)
    seconds, region = time.process_time() - began, study.nroy
    assert args.measure == "max" or np.isclose(region.cutoff, chi2.ppf(0.995, 365))
    answer = truth(data, args.measure, region.cutoff, np.random.default_rng(seed))
    found = {"seed": seed, "runs": summary.runs, "CPU s": seconds, "kept": TRUE in region}
    found["acceptable"] = scores(data, [TRUE], args.measure)[0] <= region.cutoff
    if len(answer) and not region.empty:
        found |= {
            "recall": region.contains(answer).mean(),
            "expected": summary.recall,
            "precision": (scores(data, region.points, args.measure) <= region.cutoff).mean(),
            "expected precision": summary.precision,
            "far": (scores(data, region.points, "max") > 10).mean(),
        }
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--runs", type=int, default=150)
    parser.add_argument("--measure", default="max")
    parser.add_argument("--length", type=float, help="of the errors' correlation, in days")
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        flows([TRUE])
        print(pd.DataFrame([trial(seed, args) for seed in args.seeds]).round(3).to_string())


if __name__ == "__main__":
    main()
