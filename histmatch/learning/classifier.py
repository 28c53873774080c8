"""A Gaussian process classifier that knows how little it knows.

scikit-learn's classifiers either give no doubt about where a boundary lies, or (its Laplace
approximation) stay unsure far from it. Expectation propagation suits labels without noise. It
replaces each label by a noisy observation of a latent process, so `Kriging` does the algebra.
"""

from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr

from histmatch._types import Bools, Floats
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators._process.likelihood import Search
from histmatch.models.classifier import Classifier

MOST_CLASSIFIED = 700
"""The runs that a classifier can afford, since each of its sweeps costs their cube."""

_NO_TREND = np.empty(0, dtype=np.intp)
_SEARCH = Search(caution=0.1, steps=3)


def fit_classifier(
    inputs: Floats, labels: Bools, sure: float = np.inf, *, sharp: bool = False
) -> tuple[Classifier, Floats]:
    """Learn from labels, which may be random unless the boundary is known to be `sharp`.

    Return the classifier, by which a label is settled at the margin `sure`, and the margin for each
    run's own label given the other runs.
    """
    # Outputs often jump at the same place, and then share one classifier.
    return _fit(np.ascontiguousarray(inputs).tobytes(), labels.tobytes(), sure, sharp)


@lru_cache(maxsize=2)
def _fit(points: bytes, marks: bytes, sure: float, sharp: bool) -> tuple[Classifier, Floats]:
    labels = np.frombuffer(marks, dtype=bool)
    inputs = np.frombuffer(points).reshape(len(labels), -1).copy()
    dim = inputs.shape[1]
    signs = np.where(labels, 1.0, -1.0)
    fits = []
    for variance in (1e6,) if sharp else (1e6, 1.0):
        hyper = Hyperparameters(np.full(dim, 1.5 * dim**0.5), np.zeros(dim), 1 / variance)
        start = np.full(len(signs), variance / 10)
        data = Data(inputs, signs * start**0.5, "matern52", _NO_TREND, start)
        data, margins = _propagate(data, hyper, signs, 20)
        for _ in range(3):
            hyper = _SEARCH.descend(data, hyper).hyper
            data, margins = _propagate(data, hyper, signs, 8)
        fits.append((Classifier(Process(data, hyper), sure), margins))
    return max(fits, key=lambda fit: log_ndtr(fit[1]).sum())


def _propagate(
    data: Data, hyper: Hyperparameters, signs: Floats, sweeps: int
) -> tuple[Data, Floats]:
    """Update all the stand-in observations at once, with damping (Minka's moment matching)."""
    for _ in range(sweeps):
        assert data.noise is not None
        mean, total = Kriging(data, hyper).leave_one_out()
        variance = np.maximum(total - data.noise, 1e-9 * total)
        sd = np.sqrt(1 + variance)
        margins = signs * mean / sd
        # A label surer than this teaches nothing, and would underflow.
        z = np.clip(margins, -20, 4.5)
        ratio = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        site_variance = sd**2 / (ratio * (z + ratio)) - variance
        site_mean = mean + signs * sd / (z + ratio)
        noise = 2 / (1 / site_variance + 1 / data.noise)
        outputs = noise * (site_mean / site_variance + data.outputs / data.noise) / 2
        data = Data(data.inputs, outputs, data.kernel, data.trend, noise)
    return data, margins
