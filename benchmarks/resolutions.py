"""What a coarse simulator saves, and what a useless or a misleading one wastes.

    python benchmarks/resolutions.py [NAME...] [--seeds 3]
    HISTMATCH_DATA=folder python benchmarks/resolutions.py --goku

The cost is that of all runs, in fine ones, up to the first wave with precision 0.8 at recall 0.98.
A coarse run costs 0.02. The budget is 40 runs an input. Figures are medians over seeds.
"""

import argparse
import json
import os
import warnings
from contextlib import suppress
from functools import partial
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import histmatch as hm

COST = 0.02


def pendulum(steps, length, damping, drive, frequency):
    """A driven pendulum, by the midpoint rule."""
    angle, speed, step, seen = 1 + 0 * length, 0 * length, 6 / steps, {}
    for k in range(steps):
        angle = angle + step / 2 * speed
        force = drive * np.cos(frequency * (k + 0.5) * step) - np.sin(angle) / length
        speed = (speed * (1 - step / 2 * damping) + step * force) / (1 + step / 2 * damping)
        angle = angle + step / 2 * speed
        if (k + 1) % (steps // 3) == 0:
            seen[f"angle_{len(seen)}"] = angle
    return seen


def epidemic(steps, spread, recovery, seeded, caution, waning):
    """An epidemic that people's caution slows, by Euler steps in the log of those who are ill."""
    well, ill, step, seen = 1 + 0 * spread, seeded, 60 / steps, {}
    for k in range(steps):
        rate = spread / (1 + caution * ill)
        well = (well + step * waning * (1 - ill)) / (1 + step * (rate * ill + waning))
        ill = ill * np.exp(step * (rate * well - recovery))
        if (k + 1) % (steps // 3) == 0:
            seen[f"ill_{len(seen)}"] = ill
    return seen


def film(exact, thickness, index, under, loss):
    """The reflectance of a coating. The coarse model lets the light pass through it only once."""
    layer, seen = index + 1j * loss, {}
    top, bottom = (1 - layer) / (1 + layer), (layer - under) / (layer + under)
    for colour in (450, 550, 700):
        echo = bottom * np.exp(4j * np.pi * layer * thickness / colour)
        seen[f"nm_{colour}"] = np.abs((top + echo) / (1 + exact * top * echo)) ** 2
    return seen


def plume(cells, speed, mixing, decay, source, width):
    """A steady plume in a channel, by finite volumes, seen as the load in each third of it."""
    size, edges = 1 / cells, np.linspace(0, 1, cells + 1)[:, None]
    feed = np.diff(np.tanh((edges - source) / width), axis=0)
    up, down = mixing / size + speed / 2, mixing / size - speed / 2
    ratios, sums = [0 * speed], [0 * speed]
    for k in range(cells):  # the tridiagonal algorithm
        out = (up if k < cells - 1 else speed) + (down if k else 0) + decay * size
        pivot = out - up * ratios[-1]
        ratios.append(down / pivot)
        sums.append((feed[k] + up * sums[-1]) / pivot)
    values = [sums[-1]]
    for k in range(cells - 1, 0, -1):
        values.append(sums[k] + ratios[k] * values[-1])
    thirds = np.reshape(values[::-1], (3, cells // 3, -1)).mean(axis=1)
    return {f"load_{k}": third for k, third in enumerate(thirds)}


PROBLEMS = {  # the model, its fine and its coarse resolution
    "pendulum": (pendulum, 150, 12),
    "epidemic": (epidemic, 300, 30),
    "film": (film, 1, 0),
    "plume": (plume, 150, 12),
}
RANGES = {  # in the order of each model's parameters
    "pendulum": [(0.3, 1.5), (0.1, 0.8), (0, 0.8), (0.5, 2.5)],
    "epidemic": [(0.25, 0.6), (0.08, 0.2), (0.001, 0.02), (0, 10), (0, 0.04)],
    "film": [(100, 350), (1.3, 2.2), (1.5, 4), (0, 0.15)],
    "plume": [(0.2, 1), hm.LogUniform(0.03, 0.5), hm.LogUniform(0.3, 8), (0.1, 0.9), (0.02, 0.3)],
}


def problem_of(name):
    """Observe a point off the middle, with errors a twentieth of each output's spread."""
    model, fine, coarse = PROBLEMS[name]
    space = dict(zip(list(signature(model).parameters)[1:], RANGES[name], strict=True))
    space, fine, coarse = hm.Space(space), partial(model, fine), partial(model, coarse)
    problem = hm.testbed.Problem(name, space, {}, fine)
    spread = problem.evaluate(space.sample(2000, seed=0)).std()
    seen = problem.evaluate(space.from_unit(np.resize([0.4, 0.65], (1, len(space)))))
    targets = {key: hm.Target(seen[key][0], sd=spread[key] / 20) for key in seen}
    return hm.testbed.Problem(name, space, targets, fine), coarse


def rivals(problem, coarse):
    """The useless model has its inputs shuffled. The misleading one errs on half of the answer."""
    space, middle = problem.space, problem.truth(200).iloc[:, 0].median()

    def useless(**inputs):
        unit = 1 - np.roll(space.to_unit(pd.DataFrame(inputs)), 1, axis=1)
        return coarse(**{k: v.to_numpy() for k, v in space.from_unit(unit).items()})

    def misleading(**inputs):
        first = space[space.names[0]]
        beyond = np.maximum(inputs[space.names[0]] - middle, 0) / (first.high - first.low)
        shift = 8 * np.tanh(6 * beyond) ** 2
        return {k: v + shift * problem.targets[k].sd for k, v in coarse(**inputs).items()}

    return {"alone": None, "coarse": coarse, "useless": useless, "misleading": misleading}


def cost_of(problem, truth, coarse, seed):
    """Return the cost, infinite if the budget fell short, and the least recall on the way."""
    study, recalls = hm.Study(problem.space, problem.targets, seed=seed), []

    def judge():
        for wave in study.waves[len(recalls) :]:
            recalls.append(wave.nroy.contains(truth).mean())
            if recalls[-1] >= 0.98 and problem.contains(wave.nroy.points).mean() >= 0.8:
                earlier = [
                    (runs.wave < wave.number).sum() for runs in (study.runs, study.coarse_runs)
                ]
                return earlier[0] + COST * earlier[1]
        return None

    found = []

    def fine(**inputs):
        if not found and (cost := judge()):
            found.append(cost)
            raise KeyboardInterrupt
        return problem.model(**inputs)

    aid = {} if coarse is None else {"coarse": coarse, "coarse_cost": COST}
    with suppress(KeyboardInterrupt):
        study.run(
            fine, 40 * len(problem.space), variance_ratio=0, vectorized=True, progress=False, **aid
        )
    return found[0] if found else judge() or np.inf, min(recalls), recalls[-1]


def goku(folder):
    """Leave out each seventh of the fine runs in turn, with and without the coarse runs."""
    spec, runs = json.loads((folder / "spec.json").read_text()), pd.read_csv(folder / "runs.csv")
    outputs = spec["outputs"][::7]
    levels = runs.fidelity.value_counts().index
    coarse, fine = (runs.loc[runs.fidelity == k, [*spec["inputs"], *outputs]] for k in levels)
    targets = {k: hm.Target(fine[k].median(), sd=fine[k].std() / 10) for k in outputs}
    quick = {"sampler": hm.samplers.SubsetSimulation(chains=50, correlation=0.9), "samples": 50}
    for name, aid in {"alone": None, "coarse": coarse}.items():
        misses, errors = [], []
        for fold in range(7):
            out, study = (
                np.arange(len(fine)) % 7 == fold,
                hm.Study(spec["inputs"], targets, **quick),
            )
            study.tell(fine[~out])
            if aid is not None:
                study.tell(aid, coarse=True)
            for output, emulator in study.advance().emulators.items():
                mean, variance = emulator.predict(fine[out])
                misses += list(abs(mean - fine[output][out]) / fine[output].std())
                errors += list(abs(mean - fine[output][out]) / variance**0.5)
        print(f"{name}: median error {np.median(misses):.3f} of the spread, "
              f"{np.mean(np.array(errors) < 1.96):.2f} of {len(errors)} covered")  # fmt: skip


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--kinds", nargs="+", default=["alone", "coarse", "useless", "misleading"])
    parser.add_argument("--goku", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", hm.HistmatchWarning)
    if args.goku:
        return goku(Path(os.environ["HISTMATCH_DATA"]) / "ensembles" / "goku_nbody_mf")
    for name in args.names:
        problem, coarse = problem_of(name)
        truth, models = problem.truth(1000), rivals(problem, coarse)
        for kind in args.kinds:
            found = [cost_of(problem, truth, models[kind], seed) for seed in range(args.seeds)]
            cost, least, last = np.median(found, axis=0)
            print(
                f"{name}, {kind}: cost {cost:.0f}, recall {last:.3f}, least {least:.3f}", flush=True
            )
    return None


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
