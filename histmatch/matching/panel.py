"""Fitting all of a wave's models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from histmatch._errors import InputError
from histmatch._threads import spread
from histmatch._types import Bools, Floats, Ints
from histmatch.emulators.calibration import calibrated
from histmatch.emulators.classifier import Classifier
from histmatch.emulators.expert import Examples, Expert, is_builtin
from histmatch.emulators.noise import Noise
from histmatch.emulators.process.kriging import FitError
from histmatch.emulators.process.likelihood import SHARED_FROM
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.emulators.regimes import Regimes, restore_model, split
from histmatch.emulators.selection import select
from histmatch.emulators.several import Components, Joint
from histmatch.matching.blocks import Block, Model
from histmatch.matching.training import Training

NEARLY_FLAT = "it has varied in too few runs to show how"
_MOST_SEPARATE = 12  # a longer array is emulated through its principal components
_LEAST_CRASHES = 3
_MOST_CLASSIFIED = 300  # of each kind, successes and failures


@dataclass(frozen=True, eq=False)
class Panel:
    """A wave's models, where the simulator crashes, and why any output has no model."""

    training: Training
    blocks: tuple[Block, ...]
    crashes: Classifier | None
    left_out: dict[str, str]

    @classmethod
    def fit(cls, training: Training, previous: "Panel | None") -> "Panel":
        """Fit every output that can be, starting from the previous wave's hyperparameters."""
        names = training.settings.criterion.table.columns
        seen = previous.training.ids if previous else training.ids
        fresh = ~np.isin(training.ids[training.rows], seen)
        earlier = {block.outputs: block.model for block in previous.blocks} if previous else {}
        chosen = _informative(training)
        left_out = {
            n: "other outputs were more informative"
            for n, c in zip(names, chosen, strict=True)
            if not c
        }
        blocks, failures = [], []
        if len(training.ids) < LEAST_RUNS:  # so small a space has been run in full
            return cls(training, (), None, dict.fromkeys(names, "its runs cover the whole space"))

        def attempt(columns: Ints) -> Block | Exception:
            outputs = tuple(names[k] for k in columns)
            try:
                noises = tuple(_fit_noise(training, k) for k in columns)
                examples = _examples(training, columns, noises, fresh)
                model = _fit_model(training, columns, examples, earlier.get(outputs))
            except InputError as error:
                raise InputError(f"output {outputs[0]!r}: {error}") from error
            except Exception as error:
                return error
            return Block(columns, model, noises, training.settings.criterion)

        groups, template = _groups(training, chosen), training.settings.emulator
        share = len(fresh) >= SHARED_FROM and (template is None or is_builtin(template))
        for columns, block in zip(groups, spread(attempt, groups, share=share), strict=True):
            outputs = tuple(names[k] for k in columns)
            if isinstance(block, Exception):
                failures.append(block)
                reason = f"its fit failed ({type(block).__name__}: {block})"
                left_out |= dict.fromkeys(outputs, reason)
            elif why := _unready(block.model, training, columns[0]):
                left_out[outputs[0]] = why
            else:
                blocks.append(block)
        if len(failures) == len(groups):
            cause = failures[-1]
            raise FitError(f"no output could be emulated: {cause!r}. The runs are kept.") from cause
        crashes = None
        if len(training.failed) >= _LEAST_CRASHES and not training.settings.textbook:
            crashes = Classifier.fit(*_outcomes(training))
        return cls(training, tuple(blocks), crashes, left_out)

    def recipe(self) -> dict[str, Any]:
        """Return plain data from which `restore` rebuilds the panel."""
        return {
            "blocks": [block.recipe() for block in self.blocks],
            "crashes": self.crashes and self.crashes.recipe(),
            "left_out": self.left_out,
        }

    @classmethod
    def restore(cls, training: Training, recipe: dict[str, Any]) -> "Panel":
        """Rebuild a panel on the runs that it was fitted to."""
        settings, inputs = training.settings, training.features[training.rows]
        table, blocks = settings.criterion.table, []
        for part in recipe["blocks"]:
            columns = np.array([table.columns.index(name) for name in part["outputs"]])
            noises = tuple(noise and Noise.restore(inputs, noise) for noise in part["noises"])
            examples = _examples(training, columns, noises, np.zeros(len(inputs), dtype=bool))
            policy = settings.policy(table.parents[columns[0]])
            model: Model
            if not part["model"]:
                model = Joint.fit(policy, examples)
            elif len(columns) > 1:
                model = Components.restore(policy, examples, part["model"])
            else:
                model = restore_model(policy, examples[0], part["model"])
            blocks.append(Block(columns, model, noises, settings.criterion))
        crashes = recipe["crashes"] and Classifier.restore(
            _outcomes(training)[0], recipe["crashes"]
        )
        return cls(training, tuple(blocks), crashes, recipe["left_out"])


