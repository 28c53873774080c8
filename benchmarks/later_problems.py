"""Two problems that were written after the method was settled, and never tuned on.

    python benchmarks/later_problems.py [--seeds 0 1 2]

`oral_dose` has a small separate piece, where the drug is absorbed more slowly than it is cleared.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import histmatch as hm

HOURS = np.array([0.75, 1.5, 3.0, 6.0, 12.0, 24.0])
CELLS = 12


def concentrations(absorption, elimination, volume, lag, baseline):
    elapsed = HOURS - lag[:, None]
    curve = np.exp(-elimination[:, None] * elapsed) - np.exp(-absorption[:, None] * elapsed)
    size = 100 / volume * absorption / (absorption - elimination)
    return {"concentration": size[:, None] * curve + baseline[:, None]}


def heads(river, recharge, leakage, pumping, lake, depth, **layers):
    """Solve for steady flow between a river and a lake, through a strip with a well."""
    conductance = np.column_stack([layers[f"conductivity_{k}"] for k in range(CELLS + 1)])
    conductance = conductance * depth[:, None]
    cells = np.arange(CELLS)
    matrix = np.zeros((len(river), CELLS, CELLS))
    matrix[:, cells, cells] = conductance[:, :-1] + conductance[:, 1:] + leakage[:, None]
    matrix[:, cells[1:], cells[:-1]] = matrix[:, cells[:-1], cells[1:]] = -conductance[:, 1:-1]
    sources = np.repeat(recharge[:, None], CELLS, axis=1)
    sources[:, 7] -= pumping
    sources[:, 0] += conductance[:, 0] * river
    sources[:, -1] += conductance[:, -1] * lake
    return {"head": np.linalg.solve(matrix, sources[..., None])[..., 0]}


def twin(name, space, model, point, relative_sd, **options):
    seen = model(**{key: np.array([value]) for key, value in point.items()})
    targets = {key: hm.Target(value[0], sd=relative_sd * value[0]) for key, value in seen.items()}
    return hm.testbed.Problem(name, space, targets, model, **options)


def oral_dose():
    space = hm.Space(
        {
            "absorption": hm.LogUniform(0.1, 3),
            "elimination": hm.LogUniform(0.05, 0.66),
            "volume": hm.LogUniform(3, 60),
            "lag": (0, 0.6),
            "baseline": (0, 0.5),
        }
    )
    point = dict(zip(space, (1.1, 0.16, 25, 0.3, 0.2), strict=True))
    return twin("oral_dose", space, concentrations, point, 0.03)


def aquifer():
    inputs = {
        "river": (18, 22),
        "recharge": (0.1, 0.6),
        "leakage": hm.LogUniform(0.002, 0.03),
        "pumping": (0.5, 3),
        "lake": (8, 12),
        "depth": (0.8, 1.25),
    }
    inputs |= {f"conductivity_{k}": hm.LogUniform(0.4, 4) for k in range(CELLS + 1)}
    space = hm.Space(inputs)
    point = space.from_unit(np.random.default_rng(0).uniform(0.2, 0.8, (1, len(space)))).iloc[0]
    return twin("aquifer", space, heads, point, 0.01, traits=frozenset({"large"}))


def trial(problem, truth, seed):
    began = time.process_time()
    study = hm.Study(problem.space, problem.targets, seed=seed)
    summary = study.run(problem.simulator, 30 * len(problem.space), progress=False)
    kept = study.nroy.contains(truth)
    found = {
        "CPU s": time.process_time() - began,
        "recall": kept.mean(),
        "expected recall": summary.recall,
        "precision": problem.contains(study.nroy.points).mean(),
        "expected precision": summary.precision,
    }
    if "absorption" in truth:
        small = (truth["absorption"] < truth["elimination"]).to_numpy()
        found |= {"small piece": small.mean(), "its recall": kept[small].mean()}
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        for problem in (oral_dose(), aquifer()):
            truth = problem.truth(3000)
            table = pd.DataFrame({seed: trial(problem, truth, seed) for seed in args.seeds}).T
            print(f"{problem.name}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
