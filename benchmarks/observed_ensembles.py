"""Four public ensembles, each matched in one wave to its own observations, with all their outputs.

    HISTMATCH_DATA=... python benchmarks/observed_ensembles.py [NAME...] [--twins 20]

In each twin one run, with noise of the stated sds added, stands in for the observations. A wave is
made from up to ten other runs an input, and "kept" counts the twins whose own input passes it.
The margin is the chance of a match at that input, over the floor. `--without` names a rule of
cut_rules.py to switch off.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cut_rules import RULES

import histmatch as hm
from histmatch.matching.wave import state_of
from histmatch.problem.elements import element_index, parent_name

NAMES = "al5083_flyer", "jetscape_raa", "vah_heavy_ion", "wss_covid"


def targets_of(values, sds):
    found = {}
    for name in dict.fromkeys(map(parent_name, values.index)):
        own = [column for column in values.index if parent_name(column) == name]
        both = np.full((2, element_index(own[-1])[0] + 1), np.nan)
        both[:, [element_index(column)[0] for column in own]] = values[own], sds[own]
        found[name] = hm.Target(both[0], sd=both[1])
    return found


def measure(folder, twins, rng):
    spec = json.loads((folder / "spec.json").read_text())
    seen, runs = pd.DataFrame(spec["observations"]).T, pd.read_csv(folder / "runs.csv")
    space, targets = hm.Space(spec["inputs"]), targets_of(seen["value"], seen["sd"])
    began = time.process_time()
    wave = hm.Wave(space, targets, runs)
    print(f"\n{folder.name}, {len(seen)} values, {time.process_time() - began:.0f} s: {wave}")
    print(*filter(None, [wave.nroy.explanation, *wave.notes]), sep="\n")
    runs = runs.dropna()
    kept = 0
    margins = []
    for label in rng.choice(runs.index, twins, replace=False):
        noisy = runs.loc[label, seen.index] + seen["sd"] * rng.normal(size=len(seen))
        others = runs.drop(label).sample(min(10 * len(space), len(runs) - 1), random_state=rng)
        twin = hm.Wave(space, targets_of(noisy, seen["sd"]), others, samples=400)
        true = runs.loc[[label], space.names]
        kept += twin.nroy.contains(true).sum()
        scorer = state_of(twin).scorer
        chance = np.exp(scorer.log_chance(space.to_unit(true)))[0]
        margins.append(chance / (scorer.emulator_set.least_chance + 1e-300))
    margin = f"least margin {min(margins):.2g}, median {np.median(margins):.2g}"
    print(f"kept in {kept} of {twins} twins; {margin}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--twins", type=int, default=20)
    parser.add_argument("--without", choices=RULES, default="none")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with RULES[args.without]:
        for name in args.names:
            folder = Path(os.environ["HISTMATCH_DATA"], "ensembles", name)
            measure(folder, args.twins, np.random.default_rng(0))


if __name__ == "__main__":
    main()
