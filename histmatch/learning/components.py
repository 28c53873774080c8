"""Fitting several outputs at once: by principal components, or by one joint emulator."""

from dataclasses import replace

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.emulators.plugin import Plugin
from histmatch.learning.calibration import calibrated, mean_square
from histmatch.learning.fits import Examples, Policy
from histmatch.learning.noise import fit_noise
from histmatch.learning.scales import candidates
from histmatch.learning.selection import select
from histmatch.models.components import Components, Joint
from histmatch.models.protocol import Branch
from histmatch.models.transforms import Transform

_MOST_COMPONENTS = 20
_TRUNCATION = 0.003  # the share of an output's tolerated variance that dropped components may take


def fit_components(
    policy: Policy, examples: list[Examples], tolerances: Floats, before: Components | None
) -> tuple[Components, Branch]:
    """Return as many components as `tolerances` (as sd) can notice, and the left-out runs."""
    first, outputs = examples[0], np.column_stack([e.outputs for e in examples])
    focus = min(e.focus[0] for e in examples), max(e.focus[1] for e in examples)
    noisy = any(e.noise is not None for e in examples)
    choice = "identity" if noisy and policy.transform == "auto" else policy.transform
    options = candidates(choice, outputs.ravel(), focus)
    # Components are linear, so the best scale is the one on which fewest of them suffice.
    bases = [_decompose(examples, transform, tolerances) for transform in options]
    best = min(range(len(options)), key=lambda i: bases[i][2])
    transform, (axes, count, _) = options[best], bases[best]
    values, weights = transform.forward(outputs), first.weights / first.weights.sum()
    noises = _score_noises(first, values @ axes[0].T) if noisy else []
    projection, loadings = axes[:, : len(noises) or count]
    centre = weights @ values
    scores = (values - centre) @ projection.T
    truncation = weights @ (values - centre - scores @ loadings) ** 2
    # What is left behind of the noise is the ensemble's variance, which is counted elsewhere.
    noise = _noise(examples, transform)
    if (dropped := weights @ noise).any():
        dropped -= np.array([weights @ part for part in noises]) @ loadings**2
    truncation = np.maximum(truncation - np.maximum(dropped, 0), 0)
    # The components were fitted to these same runs, so new runs will leave more behind.
    truncation *= 2 * len(values) / max(len(values) - len(loadings) - 1, 1)
    earlier = before.scores if before and before.transform.name == transform.name else ()
    plain, models, parts = replace(policy, transform="identity"), [], []
    for k, score in enumerate(scores.T):
        start = earlier[k].start if k < len(earlier) else None
        own = replace(
            first, outputs=score, focus=(-np.inf, np.inf), noise=noises[k] if noisy else None
        )
        fit = calibrated(plain, select(plain, own, start), start)
        mean, variance = fit.left_out
        models.append(fit.model)
        parts.append(
            (mean, fit.model.calibration.factor * (variance - (noises[k] if noisy else 0)))
        )
    model = Components(tuple(models), transform, centre, loadings, truncation)
    mean, variance = model.combine(parts)
    variance = np.maximum(variance, 0)
    inflation = _inflation(values - mean, variance + noise, weights)
    return replace(model, inflation=inflation), Branch(
        mean, inflation * variance + noise, transform
    )


def fit_joint(policy: Policy, examples: list[Examples]) -> tuple[Joint, Branch]:
    """Return one emulator of all the outputs, and the left-out runs."""
    if policy.transform not in ("auto", "identity"):
        raise InputError("an emulator of correlated outputs takes no transforms; drop them.")
    values = np.column_stack([e.outputs for e in examples])
    plugin = Plugin(policy.template, examples[0].inputs, values)
    mean, variance = plugin.leave_one_out()
    inflation = 1.0 if policy.textbook else _inflation(values - mean, variance, examples[0].weights)
    return Joint(plugin, inflation), Branch(mean, variance * inflation)


def _inflation(misses: Floats, variance: Floats, weights: Floats) -> Floats:
    return np.asarray(np.maximum(mean_square(misses / np.sqrt(variance + 1e-300), weights, 100), 1))


def _score_noises(examples: Examples, scores: Floats) -> list[Floats]:
    """Return each run's noise in the leading components, up to the first that is mostly noise.

    A series' noise is correlated in time, so it is measured on the scores and not summed up.
    """
    inputs, n = examples.inputs, len(scores)
    noises: list[Floats] = []
    for score in scores.T:
        noise = fit_noise(inputs, score, np.zeros(n), np.ones(n))(inputs)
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
