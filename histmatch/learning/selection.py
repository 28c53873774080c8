"""Choosing an output's scale and form by runs that had no part in the fits being compared.

A candidate is fitted from nothing without each fold of the runs in turn. Each run is then predicted
from all the others, under hyperparameters that never saw it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from histmatch._types import Bools, Ints
from histmatch.emulators._process.fitted import Average, Process, mixture
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.kriging import Hyperparameters
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.comparison import accurate_enough, beats, log_scores, mean_log_score
from histmatch.learning.cross_validation import CrossValidation
from histmatch.learning.pilot_fits import PilotFit, outlying_runs
from histmatch.learning.training import TrainingData
from histmatch.models.scaled import Member, Memory
from histmatch.models.transforms import Transform

FOLDS = 5
_LEAST_COMPARED = 10  # runs: fewer errors cannot tell candidates apart
_FIRST_FOLD = 100  # runs: their errors can tell that a candidate has no chance
_RIDGES = 2
_FEW = 10  # runs an input: up to here processes are averaged, and from here directions are tried
_FORM = ("kernel", "trend", "lengthscales", "nugget", "warp")  # a user who sets any gets no other

Starts = tuple[Hyperparameters | None, ...]


@dataclass(frozen=True, eq=False)
class Candidate:
    """One form of process: its fit to all the runs, and its cross-validation."""

    member: Member
    process: Process
    validation: CrossValidation


@dataclass(frozen=True, eq=False)
class Choice:
    """The candidates that are averaged, on one scale. `order` deals the runs' ids into folds."""

    scale: str
    candidates: tuple[Candidate, ...]
    order: Ints
    chosen_at: int

    @cached_property
    def validation(self) -> CrossValidation:
        """The average's cross-validation."""
        mean, variance = mixture(
            [(c.validation.mean, c.validation.variance) for c in self.candidates]
        )
        distance_nugget = sum(each.validation.distance_nugget for each in self.candidates) / len(
            self.candidates
        )
        return replace(
            self.candidates[0].validation,
            mean=mean,
            variance=variance,
            distance_nugget=distance_nugget,
        )

    @property
    def emulator(self) -> Process | Average:
        """The fit to all the runs."""
        first, *others = (candidate.process for candidate in self.candidates)
        return Average((first, *others)) if others else first

    @property
    def folds(self) -> Ints:
        """Each run's fold."""
        return _folds_of(
            self.validation.training_data.ids, self.order, len(self.candidates[0].member.folds)
        )

    def without(self, rows: Bools, template: GaussianProcess) -> Average | None:
        """Return the emulator that knows nothing of some `rows` of the first fold, if it can be."""
        training_data = self.validation.training_data
        members = [each.member for each in self.candidates]
        rest = training_data.rows(~rows)
        if not training_data.inputs.shape[1] + 6 <= len(rest) < len(training_data):
            return None
        forms = [(_form(template, member.form), member.folds[0]) for member in members]
        return Average(
            tuple(rest.fit(f, self.validation.transform, h, search=False) for f, h in forms)
        )

    def memory(self, offered: TrainingData) -> Memory:
        """Return what the next wave needs to go on from here, given the runs `offered` now."""
        outliers = np.setdiff1d(offered.ids, self.validation.training_data.ids)
        members = tuple(candidate.member for candidate in self.candidates)
        return Memory(self.scale, members, self.order, outliers, self.chosen_at)


def _form(template: GaussianProcess, name: str, ridges: int = 0) -> GaussianProcess:
    plain = {"kernel": "matern32", "trend": "constant", "warp": False} if name == "plain" else {}
    return replace(template, restarts=0, ridges=ridges, **plain)  # type: ignore[arg-type]


def _folds_of(ids: Ints, order: Ints, count: int) -> Ints:
    """Return each run's fold, which stays the same as runs are added to `order`."""
    ranked = np.argsort(order)
    return np.asarray(ranked[np.searchsorted(order[ranked], ids)] % count)


