"""Fitting all of a wave's models."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError
from histmatch._stages import stage
from histmatch._threads import spread
from histmatch._types import Bools, Ints
from histmatch.emulators._process.gaussian_process import is_builtin
from histmatch.emulators._process.likelihood import SHARED_FROM
from histmatch.emulators._protocol import FitError
from histmatch.learning.classifier import MOST_CLASSIFIED, fit_classifier
from histmatch.learning.misfit import fit_misfit
from histmatch.learning.multi_fidelity import Coarse, inform
from histmatch.learning.outputs import Learned, LearningTask, NotReadyError, learn
from histmatch.learning.training import Training
from histmatch.models.classifier import Classifier
from histmatch.models.components import Components
from histmatch.models.emulator_set import EmulatorSet, OutputGroup, PooledRuns, Remoteness
from histmatch.models.multi_fidelity import MultiFidelity
from histmatch.models.omissions import Omission, Reason
from histmatch.models.protocol import Model
from histmatch.models.restricted import Restricted
from histmatch.models.validation_errors import ValidationErrors
from histmatch.problem.elements import parent_name

MOST_SEPARATE = 12  # a longer array is emulated through its principal components
_LEAST_CRASHES = 3


class _FittedGroup(NamedTuple):
    """A group with its cross-validated errors, and any factor by which coarse runs shrank those."""

    group: OutputGroup
    errors: list[ValidationErrors]
    coarse_gain: float | None


def fit_emulator_set(
    training: Training,
    previous: EmulatorSet | None,
    *,
    afresh: bool = False,
    distance_nugget: bool = True,
    coarse: Coarse | None = None,
) -> tuple[EmulatorSet, tuple[ValidationErrors, ...]]:
    """Return a model of every output that can have one, and their cross-validated errors.

    Unless `afresh`, the fits go on from the choices behind the `previous` models. Without
    `distance_nugget`, runs far from the targets are fitted as closely as the others.
    """
    names = training.table.columns
    runs = training.runs
    policy = training.policies[0]
    if not training.fittable:
        omission = Omission(Reason.NOT_NEEDED, "its runs cover the whole space")
        return EmulatorSet(names, runs, (), None, dict.fromkeys(names, omission)), ()
    earlier = {} if afresh else memory_of(previous, runs)
    distance_nugget = distance_nugget and not policy.textbook and _has_narrowed(previous, runs)
    chosen = _informative(training)

    by_site = [training.at_site(site) for site in training.sites]
    homes = {
        k: own for site, own in zip(training.sites, by_site, strict=True) for k in site.columns
    }

    def attempt(columns: Ints) -> _FittedGroup | Exception:
        outputs = tuple(names[k] for k in columns)
        before = earlier.get(_key(outputs))
        try:
            own = homes.get(columns[0], training)
            task = LearningTask.of(own, columns, before, distance_nugget=distance_nugget)
            return _fit_group(task, coarse)
        except InputError as error:
            raise InputError(f"output {outputs[0]!r}: ", error) from error
        except Exception as error:
            return error
        finally:
            count(len(columns))

    column_sets = _groups(training, chosen)
    share = len(runs.ids) >= SHARED_FROM and is_builtin(policy.template)
    with stage("fitting emulators", "outputs", int(chosen.sum())) as count:
        results = spread(attempt, column_sets, share=share)
    _refuse_if_all_failed(results)

    uninformative = Omission(Reason.NOT_NEEDED, "other outputs were more informative")
    left_out = {names[k]: uninformative for k in np.flatnonzero(~chosen)}
    groups = []
    errors = []
    gains: dict[str, float] = {}
    for columns, result in zip(column_sets, results, strict=True):
        if isinstance(result, Exception):
            left_out |= {names[k]: _omission(result) for k in columns}
            continue
        groups.append(result.group)
        errors += result.errors
        if result.coarse_gain is not None:
            gains |= {names[k]: result.coarse_gain for k in columns}
    has_nugget = any(group.model.has_distance_nugget for group in groups)
    sites = tuple(
        replace(site, remote=_remoteness(own, errors)) if has_nugget else site
        for site, own in zip(training.sites, by_site, strict=True)
    )
    emulator_set = EmulatorSet(
        names,
        runs,
        tuple(groups),
        crashes=None if policy.textbook else _fit_crashes(training),
        left_out=left_out,
        remote=_remoteness(training, errors) if has_nugget and not sites else None,
        coarse=coarse.emulator_set if coarse else None,
        gains={name: gains[name] for name in names if name in gains},
        sites=sites,
    )
    return emulator_set, tuple(errors)


def memory_of(
    previous: EmulatorSet | None, runs: PooledRuns
) -> dict[tuple[str, int], Model | None]:
    """Return the models to go on from: none, if other outputs have since proved stochastic."""
    if previous is None or not np.array_equal(previous.runs.noisy, runs.noisy):
        return {}
    return {_key(previous.outputs(group)): _unaided(group.model) for group in previous.groups}


def _has_narrowed(previous: EmulatorSet | None, runs: PooledRuns) -> bool:
    """Tell whether some runs have been chosen by a region, and so gather near the targets."""
    if previous is None:
        return False
    nugget = previous.remote is not None or any(site.remote for site in previous.sites)
    return nugget or not np.isin(runs.ids, previous.runs.ids).all()


def _fit_group(task: LearningTask, coarse: Coarse | None) -> _FittedGroup:
    learned, gain = _learn(task, coarse)
    seen = task.policy.seen
    model = learned.model if seen is None else Restricted(learned.model, np.array(seen))
    group = OutputGroup(task.columns, model, task.noises, task.training.of_mean)
    if learned.latent and isinstance(learned.model, Components):
        misfit = fit_misfit(task.training, group, learned.model, learned.latent)
        group = replace(group, misfit=misfit)
    return _FittedGroup(group, learned.validation_errors, gain)


def _omission(error: Exception) -> Omission:
    if isinstance(error, NotReadyError):
        return error.omission
    return Omission(Reason.FAILED_FIT, f"its fit failed ({type(error).__name__}: {error})")


def _refuse_if_all_failed(results: list[_FittedGroup | Exception]) -> None:
    errors = [result for result in results if isinstance(result, Exception)]
    failures = [error for error in errors if not isinstance(error, NotReadyError)]
    if len(failures) == len(results):
        cause = failures[-1]
        raise FitError(f"no output could be emulated: {cause!r}. The runs are kept.") from cause


def _key(outputs: tuple[str, ...]) -> tuple[str, int]:
    """Name a model from wave to wave, in which a long array's elements may be others."""
    return parent_name(outputs[0]) if outputs[1:] else outputs[0], len(outputs)


