"""Fitting all of a wave's models."""

import math
from dataclasses import replace

import numpy as np

from histmatch._errors import InputError
from histmatch._stages import stage
from histmatch._threads import spread
from histmatch._types import Bools, Ints
from histmatch.emulators._process.gaussian_process import is_builtin
from histmatch.emulators._process.likelihood import SHARED_FROM
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.emulators._protocol import FitError
from histmatch.learning.classifier import fit_classifier
from histmatch.learning.misfit import fit_misfit
from histmatch.learning.multi_fidelity import Coarse, inform
from histmatch.learning.outputs import Learned, NotReadyError, Task, learn
from histmatch.learning.training import Training
from histmatch.models.components import Components
from histmatch.models.emulator_set import EmulatorSet, OutputGroup, Remoteness
from histmatch.models.multi_fidelity import MultiFidelity
from histmatch.models.protocol import Model
from histmatch.models.regimes import Classifier
from histmatch.models.trials import Trial, fresh_trials
from histmatch.problem.elements import parent_name

MOST_SEPARATE = 12  # a longer array is emulated through its principal components
_ARRAY_EDGE = 0.5  # of the edge: an exact array's sd is already sized for its worst element
_MOST_STANDING = 4
_LEAST_CRASHES = 3
_MOST_CLASSIFIED = 300  # of each kind, successes and failures
_SURE_CRASH = 2.0  # the classifier's margin at which a crash is 98% certain


def fit_emulator_set(
    training: Training,
    previous: EmulatorSet | None,
    *,
    afresh: bool = False,
    sharpening: bool = True,
    coarse: Coarse | None = None,
) -> tuple[EmulatorSet, tuple[Trial, ...]]:
    """Fit every output that can be, and test the previous wave's models on the new runs.

    Unless `afresh`, the fits go on from the choices behind those models.
    """
    names = training.table.columns
    runs = training.runs
    policy = training.policies[0]
    if len(runs.ids) < LEAST_RUNS:  # so small a space has been run in full
        return EmulatorSet(
            names, runs, (), None, dict.fromkeys(names, "its runs cover the whole space")
        ), ()
    earlier = {}
    if previous is not None and not afresh and np.array_equal(previous.runs.noisy, runs.noisy):
        earlier = {_key(previous.outputs(b)): _unaided(b.model) for b in previous.groups}
    chosen = _informative(training)
    sharpen = False
    if previous and sharpening and not policy.textbook:  # once runs have been chosen by a region
        sharpen = previous.remote is not None or not np.isin(runs.ids, previous.runs.ids).all()
    left_out = {names[k]: "other outputs were more informative" for k in np.flatnonzero(~chosen)}

    gains: dict[str, float] = {}

    def attempt(columns: Ints) -> tuple[OutputGroup, Learned] | Exception:
        outputs = tuple(names[k] for k in columns)
        try:
            task = Task.of(training, columns, earlier.get(_key(outputs)), sharpen=sharpen)
            learned, gain = _learn(task, coarse)
            exact = isinstance(learned.model, Components) and not any(task.noises)
            allowance = _ARRAY_EDGE if exact else 1.0
            group = OutputGroup(
                columns, learned.model, task.noises, training.of_mean, None, allowance
            )
            if learned.latent and isinstance(learned.model, Components):
                misfit = fit_misfit(training, group, learned.model, learned.latent)
                group = replace(group, misfit=misfit)
        except InputError as error:
            raise InputError(f"output {outputs[0]!r}: {error}") from error
        except Exception as error:
            return error
        finally:
            count(len(columns))
        if gain is not None:
            gains.update(dict.fromkeys(outputs, gain))
        return group, learned

    column_sets = _groups(training, chosen)
    groups = []
    trials = []
    failures = []
    share = len(runs.ids) >= SHARED_FROM and is_builtin(policy.template)
    with stage("fitting emulators", "outputs", int(chosen.sum())) as count:
        results = spread(attempt, column_sets, share=share)
    for columns, result in zip(column_sets, results, strict=True):
        if isinstance(result, NotReadyError):
            left_out |= {names[k]: str(result) for k in columns}
        elif isinstance(result, Exception):
            failures.append(result)
            reason = f"its fit failed ({type(result).__name__}: {result})"
            left_out |= {names[k]: reason for k in columns}
        else:
            groups.append(result[0])
            trials += result[1].trials
    if len(failures) == len(column_sets):
        cause = failures[-1]
        raise FitError(f"no output could be emulated: {cause!r}. The runs are kept.") from cause
    crashes = None if policy.textbook else _fit_crashes(training)
    remote = (
        _remoteness(training, trials)
        if any(group.model.has_distance_nugget for group in groups)
        else None
    )
    edge = 0.0 if policy.textbook else _edge(min(len(names), runs.unit.shape[1]))
    aid = (
        coarse.emulator_set if coarse else None,
        {name: gains[name] for name in names if name in gains},
    )
    emulator_set = EmulatorSet(names, runs, tuple(groups), crashes, left_out, edge, remote, *aid)
    fresh = fresh_trials(emulator_set, previous)
    if previous and earlier and previous.names == names and not policy.textbook:
        emulator_set = replace(emulator_set, standing=_standing(previous, fresh))
    return emulator_set, (*trials, *fresh)


