"""Hindcasts of twins and of real wells, and paired effects against brute force.

    python benchmarks/forecasts.py twins [--twins 50]
    python benchmarks/forecasts.py wells FOLDER
    python benchmarks/forecasts.py pairs

twins   60 fitted and 40 withheld values with a correlated discrepancy. The drift reaches five of
        its sds at the end. Each study is one wave of 30 runs, and then of 10 more.
wells   fitted to 2005-2012; FOLDER is as for `published.py`
pairs   a deterministic model, and the Covasim example
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from published import well
from threadpoolctl import threadpool_limits
from unknown_errors import correlated

import histmatch as hm

STEPS = np.arange(100)
SPACE = hm.Space({"level": (0, 4), "swing": (0.2, 2)})


def seasons(level, swing):
    return {"y": level + swing * np.sin(STEPS / 2) * (1 + 0.1 * level)}


def twin(seed, size, drift):
    rng = np.random.default_rng(seed)
    seen = seasons(**SPACE.sample(1, seed=rng).iloc[0])["y"]
    seen += 0.2 * correlated(100, 3, rng) + rng.normal(0, 0.03, 100)
    seen += drift * np.maximum(STEPS - 59, 0) / 40
    errors = {"discrepancy_sd": size, "discrepancy_correlation_length": 3 if size == 0.2 else size}
    target = hm.Target(seen, sd=0.03, holdout=slice(60, None), **errors)
    study = hm.Study(SPACE, {"y": target}, seed=seed, samples=200)
    study.run(seasons, 40, initial_runs=30, runs_per_wave=10, progress=False)
    over = hm.analysis.posterior(study, n=400, sampler=hm.samplers.Dream(chains=20), seed=seed)
    row = hm.analysis.hindcast(study, seasons, over=over, n=400).scores.loc["y"]
    warned = any("too sure" in each for each in study.summary().warnings)
    return {"coverage": row["coverage"], "failed": row["failed"], "summary": warned}


def twins(count):
    for name, given in {
        "size stated": (0.2, 0),
        "size and length estimated": ("estimate", 0),
        "those estimated, with a drift": ("estimate", 1),
    }.items():
        table = pd.DataFrame(twin(seed, *given) for seed in range(count))
        print(
            f"{name}: coverage {table['coverage'].mean():.3f}, {table['failed'].sum()} of {count} "
            f"failed, {table['summary'].sum()} by the summary",
            flush=True,
        )


def wells(folder):
    errors = {"discrepancy_sd": "estimate", "discrepancy_correlation_length": "estimate"}
    for name in ("Kestenholz", "Gossau", "Ermensee", "Niederbipp"):
        heads, space, simulate = well(folder, name)
        target = hm.Target(heads, sd=0.02, holdout=slice("2013", None), **errors)
        study = hm.Study(space, {"head": target})
        study.run(simulate, 200, progress=False)
        row = hm.analysis.hindcast(study, simulate).scores.loc["head"]
        sizes = study.estimated_errors.loc["head"].round(2).tolist()
        print(f"{name}: {len(study.matches)} runs match, {sizes}\n{row.to_dict()}", flush=True)


def paired(name, simulator, space, change, output, cases, brute_force):
    result = hm.analysis.compare(simulator, scenarios={"new": change}, space=space, n=cases)
    row = result.summary(output).iloc[0]
    apart = sum(each.outputs[output].var() for each in result.forecasts.values())
    share = result.differences["new"][output].var() / apart
    means = [
        hm.analysis.propagate(simulator, space=space, set=own, n=brute_force, seed=k).outputs
        for k, own in enumerate((None, change), 1)
    ]
    means = [each[output] for each in means]
    error = np.hypot(*(each.sem() for each in means))
    print(
        f"{name}: {row['mean']:.3g} ({row['low']:.3g} to {row['high']:.3g}); unpaired brute force "
        f"{means[1].mean() - means[0].mean():.3g} ± {error:.2g}; "
        f"pairing needs {share:.2f} of the runs"
    )


def pairs():
    paired("seasons", seasons, SPACE, {"swing": 0.5}, "y[3]", 100, 5000)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "covasim_outbreak.py"))
    stricter = {"distancing": lambda cases: 0.7 * cases["distancing"]}
    paired("Covasim", example["simulate"], example["SPACE"], stricter, "infected[2]", 60, 300)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["twins", "wells", "pairs"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--twins", type=int, default=50)
    args = parser.parse_args()
    if args.what == "twins":
        twins(args.twins)
    elif args.what == "wells":
        wells(args.folder)
    else:
        pairs()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        main()