def _tested(
    member: Member, form: GaussianProcess, whole: Process, left_out: CrossValidation, folds: Ints
) -> Candidate:
    """Predict each fold under its own hyperparameters, on the runs and scale of `left_out`.

    Those errors size the variance of `whole`. If its search ended so badly that it does worse even
    at the runs that it saw, they do not speak for it, and the best fold's takes its place.
    """
    training_data = left_out.training_data
    found = np.empty((3, len(folds)))
    fit = partial(training_data.fit, form, left_out.transform, search=False)
    for fold, hyper in enumerate(member.folds):
        found[:, folds == fold] = fit(hyper).leave_one_out(folds == fold)
    validation = CrossValidation(training_data, left_out.transform, *found)
    own = CrossValidation(training_data, left_out.transform, *whole.leave_one_out())
    if beats(validation, own, errors=2):
        gains = np.bincount(
            folds, training_data.weights * (log_scores(validation) - log_scores(own))
        )
        whole = fit(member.folds[int(np.argmax(gains))])
    return Candidate(replace(member, hyper=whole.hyper), whole, validation)


@dataclass(frozen=True, eq=False)
class _ModelSelection:
    """Tries candidates on the runs of a pilot fit's `left_out`."""

    template: GaussianProcess
    left_out: CrossValidation

    @property
    def folds(self) -> Ints:
        # Many runs can spare a larger share, and a search costs the cube of their number.
        n = len(self.left_out.training_data)
        return np.arange(n) % (FOLDS if n <= 150 else 3 if n <= 450 else 2)

    def tried(
        self,
        name: str,
        whole: Process,
        starts: Starts = (),
        first_fold: Hyperparameters | None = None,
    ) -> Candidate:
        """Search without each fold: from nothing, or from `starts` that never saw that fold."""
        form = _form(self.template, name, len(whole.hyper.ridges))
        training_data = self.left_out.training_data
        transform = self.left_out.transform
        found = []
        for fold in range(self.folds.max() + 1):
            rest = training_data.rows(self.folds != fold)
            start = starts[fold] if starts else None
            if first_fold and not fold:
                found.append(first_fold)
            elif len(rest) >= LEAST_RUNS + rest.inputs.shape[1] * (form.trend == "linear"):
                found.append(rest.fit(form, transform, start).hyper)
            else:
                found.append(whole.hyper)
        member = Member(name, whole.hyper, tuple(found))
        return _tested(member, form, whole, self.left_out, self.folds)

    def first_fold(
        self, form: GaussianProcess, best: CrossValidation, start: Hyperparameters | None
    ) -> tuple[Hyperparameters | None, CrossValidation | None]:
        """Try a form on the first fold, if that is large enough to show that it has no chance.

        Return its hyperparameters, and the `best` predictions so far with that fold's replaced.
        """
        if (rows := self.folds == 0).sum() < _FIRST_FOLD:
            return None, None
        hyper = best.training_data.rows(~rows).fit(form, best.transform, start).hyper
        found = np.array([best.mean, best.variance])
        process = best.training_data.fit(form, best.transform, hyper, search=False)
        found[:, rows] = process.leave_one_out(rows)[:2]
        return hyper, replace(best, mean=found[0], variance=found[1])

    def oblique(self, best: Candidate, ridges: int) -> Candidate:
        """Add up to so many directions, if they are earned."""
        form = _form(self.template, "flexible", ridges)
        validation = best.validation
        first_fold, early = self.first_fold(form, validation, best.member.folds[0])
        if (
            first_fold
            and early
            and not (len(first_fold.ridges) and mean_log_score(early) > mean_log_score(validation))
        ):
            return best
        whole = validation.training_data.fit(
            form, validation.transform, first_fold or best.process.hyper
        )
        if not len(whole.hyper.ridges):
            return best
        found = self.tried("flexible", whole, best.member.folds, first_fold)
        return found if beats(found.validation, validation) else best

    def plain(self, best: CrossValidation, errors: float) -> Candidate | None:
        """Try the plain form, unless averaging with it is soon worse by so many `errors`."""
        form = _form(self.template, "plain")
        first_fold, early = self.first_fold(form, best, None)
        if early is not None:
            mean, variance = mixture([(each.mean, each.variance) for each in (best, early)])
            if beats(best, replace(best, mean=mean, variance=variance), errors):
                return None
        return self.tried(
            "plain", best.training_data.fit(form, best.transform, first_fold), first_fold=first_fold
        )


