"""Recall and precision on spotpy's HYMOD, with the catchment record that comes with spotpy.

    python benchmarks/hymod.py [--seeds 5] [--runs 150]

The model is matched to the observed flows by four signatures, and by the Nash–Sutcliffe efficiency.
The truth comes from running the model itself on 2¹⁸ points of the prior.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from types import FunctionType

import numba
import numpy as np
import pandas as pd
from spotpy.examples.hymod_python import hymod
from spotpy.examples.spot_setup_hymod_python import spot_setup
from threadpoolctl import threadpool_limits

import histmatch as hm

SPACE = hm.Space(
    {
        "cmax": (1, 500),
        "bexp": (0.1, 2),
        "alpha": (0.1, 0.99),
        "Ks": (0.001, 0.1),
        "Kq": (0.1, 0.99),
    }
)
RECORD = spot_setup()
OBSERVED = np.array(RECORD.evaluation())


@cache
def model():
    """Return spotpy's own model, compiled so that brute force is affordable."""
    names = {}
    for name in ("power", "linres", "excess", "hymod"):
        names[name] = numba.njit(FunctionType(getattr(hymod, name).__code__, names, name))
    # Its three quick tanks start as whole numbers, which numba would keep them as.
    code = hymod.hymod.__code__
    floats = tuple((0.0,) * 3 if c == (0, 0, 0) else c for c in code.co_consts)
    compiled = numba.njit(FunctionType(code.replace(co_consts=floats), names))
    rain, evaporation = np.array(RECORD.Precip), np.array(RECORD.PET)

    def flows(*inputs):
        return RECORD.Factor * np.array(compiled(rain, evaporation, *inputs))[366:]

    point = (400.0, 0.2, 0.8, 0.04, 0.55)
    np.testing.assert_allclose(flows(*point), RECORD.simulation(point), rtol=1e-9)
    return flows


def describe(flows):
    low, high = np.partition(flows, (146, 1388))[[146, 1388]]  # the 10% and 95% points
    return {
        "mean": flows.mean(),
        "low": low,
        "high": high,
        "flashiness": np.abs(np.diff(flows)).sum() / flows.sum(),
        "efficiency": 1 - ((flows - OBSERVED) ** 2).mean() / OBSERVED.var(),
    }


def simulate(cmax, bexp, alpha, Ks, Kq):
    return describe(model()(cmax, bexp, alpha, Ks, Kq))


SEEN = describe(OBSERVED)
SHARES = {"mean": 0.05, "low": 0.25, "high": 0.05, "flashiness": 0.1}
TARGETS = {
    "signatures": {name: hm.Target(SEEN[name], sd=s * SEEN[name]) for name, s in SHARES.items()},
    "skill score": {"efficiency": hm.Target.above(0.6)},
}


def outputs_of(points):
    return pd.DataFrame([simulate(*row) for row in points.to_numpy().tolist()], points.index)


def meets(outputs, targets):
    each = [outputs[k].between(t.low - 3 * t.sd, t.high + 3 * t.sd) for k, t in targets.items()]
    return np.all(each, axis=0)


def trial(targets, truth, runs, seed):
    model()
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        study = hm.Study(SPACE, targets, seed=seed)
        summary = study.run(simulate, runs, progress=False)
    return {
        "recall": study.nroy.contains(truth).mean(),
        "expected recall": getattr(summary, "recall", np.nan),
        "precision": meets(outputs_of(study.nroy.points), targets).mean(),
        "expected precision": summary.precision,
        "runs": summary.runs,
        "CPU s": time.process_time() - began,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--runs", type=int, default=150)
    args = parser.parse_args()
    points = SPACE.design(2**18, method="sobol", seed=0)
    with ProcessPoolExecutor(2) as pool:
        outputs = pd.concat(pool.map(outputs_of, (points[: 2**17], points[2**17 :])))
        for name, targets in TARGETS.items():
            truth = points[meets(outputs, targets)]
            jobs = [pool.submit(trial, targets, truth, args.runs, s) for s in range(args.seeds)]
            table = pd.DataFrame([job.result() for job in jobs])
            table.loc["median"] = table.median()
            print(f"\nBy {name}: {len(truth)} true points, volume {len(truth) / len(points):.2g}")
            print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
