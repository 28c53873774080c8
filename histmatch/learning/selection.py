"""Choosing an output's scale and form by runs that had no part in the fits being compared.

A candidate is fitted from nothing without each fold of the runs in turn. Each run is then predicted
from all the others, under hyperparameters that never saw it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from histmatch._types import Bools, Ints
from histmatch.emulators.process.fitted import Average, Process, mixture
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.kriging import Hyperparameters
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.learning.drafts import Draft, wild_runs
from histmatch.learning.fits import Examples, LeftOut
from histmatch.models.scaled import Member, Memory
from histmatch.models.transforms import Transform

FOLDS = 5
_LEAST_COMPARED = 10  # runs: fewer errors cannot tell candidates apart
_HEAT = 100  # runs: their errors can tell that a candidate has no chance
_RIDGES = 2
_FEW = 10  # runs an input: up to here processes are averaged, and from here directions are tried
_FORM = ("kernel", "trend", "lengthscales", "nugget", "warp")  # a user who sets any gets no other

Starts = tuple[Hyperparameters | None, ...]


@dataclass(frozen=True, eq=False)
class Candidate:
    """One form of process: its fit to all the runs, and its blind fits and their predictions."""

    member: Member
    process: Process
    blind: LeftOut


@dataclass(frozen=True, eq=False)
class Choice:
    """The candidates that are averaged, on one scale. `order` deals the runs' ids into folds."""

    scale: str
    candidates: tuple[Candidate, ...]
    order: Ints
    chosen_at: int

    @cached_property
    def blind(self) -> LeftOut:
        """The average's blind predictions."""
        mean, variance = mixture([(c.blind.mean, c.blind.variance) for c in self.candidates])
        slack = sum(each.blind.slack for each in self.candidates) / len(self.candidates)
        return replace(self.candidates[0].blind, mean=mean, variance=variance, slack=slack)

    @property
    def emulator(self) -> Process | Average:
        """The fit to all the runs."""
        first, *others = (candidate.process for candidate in self.candidates)
        return Average((first, *others)) if others else first

    @property
    def folds(self) -> Ints:
        """Each run's fold."""
        return _folds_of(self.blind.examples.ids, self.order, len(self.candidates[0].member.folds))

    def without(self, rows: Bools, template: GaussianProcess) -> Average | None:
        """Return the emulator that knows nothing of some `rows` of the first fold, if it can be."""
        examples, members = self.blind.examples, [each.member for each in self.candidates]
        rest = examples.rows(~rows)
        if not examples.inputs.shape[1] + 6 <= len(rest) < len(examples):
            return None
        forms = [(_form(template, member.form), member.folds[0]) for member in members]
        return Average(tuple(rest.fit(f, self.blind.transform, h, search=False) for f, h in forms))

    def memory(self, offered: Examples) -> Memory:
        """Return what the next wave needs to go on from here, given the runs `offered` now."""
        wild = np.setdiff1d(offered.ids, self.blind.examples.ids)
        members = tuple(candidate.member for candidate in self.candidates)
        return Memory(self.scale, members, self.order, wild, self.chosen_at)


def _form(template: GaussianProcess, name: str, ridges: int = 0) -> GaussianProcess:
    plain = {"kernel": "matern32", "trend": "constant", "warp": False} if name == "plain" else {}
    return replace(template, restarts=0, ridges=ridges, **plain)  # type: ignore[arg-type]


def _folds_of(ids: Ints, order: Ints, count: int) -> Ints:
    """Return each run's fold, which stays the same as runs are added to `order`."""
    ranked = np.argsort(order)
    return np.asarray(ranked[np.searchsorted(order[ranked], ids)] % count)


def _tested(
    member: Member, form: GaussianProcess, whole: Process, left_out: LeftOut, folds: Ints
) -> Candidate:
    """Predict each fold under its own hyperparameters, on the runs and scale of `left_out`.

    Those errors size the variance of `whole`. If its search ended so badly that it does worse even
    at the runs that it saw, they do not speak for it, and the best fold's takes its place.
    """
    examples, found = left_out.examples, np.empty((3, len(folds)))
    fit = partial(examples.fit, form, left_out.transform, search=False)
    for fold, hyper in enumerate(member.folds):
        found[:, folds == fold] = fit(hyper).leave_one_out(folds == fold)
    blind = LeftOut(examples, left_out.transform, *found)
    own = LeftOut(examples, left_out.transform, *whole.leave_one_out())
    if blind.displaces(own, errors=2):
        gains = np.bincount(folds, examples.weights * (blind.merits - own.merits))
        whole = fit(member.folds[int(np.argmax(gains))])
    return Candidate(replace(member, hyper=whole.hyper), whole, blind)