def choose(template: GaussianProcess, pilot: PilotFit) -> Choice:
    """Start from the pilot fit's form, and add what cross-validation shows to be earned."""
    training_data = pilot.left_out.training_data
    scale = pilot.scale
    n, dim = training_data.inputs.shape
    order = training_data.ids
    selection = _ModelSelection(template, pilot.left_out)
    best = selection.tried("flexible", pilot.process)
    if accurate_enough(best.validation) or n < _LEAST_COMPARED:
        return Choice(scale, (best,), order, n)
    if pilot.narrowly:
        unscaled = _ModelSelection(template, replace(pilot.left_out, transform=Transform()))
        whole = training_data.fit(_form(template, "flexible"), Transform(), best.process.hyper)
        same = unscaled.tried("flexible", whole)
        if not beats(best.validation, same.validation, errors=training_data.noise is not None):
            scale = "identity"
            selection = unscaled
            best = same
    ridges = template.ridges
    if ridges is None:
        ridges = _RIDGES if n >= _FEW * dim else 0
    if ridges:
        best = selection.oblique(best, ridges)
    alone = Choice(scale, (best,), order, n)
    few = n <= _FEW * dim
    rough = best.process.hyper.nugget > 0
    own_form = any(getattr(template, key) != getattr(GaussianProcess(), key) for key in _FORM)
    if own_form or not (few or rough):
        return alone
    plain = selection.plain(best.validation, errors=2 if few else 0)
    if plain is None:
        return alone
    both = replace(alone, candidates=(best, plain))
    single = max(
        alone, replace(alone, candidates=(plain,)), key=lambda each: mean_log_score(each.validation)
    )
    # An average doubles the cost of every prediction, which only few runs justify without proof.
    if few:
        usual = both
        rival = single
    else:
        usual = alone
        rival = max(both, single, key=lambda each: mean_log_score(each.validation))
    # The rival is the better of two, and a wrong single process errs more than an average does.
    return rival if beats(rival.validation, usual.validation, errors=2 if few else 1) else usual


def renew(template: GaussianProcess, pilot: PilotFit, memory: Memory) -> Choice | None:
    """Return an earlier choice brought up to a pilot fit's runs; None if a new one is an outlier.

    The folds' hyperparameters stay as they were, and have seen neither their fold nor the new runs.
    """
    left_out = pilot.left_out
    training_data = pilot.left_out.training_data
    new = ~np.isin(training_data.ids, memory.order)
    if (outlying_runs(left_out, len(training_data)) & new).any():
        return None
    order = np.append(memory.order, training_data.ids[new])
    found = []
    for k, member in enumerate(memory.members):
        form = _form(template, member.form)
        whole = training_data.fit(form, left_out.transform, member.hyper) if k else pilot.process
        folds = _folds_of(training_data.ids, order, len(member.folds))
        by_fold = member.folds
        if whole.hyper.distance_nugget and not all(
            hyper and hyper.distance_nugget for hyper in by_fold
        ):
            rests = ((training_data.rows(folds != j), hyper) for j, hyper in enumerate(by_fold))
            by_fold = tuple(
                rest.fit(form, left_out.transform, hyper).hyper for rest, hyper in rests
            )
        found.append(
            _tested(Member(member.form, whole.hyper, by_fold), form, whole, left_out, folds)
        )
    return Choice(memory.scale, tuple(found), order, memory.chosen_at)
