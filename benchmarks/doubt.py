"""Whether analyses warn when a study was stopped too early, and keep quiet when it has finished.

    python benchmarks/doubt.py [--studies 50]

Each study is of another random function of three inputs. It is analysed after 10 to 20 runs, and
again once it has converged. The analyses take turns. Materially wrong means, against brute force:

posterior   an input's mean is off by half an sd, or its sd by a factor of 1.5
forecast    an end of the 90% range is off by a quarter of its width
design      the best probability is off by 0.1, or it is on the wrong side of 95% by 0.03
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import histmatch as hm

SPACE = hm.Space(dict.fromkeys("abc", (0, 1)))


def function(rng):
    slopes, phases = rng.normal(0, 1.3, (3, 3, 2)), rng.uniform(0, 6, (3, 2))

    def simulate(a, b, c):
        x = np.stack([a, b, c], axis=-1)
        values = x + 0.3 * np.sin(np.einsum("...i,oik->...ok", x, 2 * slopes) + phases).sum(axis=-1)
        return dict(zip(("u", "v", "late"), np.moveaxis(values, -1, 0), strict=True))

    return simulate


def posterior(study, simulate, points, misses):
    found, weights = hm.analysis.posterior(study, n=1000), np.exp(-(misses**2).sum(axis=1) / 2)
    mean = np.average(points, axis=0, weights=weights)
    sd = np.average((points - mean) ** 2, axis=0, weights=weights) ** 0.5
    shift, ratio = np.abs(found.points.mean() - mean) / sd, np.abs(np.log(found.points.std() / sd))
    return found, shift.max() > 0.5 or ratio.max() > np.log(1.5)


def forecast(study, simulate, points, misses):
    found = hm.analysis.propagate(study, outputs="late")
    ends = np.quantile(simulate(**points[np.abs(misses).max(axis=1) <= 3])["late"], [0.05, 0.95])
    return found, np.abs(found.outputs["late"].quantile([0.05, 0.95]) - ends).max() > np.ptp(
        ends
    ) / 4


def design(study, simulate, points, misses):
    found = hm.analysis.robust_design(
        study, scatter=dict.fromkeys("abc", 0.015), max_designs=1, n=512
    )
    best = np.vstack(
        [found.shortlist, points.to_numpy()[np.argsort((misses**2).sum(axis=1))[:200]]]
    )
    built = simulate(*(best[:, None] + np.random.default_rng(0).normal(0, 0.015, (1000, 3))).T)
    true = np.all([abs(built[k] - t.value) <= 3 * t.sd for k, t in study.targets.items()], axis=0)
    stated, own, most = found.chances["probability"].iloc[0], true[:, 0].mean(), true.mean(0).max()
    sides = (stated >= 0.95 > own + 0.03) or (stated < 0.95 < most - 0.03)
    return found, abs(stated - own) > 0.1 or sides


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=50)
    points, rows = SPACE.design(2**18, method="sobol", seed=0), []
    for seed in range(parser.parse_args().studies):
        rng, judge = np.random.default_rng(seed), (posterior, forecast, design)[seed % 3]
        simulate = function(rng)
        seen, values = simulate(*rng.uniform(0.2, 0.8, 3)), simulate(**points)
        misses = np.column_stack([values[k] - seen[k] for k in "uv"]) / 0.02
        study = hm.Study(
            SPACE, {k: hm.Target(seen[k], sd=0.02) for k in "uv"}, seed=seed, samples=400
        )
        for stage, runs in (("early", int(rng.integers(10, 21))), ("finished", 200)):
            status = study.run(simulate, runs, 8, progress=False, vectorized=True).status
            if study.nroy.empty or (stage == "finished" and status != "converged"):
                continue
            found, wrong = judge(study, simulate, points, misses)
            warned = any("emulators'" in note for note in found.notes)
            rows.append((stage, judge.__name__, bool(wrong), warned, bool(wrong) and warned))
    table = pd.DataFrame(rows, columns=["stage", "analysis", "wrong", "warned", "both"])
    print(table.assign(studies=1).groupby(["stage", "analysis"]).sum().to_string())


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