def _informative(training: Training) -> Bools:
    """Choose `max_outputs` outputs, each rejecting the most runs that those before it accept."""
    misses, most = training.misses, training.settings.max_outputs
    chosen = np.full(misses.shape[1], most is None or most >= misses.shape[1])
    rejected = np.zeros(len(misses))
    while most is not None and chosen.sum() < min(most, len(chosen)):
        # A soft count, so that runs which all miss still tell the outputs apart.
        gain = training.weights @ np.maximum(np.log1p(misses) - rejected[:, None], 0)[training.rows]
        best = int(np.argmax(np.where(chosen, -1, gain)))
        chosen[best], rejected = True, np.maximum(rejected, np.log1p(misses[:, best]))
    return chosen


def _groups(training: Training, chosen: Bools) -> list[Ints]:
    if getattr(training.settings.emulator, "correlated", False) and chosen.sum() > 1:
        return [np.flatnonzero(chosen)]
    parents = np.array(training.settings.criterion.table.parents)
    groups: list[Ints] = []
    for parent in dict.fromkeys(parents.tolist()):
        columns = np.flatnonzero((parents == parent) & chosen)
        groups += [columns] if len(columns) > _MOST_SEPARATE else list(columns[:, None])
    return groups


def _fit_noise(training: Training, column: int) -> Noise | None:
    if not training.noisy[column]:
        return None
    rows = training.rows
    means, scatter = training.means[rows, column], training.scatter[rows, column]
    return Noise.fit(training.features[rows], means, scatter, training.counts[rows].astype(float))


def _examples(
    training: Training, columns: Ints, noises: tuple[Noise | None, ...], fresh: Bools
) -> list[Examples]:
    rows, (low, high) = training.rows, training.settings.criterion.focus
    inputs, counts = training.features[rows], training.counts[rows]
    examples = []
    for k, noise in zip(columns, noises, strict=True):
        of_mean = None
        if noise is not None:
            # A setting's own replicates outweigh the smooth model as they grow in number.
            of_mean = (
                (10 * noise(inputs) + (counts - 1) * training.scatter[rows, k])
                / (counts + 9)
                / counts
            )
        focus = (float(low[k]), float(high[k]))
        examples.append(
            Examples(inputs, training.means[rows, k], training.weights, fresh, focus, of_mean)
        )
    return examples


def _fit_model(
    training: Training, columns: Ints, examples: list[Examples], before: Model | None
) -> Model:
    settings = training.settings
    policy = settings.policy(settings.criterion.table.parents[columns[0]])
    if len(columns) > 1:
        if getattr(policy.template, "correlated", False):
            return Joint.fit(policy, examples)
        recipe = before.recipe() if isinstance(before, Components) else None
        return Components.fit(policy, examples, training.tolerances[columns], recipe)
    recipe = before.recipe() if isinstance(before, Expert) else getattr(before, "rival", None)
    whole = select(policy, examples[0], recipe)
    if settings.textbook:
        return whole
    regimes = None
    if is_builtin(policy.template) and examples[0].noise is None:
        regimes = split(policy, whole, before if isinstance(before, Regimes) else None)
    return regimes or calibrated(whole, recipe if isinstance(before, Expert) else None)


def _unready(model: Model, training: Training, column: int) -> str | None:
    """Say why an output that varies enough to matter cannot be emulated yet, if that is so."""
    if not isinstance(model, Expert) or training.noisy[column] or training.settings.textbook:
        return None
    outputs = model.examples.outputs
    if 0 < (outputs != np.median(outputs)).sum() < min(LEAST_RUNS, len(outputs) / 4):
        return NEARLY_FLAT
    values = model.transform.forward(outputs)
    no_skill = (
        np.abs(values - model.left_out[0]).mean() > 0.85 * np.abs(values - values.mean()).mean()
    )
    if no_skill and outputs.std() > training.tolerances[column]:
        return "its emulator predicts no better than a constant yet"
    return None


def _outcomes(training: Training) -> tuple[Floats, Bools]:
    """Return the settings that the crash classifier learns from, and which of them ran."""
    ran = training.features[
        np.sort(np.argsort(training.distance, kind="stable")[:_MOST_CLASSIFIED])
    ]
    failed = training.failed[-_MOST_CLASSIFIED:]
    return np.vstack([ran, failed]), np.arange(len(ran) + len(failed)) < len(ran)
