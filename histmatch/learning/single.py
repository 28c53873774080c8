"""The calibrated model of one smooth output, and how it predicts the runs that it never saw."""

import numpy as np

from histmatch.emulators.plugin import Plugin
from histmatch.emulators.process.fitted import Average, Process
from histmatch.emulators.process.gaussian_process import GaussianProcess, is_builtin
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.learning.calibration import Evidence, calibrate
from histmatch.learning.checks import Check
from histmatch.learning.drafts import Draft, draft, redraft, tamed
from histmatch.learning.fits import Examples, LeftOut, Policy
from histmatch.learning.scales import candidates
from histmatch.learning.selection import FOLDS, Choice, choose, renew
from histmatch.models.protocol import Branch
from histmatch.models.scaled import Calibration, Memory, Scaled
from histmatch.models.trials import pivoted_errors

_MOST_JOINT = 100  # runs in the test of the errors' correlation


def fit_single(
    policy: Policy,
    examples: Examples,
    memory: Memory | None,
    first: Draft | None = None,
    *,
    tame: bool = True,
) -> tuple[Scaled, Check]:
    """Go on from `memory`, or else choose afresh, from a `first` draft if one is at hand."""
    template, n = policy.template, len(examples)
    emulator: Process | Average | Plugin
    folds, wild, joint = np.arange(n) % FOLDS, np.zeros(n, dtype=bool), None
    if not is_builtin(template):
        scale = "identity" if policy.transform == "auto" else policy.transform
        (transform,) = candidates(scale, examples.outputs, examples.focus).values()
        emulator = Plugin(template, examples.inputs, transform.forward(examples.outputs))
        blind, memory = LeftOut(examples, transform, *emulator.leave_one_out()), None
    elif policy.textbook:
        first = redraft(template, examples, policy.transform, memory)
        emulator, blind, memory = first.process, first.left_out, first.memory
    else:
        choice = _choice(template, policy.transform, examples, memory, first, tame)
        emulator, blind, folds = choice.emulator, choice.blind, choice.folds
        rows = (folds == 0) & (np.cumsum(folds == 0) <= _MOST_JOINT)
        memory, joint = choice.memory(examples), choice.without(rows, template)
        wild = np.isin(examples.ids, memory.wild)

    learned, transform = blind.examples, blind.transform
    noise = learned.noise_on(transform)
    noise = blind.slack + (np.zeros(len(learned)) if noise is None else noise)
    own = tested = np.maximum(blind.variance - noise, 0)
    calibration, pivoted = Calibration(), np.full(len(learned), np.nan)
    # Where scatter explains the errors, their tail is the scatter's and says nothing of the fit.
    squares = np.minimum(blind.errors**2, 16)
    explained = learned.noise is not None and squares.mean() < 1 + 3 * (2 / len(squares)) ** 0.5
    if not (policy.textbook or (explained and np.median(own) < np.median(noise))):
        nearness = learned.nearness * (1 - blind.slack / (blind.variance + 1e-300))
        evidence = Evidence(blind.errors, blind.gaps, nearness, folds, policy.outputs)
        calibration, tested = calibrate(evidence, blind.mean, own)
    if joint is not None:
        # Errors left out one at a time are tied together by the fit. A whole fold's are not.
        guess, doubt = joint.predict(learned.inputs[rows])
        misses = transform.forward(learned.outputs[rows]) - guess
        shape = joint.covariance(learned.inputs[rows])
        pivoted[rows] = pivoted_errors(misses, calibration(guess, doubt), noise[rows], shape)
    model, settled = Scaled(emulator, transform, calibration, memory), calibration(blind.mean, own)
    branch = Branch(blind.mean[:, None], (tested + noise)[:, None], transform)
    found = Check(branch, (settled + noise)[:, None], pivoted)
    return model, found.with_wild(model, examples.inputs, wild)


def _choice(
    template: GaussianProcess,
    scale: str | float,
    examples: Examples,
    memory: Memory | None,
    first: Draft | None,
    tame: bool,
) -> Choice:
    if memory is not None and memory.members[0].folds:
        calm = examples.rows(~np.isin(examples.ids, memory.wild))
        if (first is None or len(calm) < len(examples)) and len(calm) >= LEAST_RUNS:
            first = redraft(template, calm, scale, memory)
        stands = first and (first.scale, first.chosen_at) == (memory.scale, memory.chosen_at)
        if first and stands and (choice := renew(template, first, memory)):
            return choice
    if first is None or first.chosen_at != len(examples):
        first = draft(template, examples, scale)
    return choose(template, tamed(template, first, scale) if tame else first)
