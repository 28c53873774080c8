"""What a mistake or a change of range costs, with `ask`, `tell` and `advance` alone.

python benchmarks/changes.py [--seeds 10]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import histmatch as hm

SPACE, TARGETS = dict.fromkeys("abc", (0, 1)), {"y": hm.Target(1, sd=0.02)}


def simulate(table):
    """Beyond the first range of a, the output turns back, and c begins to matter more."""
    beyond = np.maximum(table["a"] - 1.1, 0)
    plain = table["a"] + table["b"] ** 2 + 0.2 * np.sin(3 * table["c"])
    return table.assign(y=plain - beyond * (1.5 + 2 * table["c"]))


def waves(study, *sizes):
    for size in sizes:
        study.tell(simulate(study.ask(size)))
        study.advance()
    return study


def figures(study):
    points = simulate(study.space.sample(100_000, seed=0))
    good = [(table["y"] - 1).abs() <= 0.06 for table in (points, simulate(study.nroy.points))]
    return study.nroy.contains(points[good[0]]).mean(), good[1].mean()


def trial(seed):
    clean, slipped = (hm.Study(SPACE, TARGETS, seed=seed) for _ in range(2))
    right = simulate(slipped.ask(20))
    slipped.tell(right.assign(y=right["y"] * np.where(right.index == 3, 1.5, 1)))
    slipped.advance()
    waves(slipped, 10).tell(right, replace=True)
    found = {"clean": figures(waves(clean, 20, 10, 10)), "corrected": figures(waves(slipped, 10))}
    clean.revise(space=SPACE | {"a": (0, 2)})
    found["doubled"] = figures(waves(clean, 15, 15, 15))
    return pd.DataFrame(found, ["recall", "precision"]).unstack()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    with warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame(map(trial, range(parser.parse_args().seeds)))
    print(table.agg(["median", "min"]).round(3).to_string())


if __name__ == "__main__":
    main()
