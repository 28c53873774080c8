"""What each rule of the cut and of the next runs gains: whole studies with it switched off.

    python benchmarks/cut_rules.py [RULE...] [--seeds 0 1] [--large]

The small problems get 20 runs an input. `--large` takes `endemic_disease` with 15 instead. Volumes
are geometric means, and "first" is the mean of the runs spent when a batch first holds a match.
"""

import argparse
import warnings
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from large_studies import truth_of
from threadpoolctl import threadpool_limits

import histmatch as hm
from histmatch.learning import emulator_sets, joint_errors, outputs
from histmatch.learning.training import Training
from histmatch.matching import solving
from histmatch.matching.design import reserved
from histmatch.matching.design.strategies import STRATEGIES, at_random
from histmatch.models.joint_errors import JointErrors

SMALL = ("decay_chain", "projectile_range", "thin_film", "ocean_warming", "driven_oscillator")
RULES = {
    "none": nullcontext(),
    "floor": patch.object(solving, "USUAL", solving.USUAL._replace(rarity=0.0)),
    "rarity": patch.object(solving, "USUAL", solving.USUAL._replace(rarity=np.inf)),
    "own chances": patch.object(solving, "lowest_own_chance", lambda *_: 1.0),
    "inflation": patch.object(solving, "_LOSS_BEYOND", 1.0),
    "allowance": patch.object(solving, "EDGES", (0.0,)),
    "directions": patch.object(
        joint_errors, "JointErrors", lambda *given: JointErrors(*given[:-1])
    ),
    "power": patch.dict(STRATEGIES, even=replace(STRATEGIES["even"], power=0.0)),
    "cells": patch.dict(STRATEGIES, even=replace(STRATEGIES["even"], choose=at_random)),
    "aiming": patch.object(reserved, "_ENOUGH_MATCHES", 0.0),
    "probing": patch.object(reserved, "_PROBING_FROM", np.inf),
    # These three rules of the fitting act only once a study's own runs have gathered in its region.
    "weights": patch.object(Training, "weights", property(lambda own: np.ones(len(own.distance)))),
    "distance nugget": patch.object(emulator_sets, "_has_narrowed", lambda *_: False),
    "standing jump": patch.object(outputs, "renew_split", lambda *_: None),
}


def trial(problem, truth, budget, seed):
    study = hm.Study(problem.space, problem.targets, seed=seed)
    study.run(problem.simulator, budget, progress=False)
    waves = study.runs["wave"]
    first = study.matches["wave"].min() if len(study.matches) else waves.max()
    return {
        "recall": study.nroy.contains(truth).mean(),
        "precision": problem.contains(study.nroy.points).mean(),
        "log volume": np.log(study.nroy.volume.value),
        "first": (waves <= first).sum(),
        "runs": len(waves),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", default=RULES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--problems", nargs="+", default=SMALL)
    args = parser.parse_args()
    names, each = (["endemic_disease"], 15) if args.large else (args.problems, 20)
    problems = [getattr(hm.testbed, name)() for name in names]
    cases = [(problem, truth_of(problem), each * len(problem.space)) for problem in problems]
    for rule in args.rules:
        with RULES[rule], warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            table = pd.DataFrame(trial(*case, seed) for case in cases for seed in args.seeds)
        mean = table.mean()
        print(
            f"without {rule}: recall {mean['recall']:.4f} (worst {table['recall'].min():.3f}), "
            f"precision {mean['precision']:.3f}, volume {np.exp(mean['log volume']):.3g}, "
            f"first {mean['first']:.0f}, runs {mean['runs']:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
