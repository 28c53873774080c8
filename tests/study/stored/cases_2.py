"""The studies of format 2: those of `cases.py`, and one for each later kind of model or record.

`python tests/study/stored/cases_2.py FOLDER [NAME ...]` writes them with the installed version.
The folder `format-2` was written so by commit 3fdeddd, and must never be written again.
"""

import json
import lzma
import runpy
import sqlite3
import sys
import tempfile
import warnings
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import histmatch as hm

HERE = Path(__file__).parent
FIRST = runpy.run_path(str(HERE / "cases.py"))
Case, PAIR, smooth = FIRST["Case"], FIRST["PAIR"], FIRST["smooth"]

DAYS = pd.date_range("2020-03-01", periods=20, name="date")
LATITUDES = pd.Index(np.linspace(-60, 60, 42), name="lat")
LONGITUDES = pd.Index(np.linspace(0, 350, 50), name="lon")
SUMMARY = ("status", "runs", "failed", "pending", "withdrawn", "waves")
FIGURES = ("variance_ratio", "precision", "recall")


def outbreak(a, b, seed):
    rng = np.random.default_rng(seed)
    takes_off = rng.random() < 0.4 + 0.5 * b
    return {"y": rng.normal(300 + 600 * a, 20) if takes_off else rng.exponential(5)}


def dated(a, b):
    days = np.arange(len(DAYS))
    return {
        "cases": pd.Series(50 * np.exp(0.1 * a * days) + 20 * b, DAYS),
        "level": pd.Series([a, a + b, a + 2 * b], pd.Index([2030, 2050, 2100], name="year")),
        "beds": pd.Series(a * days[:3], DAYS[:3]),
        "note": "calm",
    }


def field(a, b):
    waves = np.outer(np.cos(np.radians(LATITUDES)), np.sin(np.radians(LONGITUDES) + b))
    return {"sst": pd.DataFrame(10 * a + 3 * waves, LATITUDES, LONGITUDES).round(3)}


def rough_far_away(a, b):
    away = max(abs(a + b - 1) - 0.15, 0)
    return {"y": a + b + 0.1 * np.sin(3 * a) + 0.7 * away * np.sin(90 * b)}


def coarse(a, b):
    return {name: 0.9 * value + 0.05 * a for name, value in smooth(a, b).items()}


def at_odds(a, b):
    return {"f": a + 0.01 * b, "g": 2 * a - 0.01 * b}


def correct(study):
    """Leave one of each correction, and a revision of the inputs whose new ground awaits runs."""
    study.tell(study.runs.loc[[3], ["f", "g"]] + 0.01, replace=True)
    study.withdraw([5, 6], reason="a stale file")
    study.restore(6)
    asked = study.ask(3).index
    study.withdraw(asked[0], reason="cancelled")
    study.tell(pd.DataFrame({"run": asked[1:], "status": ["timeout", "failed"], "f": np.nan}))
    wider = {"a": (0, 1.5), "b": hm.Fixed(0.5), "c": (0, 1)}
    study.revise(space=wider, previously={"c": 0.0})


def declare_half_coarse(study):
    study.declare_coarse(range(12))
    study.advance()


def tell_a_corner(study):
    """Tell runs that leave most of one input's range unvisited."""
    runs = hm.Space({"a": (0, 0.4), "b": (0, 1)}).design(20, seed=0)
    study.tell(runs.assign(**smooth(runs["a"], runs["b"])))
    study.advance()


def tell_two_designs(study):
    for size in (100, 60):
        runs = study.space.sample(size, seed=size)
        study.tell(runs.assign(y=[rough_far_away(*row)["y"] for row in runs.to_numpy()]))
        study.advance()


def tell_flawed_runs(study):
    """Tell runs of which some lack an output and one is far off."""
    runs = study.space.design(40, seed=0)
    runs = runs.assign(**smooth(runs["a"], runs["b"]))
    runs.loc[runs.index[:4], "g"] = np.nan
    runs.loc[runs.index[9], "f"] = 4e4
    study.tell(runs)
    study.advance()


@dataclass
class Told(Case):
    """A study that `then` makes step by step."""

    def build(self, path):
        study = self.study(path)
        self.then(study)
        return study


@dataclass
class TwoResolutions(Case):
    def build(self, path):
        study = self.study(path)
        study.run(self.simulate, 18, progress=False, coarse=coarse, coarse_cost=0.05)
        self.then(study)
        return study


@dataclass
class Upgraded(Case):
    """A file of format 1 that was continued, and so has waves of both formats."""

    def build(self, path):
        stored = HERE / "format-1/swapped_emulator.db.xz"
        path.write_bytes(lzma.decompress(stored.read_bytes()))
        hm.Study.open(path).run(self.simulate, 30, 12, 6, 0, progress=False)
        with warnings.catch_warnings(action="ignore"):
            return self.study(path)


