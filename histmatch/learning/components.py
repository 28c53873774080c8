"""Fitting several outputs at once: by principal components, or by one joint emulator."""

from dataclasses import replace

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.emulators._plugin import Plugin
from histmatch.emulators._process.gaussian_process import is_builtin
from histmatch.emulators._process.preparation import MOST_SEARCHED
from histmatch.learning.calibration import calibrate_together
from histmatch.learning.cross_validation import CalibratedCrossValidation, Latent
from histmatch.learning.jumps import stiff
from histmatch.learning.noise import fit_noise
from histmatch.learning.pilot_fits import pilot, without_outliers
from histmatch.learning.scales import candidates
from histmatch.learning.selection import FOLDS
from histmatch.learning.single import fit_single
from histmatch.learning.training import Policy, TrainingData
from histmatch.models.components import Components, Joint
from histmatch.models.protocol import Branch
from histmatch.models.transforms import Transform
from histmatch.models.validation_errors import standardised

_MOST_COMPONENTS = 20
_TRUNCATION = 0.001  # the share of an output's tolerated variance that dropped components may take


def fit_components(
    policy: Policy, training_data: list[TrainingData], tolerances: Floats, before: Components | None
) -> tuple[Components, CalibratedCrossValidation]:
    """Keep as many components as the outputs' `tolerances` (as sd) can notice."""
    template = policy.template
    first = training_data[0]
    outliers = np.zeros(len(first), dtype=bool)
    # A stochastic series may well begin with an element that is the same in every run.
    exact = all(each.noise is None for each in training_data)
    if is_builtin(template) and not policy.textbook and exact:
        # An outlier would bend every component, and shows in the first.
        transform, axes = _basis(policy, training_data, tolerances)
        leading = _score(training_data, transform, axes[0, 0])
        clean = without_outliers(template, pilot(template, leading, "identity"), "identity")
        outliers = ~np.isin(first.ids, clean.left_out.training_data.ids)
    model, tested = _fit(
        policy, [each.rows(~outliers) for each in training_data], tolerances, before
    )
    return model, tested.with_outliers(model, first.inputs, outliers)


def _basis(
    policy: Policy, training_data: list[TrainingData], tolerances: Floats
) -> tuple[Transform, Floats]:
    """Take the scale on which one stiff process predicts the elements best, each run left out."""
    focus = min(e.focus[0] for e in training_data), max(e.focus[1] for e in training_data)
    noisy = any(e.noise is not None for e in training_data)
    outputs = _outputs(training_data)
    choice = "identity" if noisy and policy.transform == "auto" else policy.transform
    if choice == "auto" and policy.sums_logs and outputs.min() > 0:
        choice = "log"  # on any other, what the components drop grows in the score as values shrink
    transform, *others = candidates(choice, outputs.ravel(), focus).values()
    if others:
        rows = np.sort(np.argsort(-training_data[0].weights, kind="stable")[:MOST_SEARCHED])
        precision = stiff(training_data[0].inputs[rows], outputs[rows, 0]).precision()
        share = 1 / np.maximum(np.diag(precision), 1e-12)[:, None]
        weights = training_data[0].weights[rows]

        def merit(scale: Transform) -> float:
            values = scale.forward(outputs[rows])
            slopes = scale.slope(outputs[rows])
            # Errors far below the tolerance count alike, or an exact zero would decide.
            least = (0.01 * tolerances * slopes) ** 2
            squares = (share * (precision @ (values - np.median(values, axis=0)))) ** 2
            variance = share * np.median(squares / share, axis=0) * 2 + least
            logs = np.log(slopes) - np.log(variance) / 2 - 2.5 * np.log1p(squares / variance / 4)
            return float(weights @ logs.sum(axis=1))

        transform = max([transform, *others], key=merit)
    axes, count = _decompose(training_data, transform, tolerances)
    return transform, axes[:, :count]


def _outputs(training_data: list[TrainingData]) -> Floats:
    return np.column_stack([e.outputs for e in training_data])


def _score(
    training_data: list[TrainingData], transform: Transform, direction: Floats
) -> TrainingData:
    """Return one component's training data. Its unit is the outputs' tolerance."""
    values = transform.forward(_outputs(training_data))
    first = training_data[0]
    centre = np.average(values, axis=0, weights=first.near_shares)
    aim = float((transform.forward(_usual(training_data)) - centre) @ direction)
    return replace(
        first,
        outputs=(values - centre) @ direction,
        focus=(aim - 3, aim + 3),
        noise=None,
    )


def _usual(training_data: list[TrainingData]) -> Floats:
    return np.array(
        [np.clip(np.average(e.outputs, weights=e.weights), *e.focus) for e in training_data]
    )


