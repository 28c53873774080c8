"""Recall and precision of every wave, for each kind of error on three series, against brute force.

    python benchmarks/error_kinds.py [KIND...] [--seeds 0] [--models river epidemic drug]

A study has waves of 40, 55 and 70 runs. Each is judged by its own errors, if it estimated them.
The study's own expectations are in brackets.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd

import histmatch as hm
from histmatch.matching.wave import state_of

DAYS = np.arange(40.0)
SPACE = hm.Space(dict.fromkeys("abcd", (0, 1)))
TRUE_INPUT = 0.6, 0.4, 0.5, 0.45
CORRELATED = {"discrepancy_correlation_length": 6}


def river(a, b, c, d):
    """A quick and a slow store, which rain fills once it passes a threshold."""
    rng = np.random.default_rng(3)
    slow = quick = 0
    flows = []
    for rain in rng.exponential(1, 60) * (rng.random(60) < 0.5):
        runoff = np.maximum(rain * (0.5 + a) - 0.8 * d, 0) + 0.02 * rain
        slow = slow + runoff * b
        quick = quick + runoff * (1 - b)
        seepage = slow * 0.01 * 10**c
        drainage = quick * (0.3 + 0.6 * a)
        slow = slow - seepage
        quick = quick - drainage
        flows.append(seepage + drainage + 0.001)
    return np.array(flows[20:]).T


def epidemic(a, b, c, d):
    """Daily reported cases."""
    susceptible = 1
    infectious = 10 ** (1.5 * c - 4)
    cases = []
    for _ in DAYS:
        new = susceptible * (1 - np.exp(-(0.4 + 0.5 * a) * infectious))
        susceptible = susceptible - new
        infectious = infectious * (0.85 - 0.2 * b) + new
        cases.append(5000 * new * (0.3 + d) + 0.5)
    return np.array(cases).T


def drug(a, b, c, d):
    """A level in the blood, over a background."""
    levels = []
    for hours in 0.3 + DAYS / 2:
        course = np.exp(-0.03 * 10**b * hours) - np.exp(-(1 + 3 * c) * hours)
        levels.append(10 * (0.5 + a) * course + 0.3 * d * np.exp(-0.05 * hours))
    return np.array(levels).T


MODELS = {model.__name__: model for model in (river, epidemic, drug)}


def targets_for(truth, rng):
    """Return a target of each kind, whose observations have errors of about that kind."""
    truth = pd.Series(truth, DAYS)
    root = np.linalg.cholesky(np.exp(-np.abs(DAYS[:, None] - DAYS) / 6))
    slow = root @ rng.normal(size=len(DAYS))
    quick = rng.normal(size=len(DAYS))
    size = 0.25 * truth.mean()
    added = truth + size * (slow + 0.2 * quick)
    scaled = truth * np.exp(0.4 * slow + 0.1 * quick)
    unknown = dict.fromkeys(["discrepancy_sd", *CORRELATED], "estimate")
    return {
        "correlated": hm.Target(added, sd=0.2 * size, discrepancy_sd=size, **CORRELATED),
        "estimated": hm.Target(added, sd=0.2 * size, **unknown),
        "relative": hm.Target(scaled, sd="10%", discrepancy_sd="45%", **CORRELATED),
        "tails": hm.Target(truth + size * rng.standard_t(4, len(DAYS)), sd=size, tails=4),
        "counts": hm.Target.counts(pd.Series(rng.poisson(truth), DAYS)),
        "log": hm.Target(scaled, log=True, sd=0.42),
        "log-correlated": hm.Target(scaled, log=True, sd=0.1, discrepancy_sd=0.4, **CORRELATED),
        "log-estimated": hm.Target(scaled, log=True, sd=0.1, **unknown),
        "log-tails": hm.Target(scaled, log=True, sd=0.3, tails=4),
        "log-share": hm.Target(scaled, log=True, sd=0.25, share=0.9),
    }


def measure(model, target, seed):
    """Return a row for each wave that has an answer to keep."""

    def simulate(a, b, c, d):
        return pd.Series(model(a, b, c, d), DAYS)

    study = hm.Study(SPACE, {"y": target}, seed=seed, samples=500)
    points = SPACE.sample(60_000, seed=0)
    outputs = model(*points.to_numpy().T)
    rows = []
    for runs in (40, 55, 70):
        summary = study.run(simulate, runs, 40, 15, variance_ratio=0, progress=False)
        wave = study.waves[-1]
        criterion = state_of(wave).scorer.criterion
        true = criterion.combine(outputs, np.zeros_like(outputs)) <= criterion.cutoff
        if true.any():
            kept = wave.nroy.contains(points)
            precision = true[kept].mean()
            rows.append((kept[true].mean(), wave.recall, precision, summary.precision))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    args = parser.parse_args()
    waves = []
    for name, seed in product(args.models, args.seeds):
        model = MODELS[name]
        targets = targets_for(model(*TRUE_INPUT), np.random.default_rng(seed + 1))
        for kind in args.kinds or targets:
            rows = measure(model, targets[kind], seed)
            shown = ("{:.3f} ({:.3f}) at {:.2f} ({:.2f})".format(*row) for row in rows)
            print(f"{name}, {kind}, seed {seed}:", "; ".join(shown), flush=True)
            waves += rows
    recall, said_recall, precision, said_precision = np.array(waves).T
    as_expected = (abs(recall - said_recall) <= 0.02) & (abs(precision - said_precision) <= 0.1)
    print(
        f"{len(waves)} waves: median recall {np.median(recall):.3f}, least {recall.min():.3f}, "
        f"{(recall < 0.99).sum()} under 0.99; median precision {np.median(precision):.2f}; "
        f"{as_expected.sum()} as expected"
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
