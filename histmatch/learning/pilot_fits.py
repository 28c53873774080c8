"""A first fit to all the runs, which proposes a scale and finds the outliers.

Its hyperparameters have seen the runs that score it, so it only proposes. `selection` decides.
"""

from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Bools
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.kriging import Hyperparameters
from histmatch.learning.comparison import accurate_enough, beats
from histmatch.learning.cross_validation import CrossValidation
from histmatch.learning.scales import candidates
from histmatch.learning.training import TrainingData
from histmatch.models.scaled import Member, Memory
from histmatch.models.transforms import Transform

_REGROWTH = 1.4  # a choice stands until there are this many times the runs
_OUTLYING = 10.0  # times the usual error: under one run in a thousand, even with the tails of t₄


@dataclass(frozen=True, eq=False)
class PilotFit:
    """A process on the scale that `scales.candidates` calls `scale`, chosen from so many runs."""

    scale: str
    chosen_at: int
    process: Process
    left_out: CrossValidation

    @classmethod
    def of(
        cls,
        form: GaussianProcess,
        training_data: TrainingData,
        scale: str,
        transform: Transform,
        start: Hyperparameters | None = None,
    ) -> "PilotFit":
        """Fit on one scale."""
        process = training_data.fit(
            form if start is None else replace(form, restarts=0), transform, start
        )
        left_out = CrossValidation(training_data, transform, *process.leave_one_out())
        return cls(scale, len(training_data), process, left_out)

    @property
    def memory(self) -> Memory:
        """What `refit_pilot` needs."""
        member = Member("flexible", self.process.hyper, ())
        none = np.empty(0, dtype=np.intp)
        return Memory(self.scale, (member,), none, none, self.chosen_at)


def pilot(form: GaussianProcess, training_data: TrainingData, choice: str | float) -> PilotFit:
    """Climb among the scales: the leader's lengths screen all, and the most promising is fitted."""
    form = replace(form, ridges=0)
    options = candidates(choice, training_data.outputs, training_data.focus)
    some = training_data.some() if len(options) > 1 else training_data
    first = next(iter(options))
    leader = PilotFit.of(form, some, first, options.pop(first))
    for turn in range(len(options)):
        screened = _screen(leader, options)
        scale = max(screened, key=screened.__getitem__)
        # The lengths favour their own scale, so the first rival gets a fit whatever it promises.
        if turn and screened[scale] < leader.left_out.mean_log_score:
            break
        rival = PilotFit.of(form, some, scale, options.pop(scale), leader.process.hyper)
        leader = max(leader, rival, key=lambda each: each.left_out.mean_log_score)
    if some is training_data:
        return leader
    transform = leader.left_out.transform
    return PilotFit.of(form, training_data, leader.scale, transform, leader.process.hyper)


def _screen(leader: PilotFit, options: dict[str, Transform]) -> dict[str, float]:
    """Return each scale's mean log score under the leader's hyperparameters."""
    training_data = leader.left_out.training_data
    precision = leader.process.kriging.precision()
    screened = {}
    share = 1 / np.maximum(np.diag(precision), 1e-12)
    for scale, transform in options.items():
        values = transform.forward(training_data.outputs)
        misses = share * (precision @ (values - np.median(values)))
        variance = share * np.mean(misses**2 / share)
        left_out = CrossValidation(training_data, transform, values - misses, variance)
        screened[scale] = left_out.mean_log_score
    return screened


def refit_pilot(
    form: GaussianProcess, training_data: TrainingData, choice: str | float, memory: Memory | None
) -> PilotFit:
    """Refit on the scale in `memory`, unless it is time to choose again."""
    options = candidates(choice, training_data.outputs, training_data.focus)
    if memory is None or memory.scale not in options:
        return pilot(form, training_data, choice)
    start = memory.members[0].hyper
    transform = options[memory.scale]
    form = replace(form, ridges=0)
    if len(training_data) >= _REGROWTH * memory.chosen_at:
        unchanged = training_data.fit(form, transform, start, search=False)
        left_out = CrossValidation(training_data, transform, *unchanged.leave_one_out())
        if not accurate_enough(left_out):
            return pilot(form, training_data, choice)
    kept = PilotFit.of(form, training_data, memory.scale, transform, start)
    return replace(kept, chosen_at=memory.chosen_at)


def _usual(left_out: CrossValidation) -> float:
    return float(np.median(np.abs(left_out.errors)) / 0.6745)


def outlying_runs(left_out: CrossValidation) -> Bools:
    """Return the runs that may be outliers: they miss their prediction grossly.

    A run that errs towards the target, or is among the nearest to it, may be the only clue to the
    answer, and is never one.
    """
    training_data = left_out.training_data
    size = np.abs(left_out.errors)
    values = left_out.transform.forward(training_data.outputs)
    outliers = size > 3.5
    misses = np.abs(values - left_out.mean) / (
        values[~outliers].std() + 1e-300 if (~outliers).any() else 1
    )
    # The lengths may have shrunk to suit a spike, and then its miss is gross in size alone.
    outliers &= (misses > 2) | ((misses > 0.5) & (size > _OUTLYING * _usual(left_out)))
    both = np.array([training_data.outputs, left_out.transform.inverse(left_out.mean)])
    beyond, expected = both - np.clip(both, *training_data.focus)
    outliers &= np.abs(beyond) > np.quantile(np.abs(beyond), 0.25)
    outliers &= (np.sign(beyond) != np.sign(expected)) | (np.abs(beyond) > np.abs(expected))
    # An outlier drags its neighbours' predictions with it, so only the clearest go at once.
    return np.asarray(outliers & (size >= size[outliers].max(initial=0) / 1.5))


def without_outliers(form: GaussianProcess, whole: PilotFit, choice: str | float) -> PilotFit:
    """Return the pilot fit without the outliers, if they spoil the prediction of the others.

    A run that is merely extreme spoils nothing, and is the only witness of its surroundings.
    """
    before = whole.left_out
    rest = whole
    form = replace(form, ridges=0)
    while (
        len(rest.left_out.training_data) > 10 and (outliers := outlying_runs(rest.left_out)).any()
    ):
        training_data = rest.left_out.training_data
        transform = before.transform
        without = PilotFit.of(form, training_data.rows(~outliers), whole.scale, transform)
        moments = without.process.predict(training_data.inputs[outliers])
        errors = np.abs(CrossValidation(training_data.rows(outliers), transform, *moments).errors)
        if not (confirmed := errors > max(_OUTLYING * _usual(without.left_out), 4)).any():
            break
        if not confirmed.all():
            outliers[outliers.copy()] = confirmed
            without = PilotFit.of(form, training_data.rows(~outliers), whole.scale, transform)
        rest = without
    if rest is whole:
        return whole
    rest = pilot(form, rest.left_out.training_data, choice)
    kept = np.isin(before.training_data.ids, rest.left_out.training_data.ids)
    spoilt = CrossValidation(
        rest.left_out.training_data, before.transform, before.mean[kept], before.variance[kept]
    )
    return rest if beats(rest.left_out, spoilt) else whole