def _standing(previous: EmulatorSet, fresh: list[Trial]) -> tuple[tuple[OutputGroup, ...], ...]:
    """Add the previous wave's models of long arrays, if new runs have borne them out."""
    long = tuple(b for b in previous.groups if len(b.columns) > MOST_SEPARATE and b.model.native)
    columns = {int(k) for group in long for k in group.columns}
    errors = [trial.errors for trial in fresh if trial.column in columns]
    if not errors or np.mean(np.abs(np.concatenate(errors)) > 3) > 0.05:
        return previous.standing if errors else ()
    first, *later = *previous.standing, long  # the first were fitted with all the space in mind
    return first, *later[1 - _MOST_STANDING :]


def _key(outputs: tuple[str, ...]) -> tuple[str, int]:
    """Name a model from wave to wave, in which a long array's elements may be others."""
    return parent_name(outputs[0]) if outputs[1:] else outputs[0], len(outputs)


def _unaided(model: Model) -> Model | None:
    return model.rival if isinstance(model, MultiFidelity) else model


def _learn(task: Task, coarse: Coarse | None) -> tuple[Learned, float | None]:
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


def _edge(meeting: int) -> float:
    """Move a cut at 3 outwards by one emulator sd, however small that is, or more.

    As many edges can meet as there are both outputs and inputs. Each loses its own share of the
    answer, so beyond four the allowance grows as a normal quantile does.
    """
    return math.sqrt(1 + math.log(max(meeting / 4, 1))) / 3


def _remoteness(training: Training, trials: list[Trial]) -> Remoteness:
    """Predictions lean towards the targets, so learn how remote the runs behind them really are."""
    remote = training.remote
    means = training.outputs
    guesses = np.tile(np.clip(0, *training.focus), (len(means), 1))
    for trial in trials:
        guesses[trial.rows, trial.column] = means[trial.rows, trial.column] + trial.offsets[0]
    predicted = remote(guesses)
    actual = remote(means)
    bins = np.array_split(
        np.argsort(predicted, kind="stable"), int(np.clip(len(means) // 25, 1, 10))
    )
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
    failed = training.runs.failed[-_MOST_CLASSIFIED:]
    if len(failed) < _LEAST_CRASHES:
        return None
    best = np.sort(np.argsort(training.distance, kind="stable")[:_MOST_CLASSIFIED])
    inputs = np.vstack([training.runs.features[best], failed])
    return fit_classifier(inputs, np.arange(len(inputs)) < len(best), _SURE_CRASH)[0]
