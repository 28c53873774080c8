"""Choosing an output's transform, and the form of its process, by how left-out runs fare."""

from dataclasses import replace

import numpy as np

from histmatch.emulators.process.gaussian_process import GaussianProcess, is_builtin
from histmatch.emulators.process.kriging import Hyperparameters
from histmatch.learning.fits import Examples, Fit, Policy, condition
from histmatch.learning.scales import candidates
from histmatch.models.scaled import Start
from histmatch.models.transforms import Transform

_REGROWTH = 1.4  # a choice stands until there are this many times the runs
_RIDGES = 2
_SCREENED = 240  # runs that suffice to tell transforms apart
_USUAL = ("log", "logit", "asinh")
_NEIGHBOURS: dict[str | float, tuple[str | float, ...]] = {
    "identity": ("sqrt", 2.0),
    "log": ("sqrt", "reciprocal"),
    "sqrt": ("identity", "log"),
    "reciprocal": ("log", -2.0),
    -2.0: ("reciprocal",),
    2.0: ("identity",),
}
"""The less usual powers are worth a fit only while a neighbouring one leads."""


def select(policy: Policy, examples: Examples, before: Start | None) -> Fit:
    """Fit the best of the forms that the policy allows."""
    template = policy.template
    if not is_builtin(template):
        choice = "identity" if policy.transform == "auto" else policy.transform
        (transform,) = candidates(choice, examples.outputs, examples.focus)
        return condition(template, examples, transform)
    options = candidates(policy.transform, examples.outputs, examples.focus)
    n, field = len(examples.outputs), []
    if before is not None:
        for transform in options:
            if transform.name == before.transform.name:
                field.append(_refit(template, examples, transform, before.hyper))
                if n < _REGROWTH * before.chosen_at or field[0].ample():
                    return field[0].chosen(before.chosen_at)
    # Early fits can settle in a poor optimum, so each new choice starts afresh.
    leader = max([*field, *_afresh(template, examples, options)], key=_merit)
    ridges = _RIDGES if template.ridges is None else template.ridges
    if ridges and not leader.ample():
        start = leader.hyper
        oblique = _refit(template, examples, leader.transform, start, ridges=ridges)
        if len(oblique.hyper.ridges):
            others = [transform for transform in options if transform != leader.transform]
            leader = max(leader, _climb(template, oblique, others, ()), key=_merit)
    return leader.chosen(n)


def _afresh(template: GaussianProcess, examples: Examples, options: list[Transform]) -> list[Fit]:
    """Fit the first transform and the best one; of many runs, only some decide which that is."""
    n, dim = examples.inputs.shape
    plain, size = replace(template, ridges=0), max(_SCREENED, 8 * dim)
    if n < 1.5 * size or len(options) == 1:
        first = condition(plain, examples, options[0])
        return [first, _climb(template, first, options[1:], _USUAL)]
    # Half are the runs that matter most, and half are spread over the rest.
    order = np.argsort(-examples.weights, kind="stable")
    rest = np.random.default_rng(0).permutation(order[size // 2 :])[: size // 2]
    some = examples.rows(np.sort(np.concatenate([order[: size // 2], rest])))
    best = _afresh(template, some, options)[-1]
    return [condition(plain, examples, best.transform, best.hyper)]


def _merit(fit: Fit) -> float:
    weights = fit.examples.weights
    return float(np.average(fit.log_density(), weights=weights) - fit.optimism() / len(weights))


def _refit(
    template: GaussianProcess,
    examples: Examples,
    transform: Transform,
    start: Hyperparameters,
    ridges: int = 0,
) -> Fit:
    settings = replace(template, restarts=0, ridges=ridges)
    return condition(settings, examples, transform, start)


def _climb(
    template: GaussianProcess, leader: Fit, transforms: list[Transform], always: tuple[str, ...]
) -> Fit:
    for transform in transforms:
        if transform.name in always or leader.transform.name in _NEIGHBOURS.get(transform.name, ()):
            rival = _refit(template, leader.examples, transform, leader.hyper)
            leader = max(leader, rival, key=_merit)
    return leader
