"""Problems of other people, whose answers are published.

    python benchmarks/published.py FOLDER sir lotka_volterra [--noisy] [--seeds 0 1 2]
    python benchmarks/published.py FOLDER wells
    python benchmarks/published.py FOLDER boehm [--estimate] [--seeds 0 1 2 3 4]

FOLDER holds `sbibm/`, `wells/` and `petab/`; docs/benchmarks.md names their sources. Boehm's model
needs libroadrunner. With `--noisy` the simulator adds the noise, and the study is not told of it.
"""

import argparse
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.integrate import odeint
from scipy.optimize import least_squares
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

import histmatch as hm

BOEHM = "Boehm_JProteomeRes2014"


def c2st(draws, reference):
    """Return the five-fold accuracy of a classifier in telling the two samples apart."""
    both = (np.vstack([draws, reference]) - reference.mean(axis=0)) / reference.std(axis=0)
    labels = np.repeat([0, 1], [len(draws), len(reference)])
    classifier = MLPClassifier((10 * both.shape[1],) * 2, max_iter=1000, random_state=1)
    return cross_val_score(
        classifier, both, labels, cv=KFold(5, shuffle=True, random_state=1)
    ).mean()


def lognormal(mean, sd):
    return stats.lognorm(sd, scale=np.exp(mean))


def sir(seen, noisy):
    def expected(beta, gamma):
        def rates(state, _):
            infections = beta * state[0] * state[1] / 1e6
            return -infections, infections - gamma * state[1]

        infected = odeint(rates, [1e6 - 1, 1], 17.0 * np.arange(10), rtol=1e-9)[:, 1]
        return {"positive": np.clip(infected / 1e3, 0, 1000)}

    def counted(beta, gamma, seed):
        chances = expected(beta, gamma)["positive"] / 1000
        return {"positive": np.random.default_rng(seed).binomial(1000, chances)}

    space = {"beta": lognormal(np.log(0.4), 0.5), "gamma": lognormal(np.log(0.125), 0.2)}
    if noisy:
        return space, {"positive": hm.Target(seen, sd=0)}, counted, 1000
    return space, {"positive": hm.Target.counts(seen, trials=1000)}, expected, 100


def lotka_volterra(seen, noisy):
    def expected(alpha, beta, gamma, delta):
        def rates(logs, _):
            return alpha - beta * np.exp(logs[1]), delta * np.exp(logs[0]) - gamma

        logs = odeint(rates, np.log([30, 1]), 2.1 * np.arange(10), rtol=1e-9, mxstep=5000)
        return dict(zip(("prey", "predators"), np.exp(logs.T).clip(1e-10, 1e4), strict=True))

    def observed(alpha, beta, gamma, delta, seed):
        rng = np.random.default_rng(seed)
        exact = expected(alpha, beta, gamma, delta)
        return {name: values * rng.lognormal(0, 0.1, 10) for name, values in exact.items()}

    means = {"alpha": -0.125, "beta": -3, "gamma": -0.125, "delta": -3}
    space = {name: lognormal(mean, 0.5) for name, mean in means.items()}
    halves = zip(("prey", "predators"), np.split(seen, 2), strict=True)
    targets = {name: hm.Target(own, sd=0 if noisy else 0.1, log=True) for name, own in halves}
    return (space, targets, observed, 1000) if noisy else (space, targets, expected, 200)


def sbibm(folder, name, seed, noisy):
    seen = pd.read_csv(folder / "sbibm" / name / "observation.csv").to_numpy()[0]
    reference = pd.read_csv(folder / "sbibm" / name / "posterior.csv").to_numpy()
    space, targets, simulator, runs = {"sir": sir, "lotka_volterra": lotka_volterra}[name](
        seen, noisy
    )
    study = hm.Study(space, targets, seed=seed)
    study.run(simulator, runs, variance_ratio=0, progress=False)
    draws = hm.analysis.posterior(study, n=len(reference), seed=seed).points.to_numpy()
    return f"{len(study.runs)} runs, C2ST {c2st(draws, reference):.3f}"


def well(folder, name):
    """Return a well's heads, the inputs of a transfer model, and that model."""
    heads, rain, temperature = (
        pd.read_csv(folder / "wells" / f"{file}.csv", index_col=0, parse_dates=True)[name]
        for file in ("heads", "precipitation", "temperature")
    )
    heads = heads.dropna()
    sunlight = 1 - 0.6 * np.cos(2 * np.pi * (rain.index.dayofyear.to_numpy() + 10) / 365.25)
    evaporation = 0.1 * sunlight * np.maximum(temperature.to_numpy() + 5, 0)
    rows = rain.index.get_indexer(heads.index)

    def simulate(gain, shape, days, factor, level):
        recharge = rain.to_numpy() - factor * evaporation
        response = np.diff(stats.gamma.cdf(np.arange(3651), shape, scale=days))
        rise = signal.fftconvolve(recharge - recharge.mean(), response)[rows]
        return {"head": pd.Series(level + gain * rise, heads.index)}

    space = {
        "gain": hm.LogUniform(0.05, 10),
        "shape": (0.5, 3),
        "days": hm.LogUniform(10, 1000),
        "factor": (0, 2),
        "level": (heads[:"2012"].mean() - 2, heads[:"2012"].mean() + 2),
    }
    return heads, space, simulate