def _unaided(model: Model) -> Model | None:
    model = model.unrestricted
    return model.rival if isinstance(model, MultiFidelity) else model


def _learn(task: LearningTask, coarse: Coarse | None) -> tuple[Learned, float | None]:
    """Return the better of the models with and without the coarse one, and any gain from that."""
    groups = coarse.emulator_set.groups if coarse else ()
    group = next((each for each in groups if np.array_equal(each.columns, task.columns)), None)
    try:
        alone = learn(task.policy.template, task)
    except NotReadyError:
        if coarse and group and (found := inform(task, coarse, group, None)):
            return found
        raise
    return (inform(task, coarse, group, alone) if coarse and group else None) or (alone, None)


def _remoteness(training: Training, validation_errors: list[ValidationErrors]) -> Remoteness:
    """Predictions lean towards the targets, so learn how remote the runs behind them really are."""
    remote = training.remote
    means = training.outputs
    guesses = np.tile(np.clip(0, *training.focus), (len(means), 1))
    for output_errors in validation_errors:
        guesses[output_errors.rows, output_errors.column] = (
            means[output_errors.rows, output_errors.column] + output_errors.offsets[0]
        )
    predicted = remote(guesses[:, training.judged])
    actual = remote(means[:, training.judged])
    # With fewer than three bins, the far runs would lend their remoteness to those at the targets.
    count = min(int(np.clip(len(means) // 25, 3, 10)), len(means))
    bins = np.array_split(np.argsort(predicted, kind="stable"), count)
    found = np.maximum.accumulate([actual[rows].mean() for rows in bins])
    return replace(remote, predicted=np.array([np.median(predicted[r]) for r in bins]), found=found)


def _informative(training: Training) -> Bools:
    """Choose `max_outputs` outputs, each rejecting the most runs that those before it accept."""
    misses = training.misses
    most = training.max_outputs
    chosen = np.full(misses.shape[1], most is None or most >= misses.shape[1])
    rejected = np.zeros(len(misses))
    while most is not None and chosen.sum() < min(most, len(chosen)):
        # A soft count, so that runs which all miss still tell the outputs apart.
        gain = training.weights @ np.maximum(np.log1p(misses) - rejected[:, None], 0)
        best = int(np.argmax(np.where(chosen, -1, gain)))
        chosen[best] = True
        rejected = np.maximum(rejected, np.log1p(misses[:, best]))
    return chosen


def _groups(training: Training, chosen: Bools) -> list[Ints]:
    if getattr(training.policies[0].template, "correlated", False) and chosen.sum() > 1:
        return [np.flatnonzero(chosen)]
    column_sets: list[Ints] = []
    for array in training.table.arrays.values():
        columns = array[chosen[array]]
        column_sets += [columns] if len(columns) > MOST_SEPARATE else list(columns[:, None])
    return column_sets


def _fit_crashes(training: Training) -> Classifier | None:
    """Learn where the simulator runs, from the latest failures and the best runs."""
    most = MOST_CLASSIFIED // 2
    failed = training.runs.failed[-most:]
    if len(failed) < _LEAST_CRASHES:
        return None
    best = np.sort(np.argsort(training.distance, kind="stable")[:most])
    inputs = np.vstack([training.runs.features[best], failed])
    return fit_classifier(inputs, np.arange(len(inputs)) < len(best))[0]
