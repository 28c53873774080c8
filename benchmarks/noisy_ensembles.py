"""How often a stochastic simulator's held-out runs lie within the emulators' 95% intervals.

    HISTMATCH_DATA=... python benchmarks/noisy_ensembles.py

The two ensembles come with the R package hmer. `ensembles.py` has two more that are stochastic.
"""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import histmatch as hm

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in ("birth_death", "sirs_stochastic"):
        folder = Path(os.environ["HISTMATCH_DATA"], name)
        spec = json.loads((folder / "spec.json").read_text())
        seen, unseen = (pd.read_csv(folder / f"{part}.csv") for part in ("training", "validation"))
        targets = {
            key: hm.Target.between(*t)
            if isinstance(t, list)
            else hm.Target(t["val"], sd=t["sigma"])
            for key, t in spec["targets"].items()
        }
        wave, covered = hm.Wave(spec["ranges"], targets, seen), []
        for key, emulator in wave.emulators.items():
            mean, variance = emulator.predict(unseen)
            sd = np.sqrt(variance + emulator.ensemble_variance(unseen))
            covered.append(np.mean(np.abs(unseen[key] - mean) <= 1.96 * sd))
        print(f"{name}: {np.mean(covered):.3f} of {len(unseen)} runs are covered")