def wells(folder, seed):
    for name in ("Kestenholz", "Gossau", "Ermensee", "Niederbipp"):
        heads, space, simulate = well(folder, name)
        for length in (None, "estimate"):
            errors = {"discrepancy_sd": "estimate", "discrepancy_correlation_length": length}
            study = hm.Study(
                space, {"head": hm.Target(heads[:"2012"], sd=0.02, **errors)}, seed=seed
            )
            summary = study.run(simulate, 200, progress=False)
            found = study.estimated_errors.loc["head"].round(2).tolist()
            yield f"{name}: {summary.runs} runs, {len(study.matches)} match, estimates {found}"


def boehm_problem(folder):
    """Return the space, the measurements, their published sds and the simulator."""
    import roadrunner

    folder = folder / "petab" / BOEHM
    parameters = pd.read_table(folder / f"parameters_{BOEHM}.tsv", index_col=0)
    data = pd.read_table(folder / f"measurementData_{BOEHM}.tsv")
    seen = data.pivot_table("measurement", "time", "observableId")
    rates = parameters[(parameters["estimate"] == 1) & ~parameters.index.str.startswith("sd_")]
    space = {row.Index: hm.LogUniform(row.lowerBound, row.upperBound) for row in rates.itertuples()}
    model = roadrunner.RoadRunner(str(folder / f"model_{BOEHM}.xml"))
    model.selections = [f"[{name}]" for name in ("STAT5A", "STAT5B", "pApB", "pApA", "pBpB")]
    share = parameters.loc["specC17", "nominalValue"]

    def simulate(**inputs):
        model.resetAll()
        for name, value in inputs.items():
            model[name] = value
        a, b, ab, aa, bb = np.array(model.simulate(times=seen.index.tolist())).T
        active_a = ab + 2 * aa * share
        active_b = ab + 2 * bb * (1 - share)
        all_a = active_a + a * share
        all_b = active_b + b * (1 - share)
        shares = (active_a / all_a, active_b / all_b, all_a / (all_a + all_b))
        return {name: 100 * own for name, own in zip(seen, shares, strict=True)}

    sds = {name: parameters.loc[f"sd_{name}", "nominalValue"] for name in seen}
    return hm.Space(space), seen, sds, simulate


def restarted_least_squares(space, residuals, seed, budget):
    """Return the least χ² that finite differences reach from random starts, within the budget."""
    rng = np.random.default_rng(seed)
    found = []

    def counted(unit):
        if len(found) == budget:
            raise StopIteration
        own = residuals(space.from_unit(unit[None]).iloc[0])
        found.append(own @ own)
        return own

    with suppress(StopIteration):
        while True:
            least_squares(counted, rng.random(len(space)), bounds=(0, 1), diff_step=1e-4, ftol=1e-3)
    return min(found)


def boehm(folder, seed, estimate):
    space, seen, sds, simulate = boehm_problem(folder)

    def residuals(point):
        outputs = simulate(**point)
        return np.concatenate([(outputs[name] - seen[name]) / sds[name] for name in seen])

    targets = {
        k: hm.Target(seen[k].to_numpy(), sd="estimate" if estimate else sds[k]) for k in seen
    }
    study = hm.Study(space, targets, seed=seed)
    study.run(simulate, 100, progress=False)
    fit = hm.analysis.best_fit(study, simulate, runs=200 - len(study.runs))
    text = f"{len(study.runs)} runs, χ² {(residuals(fit.point) ** 2).sum():.1f}"
    if not estimate:
        return f"{text}, least squares {restarted_least_squares(space, residuals, seed, 200):.1f}"
    table = study.estimated_errors
    held = [table.loc[k, "sd_low"] <= sd <= table.loc[k, "sd_high"] for k, sd in sds.items()]
    return f"{text}, {sum(held)} of 3 intervals hold the published sd"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+", choices=["sir", "lotka_volterra", "wells", "boehm"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--noisy", action="store_true")
    parser.add_argument("--estimate", action="store_true")
    args = parser.parse_args()
    for name in args.names:
        for seed in args.seeds:
            began = time.process_time()
            if name == "wells":
                found = "\n".join(wells(args.folder, seed))
            elif name == "boehm":
                found = boehm(args.folder, seed, args.estimate)
            else:
                found = sbibm(args.folder, name, seed, args.noisy)
            print(f"{name}, seed {seed}: {found} ({time.process_time() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        main()
