"""Hashes of small seeded studies, to show that a change of structure changes no result.

    python benchmarks/fingerprints.py before.json            # writes the file
    python benchmarks/fingerprints.py before.json [NAME...]  # compares with it, if it exists

The studies are those of the stored fixtures, which cover every kind of model, and some for the
other samplers, the rules for the next runs, resuming and the analyses. Each is hashed by its runs,
scores and summary. Rounding differs between machines, so compare on one.
"""

import argparse
import hashlib
import json
import runpy
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import histmatch as hm

STORED = runpy.run_path(str(Path(__file__).parents[1] / "tests/study/stored/cases_2.py"))
SQUARE, PAIR, smooth = STORED["FIRST"]["SQUARE"], STORED["PAIR"], STORED["smooth"]


def digest(*parts):
    def exact(part):
        if isinstance(part, pd.DataFrame | pd.Series):
            return part.to_csv(float_format="%.17g")
        return np.asarray(part).tobytes().hex() if isinstance(part, np.ndarray) else repr(part)

    return hashlib.sha256("".join(map(exact, parts)).encode()).hexdigest()[:12]


def fingerprint(study):
    points = study.space.sample(200, seed=1)
    scores = []
    for wave in study.waves:
        scores += [wave.nroy.volume, wave.recall, wave.precision, wave.validation]
        if wave.space == study.space:
            scores.append(wave.nroy.implausibility(points))
    return {
        "runs": digest(study.runs, study.coarse_runs),
        "scores": digest(*scores),
        "summary": digest(" ".join(str(study.summary()).split()), study.waves[-1].notes),
    }


def stored(name, path):
    return fingerprint(STORED["CASES"][name].build(path))


def ran(path, study_options=None, **options):
    study = hm.Study(SQUARE, PAIR, path=path, samples=100, **study_options or {})
    study.run(smooth, 32, 16, 8, 0, progress=False, **options)
    return fingerprint(study)


def resumed(path):
    hm.Study(SQUARE, PAIR, path=path, samples=100).run(smooth, 20, 16, 8, 0, progress=False)
    study = hm.Study.open(path)
    study.run(smooth, 36, 16, 8, 0, progress=False)
    return fingerprint(study)


def of_the_testbed(name, runs, path):
    problem = getattr(hm.testbed, name)()
    study = hm.Study(problem.space, problem.targets, path=path, samples=300)
    study.run(problem.simulator, runs, progress=False)
    return fingerprint(study) | {"best": digest(study.nroy.best(10))}


def analysed(name, path):
    case, analysis = STORED["CASES"][name], hm.analysis
    study = case.build(path)
    points = study.nroy.sample(30, seed=1)
    return {
        "probability": digest(points, study.nroy.probability(points), study.matches),
        "emulated": digest(analysis.propagate(study, n=100).outputs),
        "simulated": digest(analysis.propagate(study, case.simulate, n=20).outputs),
        "posterior": digest(analysis.posterior(study, n=300).points),
        "sensitivity": digest(str(analysis.sensitivity(study))),
        "design": digest(analysis.robust_design(study, scatter={"a": 0.003}, level=0.5).shortlist),
    }


STUDIES = {name: partial(stored, name) for name in STORED["CASES"]} | {
    "evolution": partial(ran, study_options={"sampler": hm.samplers.DifferentialEvolution()}),
    "metropolis": partial(ran, study_options={"sampler": hm.samplers.AdaptiveMetropolis()}),
    "variance": partial(ran, next_runs="variance"),
    "maximin": partial(ran, next_runs="maximin"),
    "resumed": resumed,
    "decay_chain": partial(of_the_testbed, "decay_chain", 80),
    "wing_weight": partial(of_the_testbed, "wing_weight", 60),
    "mark_recapture": partial(of_the_testbed, "mark_recapture", 70),
    **{f"{name}_analyses": partial(analysed, name) for name in ("pending", "jump", "noise")},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME")
    args = parser.parse_args()
    warnings.simplefilter("ignore", hm.HistmatchWarning)
    found = {}
    for name in args.names or STUDIES:
        with tempfile.TemporaryDirectory() as folder:
            found[name] = STUDIES[name](Path(folder, "study.db"))
    if not args.file.exists():
        args.file.write_text(json.dumps(found, indent=1))
        print(f"wrote the hashes of {len(found)} studies")
        return 0
    before = json.loads(args.file.read_text())
    changed = [f"{n}: {k}" for n, own in found.items() for k in own if own[k] != before[n][k]]
    print("\n".join(changed) or f"all {len(found)} studies are unchanged")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main())
