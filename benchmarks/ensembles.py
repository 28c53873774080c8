"""One wave's emulators on runs that they never saw, beside a plain scikit-learn process.

    HISTMATCH_DATA=folder python benchmarks/ensembles.py [NAME...] [--shift 1]
    python benchmarks/ensembles.py --invented 10

A wave learns up to four outputs from ten settings an input (at most 300, and three quarters of
all). Each target is one training run's value, with a tenth of the output's robust spread as its sd.
`--shift` takes other outputs and other splits.

kept      the share not ruled out, of the held-out values within 3 sd of their target ("good")
rejected  the share ruled out, of those over half a spread further off
error     the worst output's root mean squared error, over its standard deviation
covered   the share inside the 95% interval
stated    the coverage that the wave's own validation gave
"""

import argparse
import json
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from threadpoolctl import threadpool_limits

import histmatch as hm


def real(name, shift=0):
    """Return an ensemble's ranges, inputs, outputs and the training rows of each split."""
    folder = Path(os.environ["HISTMATCH_DATA"], "ensembles", name)
    spec, runs = json.loads((folder / "spec.json").read_text()), pd.read_csv(folder / "runs.csv")
    if "fidelity" in runs:
        runs = runs.query("fidelity == 0")
    varied = [y for y in spec["outputs"] if runs[y].quantile([0.25, 0.75]).nunique() > 1]
    places = np.round(np.linspace(0, len(varied) - 1, 4)).astype(int) + shift * (len(varied) // 7)
    outputs = list(dict.fromkeys(varied[k % len(varied)] for k in places))
    runs = runs.dropna(subset=outputs).reset_index(drop=True)
    inputs = list(spec["inputs"])
    setting = runs.groupby(inputs).ngroup().to_numpy()  # replicates stay together
    order = np.random.default_rng(shift).permutation(setting.max() + 1)
    size = min(10 * len(inputs), 300, 3 * len(order) // 4)
    spare = len(order) - size
    splits = [
        np.isin(setting, np.roll(order, k * spare)[:size]) for k in range(3 if spare < 90 else 1)
    ]
    return spec["inputs"], runs[inputs], runs[outputs], splits


def invented(seed, shift=0):
    """Return 30 to 50 inputs at 4 to 7 runs an input, with chaos, outliers and collapsed runs."""
    rng = np.random.default_rng([int(seed), shift])
    dim = int(rng.integers(30, 51))
    size = int(dim * rng.uniform(4, 7))
    unit = rng.random((size + 1000, dim))

    def signal():
        x = unit[:, rng.permutation(dim)]
        slopes = rng.normal(size=dim) / np.arange(1, dim + 1) ** rng.uniform(0.3, 1)
        curved = np.sin(rng.uniform(3, 6) * x[:, 0]) * x[:, 1] + 2 * (x[:, 2] - 0.4) * (
            x[:, 3] - 0.6
        )
        smooth = (x - 0.5) @ slopes + rng.uniform(0.3, 1) * curved
        chaos = rng.uniform(0.1, 0.4) * rng.standard_t(rng.choice([5, 50]), len(x))
        return smooth / smooth.std() + chaos * np.exp(rng.uniform(0, 1) * (x[:, 4] - 0.5))

    wild = (rng.random(len(unit)) < 0.015) * rng.normal(0, 12, len(unit))
    alive = expit(40 * np.minimum(unit[:, 0] + unit[:, 1] - 0.35, 0.96 - unit[:, 2]))
    outputs = {
        "chaotic": 288 + 2 * signal(),
        "outliers": signal() + wild,
        "collapsing": np.exp(0.4 * signal()) * (0.02 + alive),
        "saturating": expit(1.5 * signal() + 1) * (rng.random(len(unit)) > 0.02),
    }
    inputs = pd.DataFrame(unit).add_prefix("x")
    return dict.fromkeys(inputs, (0, 1)), inputs, pd.DataFrame(outputs), [inputs.index < size]


def targets_of(outputs, train):
    """Return each output's target and robust spread."""
    spread = (outputs.quantile(0.75) - outputs.quantile(0.25)) / 1.35
    apart = ((outputs[train] - outputs.quantile(0.65)) / spread).abs().max(axis=1)
    return outputs.loc[apart.idxmin()].to_numpy(), spread.to_numpy()


def ours(ranges, inputs, outputs, train):
    values, spread = targets_of(outputs, train)
    outputs, new = outputs.set_axis(range(len(values)), axis=1).add_prefix("y"), inputs[~train]
    targets = {y: hm.Target(z, sd=s / 10) for y, z, s in zip(outputs, values, spread, strict=True)}
    wave = hm.Wave(ranges, targets, inputs.join(outputs)[train])
    mean = np.tile(outputs[train].mean(), (len(new), 1))
    sd = np.full_like(mean, np.nan)
    for name, emulator in wave.emulators.items():
        k = outputs.columns.get_loc(name)
        mean[:, k], variance = emulator.predict(new)
        sd[:, k] = np.sqrt(variance + emulator.ensemble_variance(new))
    kept = wave.nroy.implausibility(new, by_output=True).to_numpy() <= 3
    return mean, sd, kept, np.broadcast_to(wave.validation["coverage"], mean.shape)


def plain(ranges, inputs, outputs, train):
    values, spread = targets_of(outputs, train)
    unit = ((inputs - inputs.min()) / (inputs.max() - inputs.min())).to_numpy()
    smooth = ConstantKernel(1, (1e-2, 1e4)) * Matern(np.full(len(ranges), 2.0), (0.03, 300), nu=2.5)
    process = GaussianProcessRegressor(smooth + WhiteKernel(1e-2, (1e-8, 1)), normalize_y=True)
    each = [
        process.fit(unit[train], outputs[y][train]).predict(unit[~train], return_std=True)
        for y in outputs
    ]
    mean, sd = np.transpose(each, (1, 2, 0))
    return mean, sd, np.abs(mean - values) <= 3 * np.hypot(sd, spread / 10), np.nan * mean


def measure(source, tool, shift, name):
    ranges, inputs, outputs, splits = source(name, shift)
    if tool is plain and len(ranges) > 60:  # its search takes too long
        return {}
    parts, began = [], time.process_time()
    for train in splits:
        (values, spread), true = targets_of(outputs, train), outputs[~train].to_numpy()
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            found = tool(ranges, inputs, outputs, train)
        parts.append([true, np.abs(true - values) / spread - 0.3, *found])
    true, beyond, mean, sd, kept, stated = np.concatenate(parts, axis=1)
    return {
        "good": (beyond <= 0).sum(),
        "kept": kept[beyond <= 0].mean(),
        "rejected": 1 - kept[beyond > 0.5].mean(),
        "error": (np.sqrt(((mean - true) ** 2).mean(axis=0)) / outputs.std()).max(),
        "covered": pd.Series((np.abs(mean - true) <= 1.96 * sd)[np.isfinite(sd)]).mean(),
        "stated": pd.Series(stated.ravel()).mean(),
        "CPU s": time.process_time() - began,
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*")
    parser.add_argument("--invented", type=int, metavar="SEEDS")
    parser.add_argument("--shift", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args()
    if not args.invented and "HISTMATCH_DATA" not in os.environ:
        parser.error("set HISTMATCH_DATA, or ask for --invented ensembles")
    source, names = (invented, range(args.invented)) if args.invented else (real, args.names)
    names = names or sorted(os.listdir(Path(os.environ["HISTMATCH_DATA"], "ensembles")))
    with ProcessPoolExecutor(2) as pool:
        for tool in (ours,) if args.no_peer else (ours, plain):
            table = pd.DataFrame(pool.map(partial(measure, source, tool, args.shift), names), names)
            pooled = (table["kept"] * table["good"]).sum() / table["good"].sum()
            print(
                "histmatch" if tool is ours else "scikit-learn",
                table.round(3).to_string(),
                sep="\n",
            )
            print(f"kept {pooled:.4f} pooled, rejected {table['rejected'].mean():.3f} on average\n")


if __name__ == "__main__":
    main()