OBSERVED_CASES = dated(0.5, 0.5)["cases"][2:18].mask(lambda cases: cases.index.day == 9)
OBSERVED_FIELD = field(0.5, 0.5)["sst"].mask(lambda sst: sst > 7.8)
SHOWN_OTHERWISE = {
    "jump": '"regimes"',
    "noise": '"noise": {',
    "noise_without_replicates": '"noise": {',
    "noisy_components": '"noise": {',
    "components": '"components"',
    "multivariate": '"components"',
    "many_targets": '"components"',
    "oblique": '"ridges": {',
    "own_emulator": '"plugin"',
    "joint": '"joint"',
    "many_runs": '"cut": {"cut"',
}
CASES = {
    name: replace(case, shows=SHOWN_OTHERWISE.get(name, case.shows))
    for name, case in FIRST["CASES"].items()
} | {
    "two_modes": Case(outbreak, {"y": hm.Target(600, sd=10)}, '"divide": {', sizes=(120, 90, 30)),
    "observed_mean": Case(
        FIRST["noisy"],
        PAIR,
        '"observed": "mean"',
        options={"observed": "mean"},
        sizes=(48, 36, 12),
        replicates=2,
    ),
    "labelled": Case(
        dated,
        {
            "cases": hm.Target(OBSERVED_CASES, sd=0.05, log=True, bias=1.0, share=0.9),
            "level": hm.Target.between(pd.Series({2040: 0.6}), 0.9, interpolate=True),
        },
        "cases[2020-03-01]",
    ),
    "correlated": Case(
        dated,
        {
            "cases": hm.Target(
                OBSERVED_CASES,
                sd="3%",
                correlation_length="2 days",
                discrepancy_sd=2,
                discrepancy_correlation_length="7 days",
            )
        },
        '"lengths": [[',
        options={"measure": "multivariate"},
    ),
    "field": Case(
        field, {"sst": hm.Target(OBSERVED_FIELD, sd=0.2)}, '"present"', sizes=(14, 10, 4)
    ),
    "correlated_field": Case(
        field,
        {"sst": hm.Target(OBSERVED_FIELD, sd=0.2, correlation_length="900 km")},
        '"misfit": {',
        options={"measure": "multivariate"},
        sizes=(14, 10, 4),
    ),
    "sharpened": Told(
        rough_far_away, {"y": hm.Target(1.05, sd=0.01)}, '"remoteness"', then=tell_two_designs
    ),
    "unexplored": Told(smooth, PAIR, '"stretch"', then=tell_a_corner),
    "flawed": Told(smooth, PAIR, '"lacking": {', options={"seed": 7}, then=tell_flawed_runs),
    "dream": Case(smooth, PAIR, '"Dream"', options={"sampler": hm.samplers.Dream()}),
    "rejection": Case(smooth, PAIR, '"Rejection"', options={"sampler": hm.samplers.Rejection()}),
    "conflict": Case(
        at_odds, {"f": hm.Target(0.2, sd=0.01), "g": hm.Target(1.6, sd=0.01)}, '"explanation": {'
    ),
    "coarse": TwoResolutions(smooth, PAIR, '"informed"'),
    "declared_coarse": Case(smooth, PAIR, "coarse ok", then=declare_half_coarse),
    "corrected": Case(lambda a, b, c=0: smooth(a, b + c / 9), PAIR, '"reach"', then=correct),
    "audited": Case(smooth, PAIR, then=lambda study: study.audit(smooth, 6)),
    "upgraded": Upgraded(smooth, PAIR, '"recipe"', own=FIRST["CASES"]["swapped_emulator"].own),
}


def listed(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def observed(study, points):
    """Return what a user can read from a study, as JSON values."""
    summary = study.summary()
    history = study.history.astype({"time": str})
    return FIRST["observed"](study, points) | {
        "summary": {key: getattr(summary, key) for key in (*SUMMARY, *FIGURES)},
        "volume": list(summary.volume),
        "ranges": listed(summary.ranges.select_dtypes("number")),
        "recalls": [wave.recall for wave in study.waves],
        "chances": study.nroy.probability(points).tolist(),
        "coarse_runs": listed(study.coarse_runs.reset_index()),
        "details": listed(study.run_details.reset_index()),
        "history": listed(history),
        "targets": {name: repr(target) for name, target in study.targets.items()},
    }


def text_of(path):
    with closing(sqlite3.connect(path)) as connection:
        documents = connection.execute("SELECT body FROM documents").fetchall()
        runs = connection.execute("SELECT status, outputs FROM runs").fetchall()
    return " ".join(text for row in documents + runs for text in row)


def write(name, case, folder):
    with tempfile.TemporaryDirectory() as scratch:
        study = case.build(Path(scratch, "study.db"))
        if case.shows not in text_of(study.path):
            sys.exit(f"{name} does not hold {case.shows}; change the case until it does")
        stored = study.path.read_bytes()
        parts = [study.space.sample(20, seed=1), study.runs[study.space.names].head(3)]
        parts += [wave.nroy.points.head(8) for wave in study.waves]
        points = pd.concat(parts).dropna().infer_objects()
        expected = json.dumps(observed(study, points)).encode()
    (folder / f"{name}.db.xz").write_bytes(lzma.compress(stored))
    (folder / f"{name}.json.xz").write_bytes(lzma.compress(expected))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hm.HistmatchWarning)
    for name in sys.argv[2:] or CASES:
        write(name, CASES[name], Path(sys.argv[1]))