def _fit(
    policy: Policy, training_data: list[TrainingData], tolerances: Floats, before: Components | None
) -> tuple[Components, CalibratedCrossValidation]:
    transform, (projection, loadings) = _basis(policy, training_data, tolerances)
    first = training_data[0]
    values = transform.forward(_outputs(training_data))
    weights = first.near_shares
    centre = weights @ values
    noise = _noise(training_data, transform)
    scores = [_score(training_data, transform, direction) for direction in projection]
    dropped = weights @ noise
    if dropped.any():
        scores = _with_noise(scores)
        projection = projection[: len(scores)]
        loadings = loadings[: len(scores)]
        kept = np.array([weights @ score.noise for score in scores if score.noise is not None])
        dropped -= kept @ loadings**2
    behind = _left_behind(training_data, transform, tolerances, len(scores))
    # What is left behind of the noise is the ensemble's variance, which is counted elsewhere.
    truncation = np.maximum(weights @ behind**2 - np.maximum(dropped, 0), 0)
    earlier = before.scores if before and before.transform.name == transform.name else ()
    memories = [*(score.memory for score in earlier), *[None] * len(scores)]
    plain = replace(policy, transform="identity", outputs=1)
    fits = [
        fit_single(plain, *pair, set_aside_outliers=False)
        for pair in zip(scores, memories, strict=False)
    ]
    model = Components(tuple(fit[0] for fit in fits), transform, centre, loadings, truncation)
    parts = [
        (
            own.prediction.mean[:, 0],
            own.prediction.variance[:, 0] - (0 if score.noise is None else score.noise),
        )
        for (_, own), score in zip(fits, scores, strict=True)
    ]
    mean, variance = model.combine(parts)
    mean += (values - centre) - (values - centre) @ projection.T @ loadings - behind
    # The components give the errors' shape over the inputs, and the outputs' own give their size.
    factors, tested = _calibrate(policy, training_data, Branch(mean, variance + noise, transform))
    # Only our own exact components have been widened so far that there may be room to spare.
    if dropped.any() or policy.textbook or not model.native:
        factors = np.maximum(factors, 1)
        tested = np.maximum(tested, 1)
    prediction = Branch(mean, tested * variance + noise, transform)
    actual = np.column_stack([score.outputs for score in scores])
    guesses, doubts = np.transpose(parts, (1, 2, 0))
    errors = standardised(actual, guesses, np.maximum(doubts, 0))
    latent = Latent(
        first.ids, actual, errors, standardised(values, mean, prediction.variance), behind
    )
    return replace(model, inflation=factors), CalibratedCrossValidation(
        prediction, factors * variance + noise, latent=latent
    )


def _left_behind(
    training_data: list[TrainingData], transform: Transform, tolerances: Floats, count: int
) -> Floats:
    """Return what `count` components miss of each run, when they are found without its fold."""
    values = transform.forward(_outputs(training_data))
    weights = training_data[0].near_shares
    folds = np.arange(len(values)) % FOLDS
    behind = np.empty_like(values)
    for out in (folds == fold for fold in np.unique(folds)):
        axes = _decompose([each.rows(~out) for each in training_data], transform, tolerances)[0]
        centred = values[out] - np.average(values[~out], axis=0, weights=weights[~out])
        behind[out] = centred - centred @ axes[0, :count].T @ axes[1, :count]
    return behind


def fit_joint(
    policy: Policy, training_data: list[TrainingData]
) -> tuple[Joint, CalibratedCrossValidation]:
    """Fit one emulator of all the outputs."""
    if policy.transform not in ("auto", "identity"):
        raise InputError("an emulator of correlated outputs takes no transforms; drop them.")
    plugin = Plugin(policy.template, training_data[0].inputs, _outputs(training_data))
    mean, variance = plugin.leave_one_out()
    if policy.textbook:
        return Joint(plugin), CalibratedCrossValidation(Branch(mean, variance))
    factors, tested = (
        np.maximum(x, 1) for x in _calibrate(policy, training_data, Branch(mean, variance))
    )
    return Joint(plugin, factors), CalibratedCrossValidation(
        Branch(mean, tested * variance), factors * variance
    )


def _calibrate(
    policy: Policy, training_data: list[TrainingData], prediction: Branch
) -> tuple[Floats, Floats]:
    errors = standardised(
        prediction.transform.forward(_outputs(training_data)), prediction.mean, prediction.variance
    )
    folds = np.arange(len(errors)) % FOLDS
    others = policy.outputs - len(training_data)
    return calibrate_together(
        errors, training_data[0].near_shares, folds, policy.sigmas, others + 1
    )


def _with_noise(scores: list[TrainingData]) -> list[TrainingData]:
    """Return the leading components with their noise, up to the first that is mostly noise.

    A series' noise is correlated in time, so it is measured on the scores and not summed up.
    """
    kept: list[TrainingData] = []
    for score in scores:
        ones = np.ones(len(score))
        noise = fit_noise(score.inputs, score.outputs, 0 * ones, ones).noise(score.inputs)
        if kept and noise.mean() > 0.7 * score.outputs.var():
            break
        kept.append(replace(score, noise=noise))
    return kept


def _noise(training_data: list[TrainingData], transform: Transform) -> Floats:
    return np.column_stack(
        [
            (0.0 if e.noise is None else e.noise) * transform.slope(e.outputs) ** 2
            for e in training_data
        ]
    )


def _decompose(
    training_data: list[TrainingData], transform: Transform, tolerances: Floats
) -> tuple[Floats, int]:
    """Return projections and loadings, and how many are needed."""
    weights = training_data[0].near_shares
    values = transform.forward(_outputs(training_data))
    scale = tolerances * transform.slope(_usual(training_data))
    centred = (values - weights @ values) / scale * np.sqrt(weights)[:, None]
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    # Row k holds each output's variance, in tolerances, beyond the first k components.
    beyond = np.cumsum(((sizes[:, None] * directions) ** 2)[::-1], axis=0)[::-1]
    most = min(_MOST_COMPONENTS, max(len(values) // 2, 1))
    count = int(np.clip((beyond.max(axis=1) > _TRUNCATION).sum(), 1, most))
    directions = directions[:_MOST_COMPONENTS]
    axes = np.stack([directions / scale, directions * scale])
    return axes, count
