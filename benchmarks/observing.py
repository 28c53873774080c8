"""Whether `next_observations` ranks as brute force does.

    python benchmarks/observing.py

Each study matches the first half of a problem's targets, and the rest are the candidates. Brute
force draws the true region by rejection, takes each of its points in turn for the truth, measures
the simulator there with error, and counts the points that would remain.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import histmatch as hm


def compare(problem):
    names = list(problem.targets)
    known, later = names[: len(names) // 2], names[len(names) // 2 :]
    errors = {name: problem.targets[name].sd for name in later}
    half = replace(problem, targets={name: problem.targets[name] for name in known})
    study = hm.Study(half.space, half.targets, seed=0)
    study.run(problem.simulator, 20 * len(half.space), progress=False)
    found = hm.analysis.next_observations(study, errors, together=2)

    points, rng = problem.space.sample(2_000_000, seed=1), np.random.default_rng(0)
    values = problem.evaluate(points[half.score(points) <= 3][:3000])
    kept = {}
    for name, sd in errors.items():
        own = values[name].to_numpy()
        kept[name] = np.abs(np.subtract.outer(rng.normal(own, sd), own)) <= 3 * sd
    table = pd.DataFrame(
        {"stated": found.table["remaining"], "true": {k: v.mean() for k, v in kept.items()}}
    )
    first, second = found.together.index
    table.loc[f"{first} and {second}"] = found.together[second], (kept[first] & kept[second]).mean()
    return table


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        for make in (hm.testbed.decay_chain, hm.testbed.seroprevalence, hm.testbed.antibiotic_kill):
            print(f"{make.__name__}\n{compare(make()).round(3).to_string()}", flush=True)
