"""Models of several outputs at once: by principal components, or by one joint emulator."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.emulators.calibration import fit_expert
from histmatch.emulators.expert import Examples, Expert, Policy, restore_expert
from histmatch.emulators.noise import Noise
from histmatch.emulators.process.kriging import FitError
from histmatch.emulators.transforms import Transform, candidates

_MOST_COMPONENTS = 20
_TRUNCATION = 0.003  # the share of an output's tolerated variance that dropped components may take


@dataclass(frozen=True, eq=False)
class Components:
    """Related outputs as `centre` + Σ scoreₖ `loadings`ₖ on a transformed scale.

    `truncation` is each output's variance in the components left out, and `inflation` corrects
    each output's variance by its own left-out errors.
    """

    examples: list[Examples]
    transform: Transform
    centre: Floats
    projection: Floats
    loadings: Floats
    truncation: Floats
    experts: list[Expert]
    inflation: Floats

    @classmethod
    def fit(
        cls, policy: Policy, examples: list[Examples], tolerances: Floats, before: Any
    ) -> "Components":
        """Keep as many components as the outputs' `tolerances` (as sd) can notice."""
        values = np.column_stack([e.outputs for e in examples])
        focus = min(e.focus[0] for e in examples), max(e.focus[1] for e in examples)
        noisy = any(e.noise is not None for e in examples)
        choice = "identity" if noisy and policy.transform == "auto" else policy.transform
        options = candidates(choice, values.ravel(), focus)
        # Components are linear, so the best scale is the one on which fewest of them suffice.
        bases = [_decompose(examples, transform, tolerances) for transform in options]
        best = min(range(len(options)), key=lambda i: bases[i][2])
        transform, (axes, count, _) = options[best], bases[best]
        noises: list[Any] = [None] * count
        if noisy:
            noises = _score_noises(examples[0], transform.forward(values) @ axes[0].T)
        same = before is not None and before["transform"]["name"] == transform.name
        recipes = [*(before["experts"] if same else []), *[None] * count][: len(noises)]
        axes = axes[:, : len(noises)]
        return cls._build(policy, examples, transform, axes, recipes, noises, fit_expert)

    @classmethod
    def restore(cls, policy: Policy, examples: list[Examples], recipe: Any) -> "Components":
        """Rebuild on the examples that it was fitted to."""
        transform, axes = Transform(**recipe["transform"]), np.array(recipe["axes"])
        noises = [noise and np.array(noise) for noise in recipe["noises"]]
        return cls._build(
            policy, examples, transform, axes, recipe["experts"], noises, restore_expert
        )

    @classmethod
    def _build(
        cls,
        policy: Policy,
        examples: list[Examples],
        transform: Transform,
        axes: Floats,
        recipes: list[Any],
        noises: list[Any],
        make: Any,
    ) -> "Components":
        first = examples[0]
        values = transform.forward(np.column_stack([e.outputs for e in examples]))
        weights = first.weights / first.weights.sum()
        centre = weights @ values
        projection, loadings = axes
        scores = (values - centre) @ projection.T
        truncation = weights @ (values - centre - scores @ loadings) ** 2
        noise = _noise(examples, transform)
        # What is left behind of the noise is the ensemble's variance, which is counted elsewhere.
        dropped = weights @ noise
        if dropped.any():
            dropped -= np.array([weights @ part for part in noises]) @ loadings**2
        truncation = np.maximum(truncation - np.maximum(dropped, 0), 0)
        # The components were fitted to these same runs, so new runs will leave more behind.
        truncation *= 2 * len(values) / max(len(values) - len(loadings) - 1, 1)
        plain, everywhere = replace(policy, transform="identity"), (-np.inf, np.inf)
        experts = [
            make(plain, replace(first, outputs=score, focus=everywhere, noise=known), recipe)
            for score, known, recipe in zip(scores.T, noises, recipes, strict=True)
        ]
        model = cls(
            examples,
            transform,
            centre,
            projection,
            loadings,
            truncation,
            experts,
            np.ones(len(centre)),
        )
        mean, variance = model.left_out()
        ratio = weights @ np.minimum((values - mean) ** 2 / (variance + 1e-300), 100)
        return replace(model, inflation=np.maximum(ratio, 1))

    def _combine(self, parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        means, variances = (np.column_stack(part) for part in zip(*parts, strict=True))
        variance = np.einsum("ik,kj->ij", variances, self.loadings**2) + self.truncation
        return self.centre + np.einsum("ik,kj->ij", means, self.loadings), variance * self.inflation

    def raw(self, points: Floats) -> tuple[Floats, Floats]:
        """Return means and variances on the transformed scale, a column for each output."""
        return self._combine([expert.raw(points) for expert in self.experts])

    def left_out(self) -> tuple[Floats, Floats]:
        """Like `raw`, for each run as predicted from the others."""
        parts = [
            (
                e.left_out[0],
                e.inflation
                * (e.left_out[1] - (0 if e.examples.noise is None else e.examples.noise)),
            )
            for e in self.experts
        ]
        mean, variance = self._combine(parts)
        return mean, np.maximum(variance, 0) + _noise(self.examples, self.transform)

    def correlation(self, points: Floats) -> Floats:
        """Return the correlation matrix of the outputs' errors at each point."""
        variances = np.column_stack([expert.raw(points)[1] for expert in self.experts])
        shared = (self.loadings.T * variances[:, None, :]) @ self.loadings
        return _normalised(shared + np.diag(self.truncation))

    def recipe(self) -> dict[str, Any]:
        """Return plain data from which `restore` rebuilds this model."""
        return {
            "transform": vars(self.transform),
            "axes": [self.projection.tolist(), self.loadings.tolist()],
            "experts": [expert.recipe() for expert in self.experts],
            "noises": [
                None if e.examples.noise is None else e.examples.noise.tolist()
                for e in self.experts
            ],
        }


def _score_noises(examples: Examples, scores: Floats) -> list[Floats]:
    """Return each run's noise in the leading components, up to the first that is mostly noise.

    A series' noise is correlated in time, so it is measured on the scores and not summed up.
    """
    inputs, n = examples.inputs, len(scores)
    noises: list[Floats] = []
    for score in scores.T:
        noise = Noise.fit(inputs, score, np.zeros(n), np.ones(n))(inputs)
        if noises and noise.mean() > 0.7 * score.var():
            break
        noises.append(noise)
    return noises


def _noise(examples: list[Examples], transform: Transform) -> Floats:
    return np.column_stack(
        [(0.0 if e.noise is None else e.noise) * transform.slope(e.outputs) ** 2 for e in examples]
    )


def _decompose(
    examples: list[Examples], transform: Transform, tolerances: Floats
) -> tuple[Floats, int, float]:
    """Return the projection and loadings, their number, and a cost to compare scales by."""
    weights = examples[0].weights / examples[0].weights.sum()
    outputs = np.column_stack([e.outputs for e in examples])
    values = transform.forward(outputs)
    usual = np.array([np.clip(weights @ e.outputs, *e.focus) for e in examples])
    scale = tolerances * transform.slope(usual)
    centred = (values - weights @ values) / scale * np.sqrt(weights)[:, None]
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    # Row k holds each output's variance, in tolerances, beyond the first k components.
    beyond = np.cumsum(((sizes[:, None] * directions) ** 2)[::-1], axis=0)[::-1]
    most = min(_MOST_COMPONENTS, max(len(values) // 2, 1))
    count = int(np.clip((beyond.max(axis=1) > _TRUNCATION).sum(), 1, most))
    axes = np.stack([directions[:count] / scale, directions[:count] * scale])
    return axes, count, float(np.log1p(sizes**2 / len(examples) / _TRUNCATION).sum())


def _normalised(covariances: Floats) -> Floats:
    sd = np.sqrt(np.einsum("ijj->ij", covariances)) + 1e-150
    return np.asarray(covariances / sd[:, :, None] / sd[:, None, :])


@dataclass(frozen=True, eq=False)
class Joint:
    """One emulator of all outputs: it has ``correlated = True`` and ``output_covariance(X)``."""

    examples: list[Examples]
    emulator: Any
    held_out: tuple[Floats, Floats]
    inflation: Floats
    transform: Transform = Transform()  # noqa: RUF009

    @classmethod
    def fit(cls, policy: Policy, examples: list[Examples]) -> "Joint":
        """Fit, and calibrate by leave-one-out or, failing that, by three folds."""
        if policy.transform not in ("auto", "identity"):
            raise InputError("an emulator of correlated outputs takes no transforms; drop them.")
        inputs, weights = examples[0].inputs, examples[0].weights
        values = np.column_stack([e.outputs for e in examples])

        def fitted(rows: Any) -> Any:
            emulator = copy.deepcopy(policy.template)
            emulator.fit(inputs[rows], values[rows])
            return emulator

        emulator = fitted(slice(None))
        if hasattr(emulator, "leave_one_out"):
            mean, variance = emulator.leave_one_out()
        else:
            mean, variance = np.empty_like(values), np.empty_like(values)
            for fold in range(3):
                out = np.arange(len(values)) % 3 == fold
                mean[out], variance[out] = fitted(~out).predict(inputs[out])
        ratio = (
            weights @ np.minimum((values - mean) ** 2 / (variance + 1e-300), 100) / weights.sum()
        )
        inflation = np.maximum(ratio, 1) if policy.calibrate else np.ones(len(examples))
        return cls(examples, emulator, (mean, variance), inflation)

    def raw(self, points: Floats) -> tuple[Floats, Floats]:
        """Return means and variances, a column for each output."""
        mean, variance = self.emulator.predict(points)
        if not (np.isfinite(mean).all() and np.isfinite(variance).all()):
            raise FitError(f"{type(self.emulator).__name__}.predict returned NaN or infinity.")
        return mean, np.maximum(variance, 0) * self.inflation

    def left_out(self) -> tuple[Floats, Floats]:
        """Like `raw`, for each run as predicted from the others."""
        return self.held_out[0], self.held_out[1] * self.inflation

    def correlation(self, points: Floats) -> Floats:
        """Return the correlation matrix of the outputs' errors at each point."""
        return _normalised(self.emulator.output_covariance(points))

    def recipe(self) -> dict[str, Any]:
        """Return nothing: a joint emulator is rebuilt by fitting it again."""
        return {}