@dataclass(frozen=True, eq=False)
class _Contest:
    """Tries candidates on the runs of a draft's `left_out`."""

    template: GaussianProcess
    left_out: LeftOut

    @property
    def folds(self) -> Ints:
        # Many runs can spare a larger share, and a search costs the cube of their number.
        n = len(self.left_out.examples)
        return np.arange(n) % (FOLDS if n <= 150 else 3 if n <= 450 else 2)

    def tried(
        self, name: str, whole: Process, starts: Starts = (), heat: Hyperparameters | None = None
    ) -> Candidate:
        """Search without each fold: from nothing, or from `starts` that never saw that fold."""
        form = _form(self.template, name, len(whole.hyper.ridges))
        examples, transform, found = self.left_out.examples, self.left_out.transform, []
        for fold in range(self.folds.max() + 1):
            rest, start = examples.rows(self.folds != fold), starts[fold] if starts else None
            if heat and not fold:
                found.append(heat)
            elif len(rest) >= LEAST_RUNS + rest.inputs.shape[1] * (form.trend == "linear"):
                found.append(rest.fit(form, transform, start).hyper)
            else:
                found.append(whole.hyper)
        member = Member(name, whole.hyper, tuple(found))
        return _tested(member, form, whole, self.left_out, self.folds)

    def heat(
        self, form: GaussianProcess, best: LeftOut, start: Hyperparameters | None
    ) -> tuple[Hyperparameters | None, LeftOut | None]:
        """Try a form on the first fold, if that is large enough to show that it has no chance.

        Return its hyperparameters, and the `best` predictions so far with that fold's replaced.
        """
        if (rows := self.folds == 0).sum() < _HEAT:
            return None, None
        hyper = best.examples.rows(~rows).fit(form, best.transform, start).hyper
        found = np.array([best.mean, best.variance])
        blind = best.examples.fit(form, best.transform, hyper, search=False)
        found[:, rows] = blind.leave_one_out(rows)[:2]
        return hyper, replace(best, mean=found[0], variance=found[1])

    def oblique(self, best: Candidate, ridges: int) -> Candidate:
        """Add up to so many directions, if they are earned."""
        form, blind = _form(self.template, "flexible", ridges), best.blind
        heat, early = self.heat(form, blind, best.member.folds[0])
        if heat and early and not (len(heat.ridges) and early.merit > blind.merit):
            return best
        whole = blind.examples.fit(form, blind.transform, heat or best.process.hyper)
        if not len(whole.hyper.ridges):
            return best
        found = self.tried("flexible", whole, best.member.folds, heat)
        return found if found.blind.displaces(blind) else best

    def plain(self, best: LeftOut, errors: float) -> Candidate | None:
        """Try the plain form, unless averaging with it is soon worse by so many `errors`."""
        form = _form(self.template, "plain")
        heat, early = self.heat(form, best, None)
        if early is not None:
            mean, variance = mixture([(each.mean, each.variance) for each in (best, early)])
            if best.displaces(replace(best, mean=mean, variance=variance), errors):
                return None
        return self.tried("plain", best.examples.fit(form, best.transform, heat), heat=heat)


def choose(template: GaussianProcess, draft: Draft) -> Choice:
    """Start from the draft's form, and take on whatever else the blind errors show to be earned."""
    examples, scale = draft.left_out.examples, draft.scale
    (n, dim), order = examples.inputs.shape, examples.ids
    contest = _Contest(template, draft.left_out)
    best = contest.tried("flexible", draft.process)
    if best.blind.ample or n < _LEAST_COMPARED:
        return Choice(scale, (best,), order, n)
    if draft.narrowly:
        unscaled = _Contest(template, replace(draft.left_out, transform=Transform()))
        whole = examples.fit(_form(template, "flexible"), Transform(), best.process.hyper)
        same = unscaled.tried("flexible", whole)
        if not best.blind.displaces(same.blind, errors=examples.noise is not None):
            scale, contest, best = "identity", unscaled, same
    if ridges := _RIDGES * (n >= _FEW * dim) if template.ridges is None else template.ridges:
        best = contest.oblique(best, ridges)
    alone = Choice(scale, (best,), order, n)
    few, rough = n <= _FEW * dim, best.process.hyper.nugget > 0
    own_form = any(getattr(template, key) != getattr(GaussianProcess(), key) for key in _FORM)
    if own_form or not (few or rough) or not (plain := contest.plain(best.blind, 2 * few)):
        return alone
    both = replace(alone, candidates=(best, plain))
    single = max(alone, replace(alone, candidates=(plain,)), key=lambda each: each.blind.merit)
    # An average doubles the cost of every prediction, which only few runs justify without proof.
    usual, rival = (
        (both, single) if few else (alone, max(both, single, key=lambda c: c.blind.merit))
    )
    # The rival is the better of two, and a wrong single process errs more than an average does.
    return rival if rival.blind.displaces(usual.blind, errors=2 if few else 1) else usual


def renew(template: GaussianProcess, draft: Draft, memory: Memory) -> Choice | None:
    """Bring an earlier choice up to the runs of a draft made from it, unless a new one is wild.

    The folds' hyperparameters stay as they were, and are as blind to the new runs as to their own.
    """
    left_out, examples = draft.left_out, draft.left_out.examples
    new = ~np.isin(examples.ids, memory.order)
    if (wild_runs(left_out, len(examples)) & new).any():
        return None
    order, found = np.append(memory.order, examples.ids[new]), []
    for k, member in enumerate(memory.members):
        form = _form(template, member.form)
        whole = examples.fit(form, left_out.transform, member.hyper) if k else draft.process
        folds = _folds_of(examples.ids, order, len(member.folds))
        blind = member.folds
        if whole.hyper.slack and not all(hyper and hyper.slack for hyper in blind):
            rests = ((examples.rows(folds != j), hyper) for j, hyper in enumerate(blind))
            blind = tuple(rest.fit(form, left_out.transform, hyper).hyper for rest, hyper in rests)
        found.append(_tested(Member(member.form, whole.hyper, blind), form, whole, left_out, folds))
    return Choice(memory.scale, tuple(found), order, memory.chosen_at)
