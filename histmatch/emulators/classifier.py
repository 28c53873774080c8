"""A Gaussian process classifier that knows how little it knows.

scikit-learn's classifiers either give no doubt about where a boundary lies, or (its Laplace
approximation) stay unsure far from it. Expectation propagation suits labels without noise. It
replaces each label by a noisy observation of a latent process, so `Kriging` does the algebra.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from histmatch._types import Bools, Floats
from histmatch.emulators.process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators.process.likelihood import Search

_NO_TREND = np.empty(0, dtype=np.intp)
_SEARCH = Search(caution=0.1, iterations=8)


@dataclass(frozen=True, eq=False)
class Classifier:
    """Probit classification. `evidence` is the log probability of each label given the others."""

    model: Kriging
    evidence: Floats

    @classmethod
    def fit(cls, inputs: Floats, labels: Bools, *, sharp: bool = False) -> "Classifier":
        """Learn from labels. Unless the boundary is known to be `sharp`, they may be random."""
        dim = inputs.shape[1]
        signs = np.where(labels, 1.0, -1.0)
        fits = []
        for variance in (1e6,) if sharp else (1e6, 1.0):
            hyper = Hyperparameters(np.full(dim, 1.5 * dim**0.5), np.zeros(dim), 1 / variance)
            start = np.full(len(signs), variance / 10)
            fit = _propagate(
                Data(inputs, signs * start**0.5, "matern52", _NO_TREND, start), hyper, signs, 20
            )
            for _ in range(3):
                hyper = _SEARCH.descend(fit.model.data, fit.model.hyper)[1].hyper
                fit = _propagate(fit.model.data, hyper, signs, 8)
            fits.append(fit)
        return max(fits, key=lambda fit: fit.evidence.sum())

    def margin(self, points: Floats) -> Floats:
        """Return z such that Φ(z) is the probability that the label is true."""
        mean, variance = self.model.predict(points)
        return mean / np.sqrt(variance + 1)

    def recipe(self) -> dict[str, Any]:
        """Return plain data from which `restore` rebuilds the classifier."""
        data, hyper = self.model.data, self.model.hyper
        assert data.noise is not None
        return {
            "lengths": hyper.lengths.tolist(),
            "nugget": hyper.nugget,
            "means": data.outputs.tolist(),
            "variances": data.noise.tolist(),
            "evidence": self.evidence.tolist(),
        }

    @classmethod
    def restore(cls, inputs: Floats, recipe: dict[str, Any]) -> "Classifier":
        """Rebuild a classifier on the inputs that it was fitted to."""
        means, variances = np.array(recipe["means"]), np.array(recipe["variances"])
        lengths = np.array(recipe["lengths"])
        hyper = Hyperparameters(lengths, np.zeros_like(lengths), recipe["nugget"])
        model = Kriging(Data(inputs, means, "matern52", _NO_TREND, variances), hyper)
        return cls(model, np.array(recipe["evidence"]))


def _propagate(data: Data, hyper: Hyperparameters, signs: Floats, sweeps: int) -> Classifier:
    """Update all the stand-in observations at once, with damping (Minka's moment matching)."""
    for _ in range(sweeps):
        assert data.noise is not None
        mean, total = Kriging(data, hyper).leave_one_out()
        variance = np.maximum(total - data.noise, 1e-9 * total)
        sd = np.sqrt(1 + variance)
        z = signs * mean / sd
        evidence = log_ndtr(z)
        z = np.clip(z, -20, 4.5)  # a label surer than this teaches nothing, and would underflow
        ratio = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        site_variance = sd**2 / (ratio * (z + ratio)) - variance
        site_mean = mean + signs * sd / (z + ratio)
        noise = 2 / (1 / site_variance + 1 / data.noise)
        outputs = noise * (site_mean / site_variance + data.outputs / data.noise) / 2
        data = Data(data.inputs, outputs, data.kernel, data.trend, noise)
    return Classifier(Kriging(data, hyper), evidence)
