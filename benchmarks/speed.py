"""Speed and memory, beside other libraries in the same run and with the same number of threads.

    python benchmarks/speed.py                  every section, in a few minutes
    python benchmarks/speed.py predict fit      some sections

Times are the best of a few repeats, on one thread unless a line says otherwise. The "limit"
is n² + n (3d + 20) operations a point (the triangular product, the distances and the kernel)
at the measured dgemm rate. Leave OMP_NUM_THREADS unset, or there is no second thread to measure.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import cache
from importlib.util import find_spec

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_info, threadpool_limits

import histmatch as hm
from histmatch._threads import thread_count

WING = hm.testbed.wing_weight()
CLOCK = time.perf_counter


def seconds(function, *arguments, repeats=3):
    times = []
    for _ in range(repeats):
        start = CLOCK()
        function(*arguments)
        times.append(CLOCK() - start)
    return min(times)


def wing_runs(n, seed=0):
    unit = np.random.default_rng(seed).random((n, 10))
    return unit, WING.evaluate(WING.space.from_unit(unit)).to_numpy()[:, 0]


def run_study(problem, *sizes, **options):
    study = hm.Study(problem.space, problem.targets, seed=0)
    study.run(problem.simulator, *sizes, progress=False, **options)
    return study


def in_batches(function, points, size):
    for start in range(0, len(points), size):
        function(points[start : start + size])


def scikit_learn(X, y):
    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(10, 2.0), nu=2.5)
    model = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True, optimizer=None).fit(X, y)
    return lambda points: model.predict(points, return_std=True)


def gpytorch(X, y):
    import gpytorch as gp
    import torch

    class Model(gp.models.ExactGP):
        def forward(self, x):
            return gp.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    torch.set_num_threads(1)
    model = Model(torch.tensor(X), torch.tensor(y), gp.likelihoods.GaussianLikelihood())
    model.mean = gp.means.ConstantMean()
    model.kernel = gp.kernels.ScaleKernel(gp.kernels.MaternKernel(2.5, ard_num_dims=10))
    model.double().eval()

    def predict(points):
        # With a Cholesky factor the cached variances are exact, and quicker than the default.
        with torch.no_grad(), gp.settings.fast_pred_var(), gp.settings.max_cholesky_size(10**6):
            answer = model(torch.tensor(points))
            return answer.mean, answer.variance

    return predict


def openturns(X, y):
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    basis = ot.ConstantBasisFactory(10).build()
    fitter = ot.GaussianProcessFitter(X, y[:, None], ot.MaternModel([2.0] * 10, 2.5), basis)
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    mean = regression.getResult().getMetaModel()
    spread = ot.GaussianProcessConditionalCovariance(regression.getResult())
    return lambda points: (mean(points), spread.getConditionalMarginalVariance(points))


@cache
def peer_time(make, n):
    """Seconds a point, at the best of several batch sizes."""
    predict, points = make(*wing_runs(n)), wing_runs(4096, 1)[0]
    predict(points[:8])
    if make is openturns:
        points = points[: 200_000 // n]
    sizes = [size for size in (64, 256, 1024, 4096) if size <= len(points)]
    repeats = 3 if n < 1000 else 1
    return min(seconds(in_batches, predict, points, k, repeats=repeats) for k in sizes) / len(
        points
    )


def two_threads(function, *arguments):
    with threadpool_limits(2):
        if thread_count() < 2 or CLOCK is not time.perf_counter:
            return "not measured"
        pair = seconds(function, *arguments, repeats=5)
    return f"{seconds(function, *arguments, repeats=5) / pair:.2f}×"


def predict():
    square = np.random.default_rng(0).random((1500, 1500))
    rate = 2 * len(square) ** 3 / seconds(np.matmul, square, square, repeats=8)
    kinds = {pool.get("architecture") for pool in threadpool_info() if pool["user_api"] == "blas"}
    print(f"dgemm: {rate / 1e9:.0f} Gflop/s ({', '.join(map(str, kinds))})")
    print("Mean and variance in 10 inputs, µs a point. Goals: 3× scikit-learn and 2× the limit at")
    print("180 runs, 1.5× the limit beyond; two threads 1.6× one.")
    peers = [scikit_learn, *(make for make in (gpytorch, openturns) if find_spec(make.__name__))]
    rows = {}
    for n, size in ((180, 400_000), (600, 60_000), (2000, 6000)):
        model, points = hm.GaussianProcess().fit(*wing_runs(n)), wing_runs(size, 1)[0]
        ours, limit = seconds(model.predict, points, repeats=5) / size, (n**2 + 50 * n) / rate
        batched = seconds(in_batches, model.predict, points, 256) / size
        rows[f"{n} runs"] = {
            "histmatch": f"{1e6 * ours:.3g}",
            "in batches of 256": f"{1e6 * batched:.3g}",
            "at the dgemm rate": f"{1e6 * limit:.3g}",
            **{make.__name__: f"{1e6 * peer_time(make, n):.3g}" for make in peers},
            "time / limit": f"{ours / limit:.2f}",
            "against scikit-learn": f"{peer_time(scikit_learn, n) / ours:.1f}×",
            "two threads": two_threads(model.predict, points),
        }
    print(pd.DataFrame(rows))


def contains():
    region = run_study(WING, 180, 100, 80, variance_ratio=0).nroy
    points = WING.space.sample(10**6, seed=0)
    ours, theirs = seconds(region.contains, points), 1e6 * peer_time(scikit_learn, 180)
    print(
        f"A million points of a 180-run wing study: {ours:.2f} s; scikit-learn predicts them in "
        f"{theirs:.2f} s: {theirs / ours:.1f}× (goal 6×). "
        f"Two threads: {two_threads(region.contains, points)}."
    )


def fit():
    def theirs():
        kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(10), nu=2.5)
        return GaussianProcessRegressor(kernel, normalize_y=True)

    new, truth = wing_runs(5000, 99)
    results = {"histmatch": [], "scikit-learn": []}
    for seed in range(5):
        for found, model in zip(results.values(), (hm.GaussianProcess(), theirs()), strict=True):
            taken = seconds(model.fit, *wing_runs(180, seed), repeats=2)
            mean = np.atleast_2d(model.predict(new))[0]
            found.append((taken, np.sqrt(np.mean((mean - truth) ** 2))))
    medians = {name: np.median(found, axis=0) for name, found in results.items()}
    for name, (taken, error) in medians.items():
        print(f"{name}, 180 wing runs, medians of 5 designs: {taken:.3f} s, RMSE {error:.3f}")
    print(f"{medians['scikit-learn'][0] / medians['histmatch'][0]:.1f}× faster (goal 5×)")


def studies():
    cases = (("wing", WING, (180, 100, 80), 8), ("decay", hm.testbed.decay_chain(), (160,), 5))
    for name, problem, sizes, goal in cases:
        for given, options in ((sizes[:1], {}), (sizes, {"variance_ratio": 0})):
            start = CLOCK()
            study = run_study(problem, *given, **options)
            print(
                f"{name}, {'whole budget' if options else 'defaults'}: {CLOCK() - start:.1f} s for "
                f"{len(study.runs)} runs in {len(study.waves)} waves (goal {goal} s)"
            )


def first_use():
    script = "import histmatch as hm; hm.GaussianProcess().fit([*range(6)], [0, 1, 4, 9, 7, 2])"
    command = [sys.executable, "-c", script + ".predict([1.5])"]
    with tempfile.TemporaryDirectory() as folder:
        for label in ("compiling", "from the cache"):
            start = time.perf_counter()
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True)
            print(f"Start, fit and predict, {label}: {time.perf_counter() - start:.1f} s")


def extra_memory(function, points):
    """Return seconds, and the peak of MB allocated beyond the inputs and the results."""
    tracemalloc.start()
    start = CLOCK()
    result = function(points)
    taken, peak = CLOCK() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    parts = result if isinstance(result, tuple) else [result]
    return taken, (peak - sum(part.nbytes for part in parts)) / 1e6


def memory():
    model = hm.GaussianProcess().fit(*wing_runs(180))
    region = run_study(WING, 180, 100, 80, variance_ratio=0).nroy
    print("Beyond inputs and results (goal: 300 MB for ten million points).")
    for size in (10**6, 10**7):
        unit = np.random.default_rng(0).random((size, 10))
        cases = (model.predict, unit), (region.contains, WING.space.from_unit(unit))
        for function, points in cases:
            taken, extra = extra_memory(function, points)
            print(f"{function.__name__}, {size:,} points: {taken:.1f} s, {extra:.1f} MB")


SECTIONS = {f.__name__: f for f in (predict, contains, fit, studies, first_use, memory)}


def main():
    global CLOCK
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    CLOCK = time.process_time if args.cpu else time.perf_counter
    warnings.simplefilter("ignore")
    hm.GaussianProcess().fit(*wing_runs(20)).predict(np.zeros(10))
    for name in args.sections or SECTIONS:
        print(f"\n## {name}", flush=True)
        with threadpool_limits(1):
            SECTIONS[name]()


if __name__ == "__main__":
    main()
