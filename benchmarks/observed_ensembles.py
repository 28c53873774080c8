"""Four public ensembles, each matched in one wave to its own observations, with all their outputs.

    HISTMATCH_DATA=... python benchmarks/observed_ensembles.py [NAME...]

A wave is then made without a fifth of the runs. Each of those in turn, with noise of the stated
sds added, stands in for the observations: "kept" is how often the run's own input passes the cut.
"""

import json
import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import histmatch as hm
from histmatch.matching.scoring import Scorer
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


def measure(folder, rng):
    spec = json.loads((folder / "spec.json").read_text())
    seen, runs = pd.DataFrame(spec["observations"]).T, pd.read_csv(folder / "runs.csv")
    space, targets = hm.Space(spec["inputs"]), targets_of(seen["value"], seen["sd"])
    began = time.process_time()
    wave = hm.Wave(space, targets, runs)
    print(f"\n{folder.name}, {len(seen)} values, {time.process_time() - began:.0f} s: {wave}")
    print(*filter(None, [wave.nroy.explanation, *wave.notes]), sep="\n")
    out = rng.random(len(runs)) < 0.2
    state, kept = state_of(hm.Wave(space, targets, runs[~out], samples=50)), []
    for _, run in runs[out].dropna().iterrows():
        for _ in range(5):
            noisy = run[seen.index] + seen["sd"] * rng.normal(size=len(seen))
            settings = replace(state.settings, targets=targets_of(noisy, seen["sd"]))
            unit = space.to_unit(run[space.names].to_dict())
            kept.append(Scorer(settings, state.emulator_set).inside(unit)[0])
    print(f"kept {np.mean(kept):.3f} of {len(kept) // 5} runs, five times each", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or NAMES:
        measure(Path(os.environ["HISTMATCH_DATA"], "ensembles", name), np.random.default_rng(0))
