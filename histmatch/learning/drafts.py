"""A first fit to all the runs, which proposes a scale and finds the runs that are wild.

Its hyperparameters have seen the runs that score it, so it only proposes. `selection` decides.
"""

from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Bools
from histmatch.emulators.process.fitted import Process
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.kriging import Hyperparameters
from histmatch.learning.fits import Examples, LeftOut
from histmatch.learning.scales import candidates
from histmatch.models.scaled import Member, Memory
from histmatch.models.transforms import Transform

_REGROWTH = 1.4  # a choice stands until there are this many times the runs
_MOST_SCALES = 5  # that get a fit of their own
_PROPOSING = 120  # runs, or five an input: enough to rank the scales
_WILD = 10.0  # times the usual error: under one run in a thousand, even with the tails of t₄
_MOST_WILD = 0.05
_SPOILT = 0.2  # in log density a run: errors a fifth larger


@dataclass(frozen=True, eq=False)
class Draft:
    """A process on the scale that `scales.candidates` calls `scale`, chosen from so many runs.

    `narrowly` says that it beat the user's own scale by too little to be sure.
    """

    scale: str
    chosen_at: int
    process: Process
    left_out: LeftOut
    narrowly: bool = False

    @classmethod
    def of(
        cls,
        form: GaussianProcess,
        examples: Examples,
        scale: str,
        transform: Transform,
        start: Hyperparameters | None = None,
    ) -> "Draft":
        """Fit on one scale."""
        process = examples.fit(
            form if start is None else replace(form, restarts=0), transform, start
        )
        left_out = LeftOut(examples, transform, *process.leave_one_out())
        return cls(scale, len(examples), process, left_out)

    @property
    def memory(self) -> Memory:
        """What `redraft` needs."""
        member, none = Member("flexible", self.process.hyper, ()), np.empty(0, dtype=np.intp)
        return Memory(self.scale, (member,), none, none, self.chosen_at)


def draft(form: GaussianProcess, examples: Examples, choice: str | float) -> Draft:
    """Climb among the scales: the leader's lengths screen all, and the most promising is fitted."""
    form, options = replace(form, ridges=0), candidates(choice, examples.outputs, examples.focus)
    some, first = examples.some(max(_PROPOSING, 5 * examples.inputs.shape[1])), next(iter(options))
    some = some if len(options) > 1 else examples
    leader = plain = Draft.of(form, some, first, options.pop(first))
    for turn in range(min(_MOST_SCALES - 1, len(options))):
        screened = _screen(leader, options)
        scale = max(screened, key=screened.__getitem__)
        # The lengths favour their own scale, so the first rivals get a fit whatever they promise.
        if turn > (len(some) == len(examples)) and screened[scale] < leader.left_out.merit - 0.1:
            break
        rival = Draft.of(form, some, scale, options.pop(scale), leader.process.hyper)
        leader = max(leader, rival, key=lambda each: each.left_out.merit)
    narrowly = leader is not plain and not leader.left_out.displaces(plain.left_out, errors=3)
    if some is not examples:
        transform, start = leader.left_out.transform, leader.process.hyper
        leader = Draft.of(form, examples, leader.scale, transform, start)
    return replace(leader, narrowly=narrowly)


def _screen(leader: Draft, options: dict[str, Transform]) -> dict[str, float]:
    """Return each scale's merit under the leader's hyperparameters."""
    examples, precision, screened = leader.left_out.examples, leader.process.kriging.precision(), {}
    share = 1 / np.maximum(np.diag(precision), 1e-12)
    for scale, transform in options.items():
        values = transform.forward(examples.outputs)
        misses = share * (precision @ (values - np.median(values)))
        variance = share * np.mean(misses**2 / share)
        screened[scale] = LeftOut(examples, transform, values - misses, variance).merit
    return screened


def redraft(
    form: GaussianProcess, examples: Examples, choice: str | float, memory: Memory | None
) -> Draft:
    """Refit on the scale in `memory`, unless it is time to choose again."""
    options = candidates(choice, examples.outputs, examples.focus)
    if memory is None or memory.scale not in options:
        return draft(form, examples, choice)
    start, form = memory.members[0].hyper, replace(form, ridges=0)
    kept = Draft.of(form, examples, memory.scale, options[memory.scale], start)
    if len(examples) >= _REGROWTH * memory.chosen_at and not kept.left_out.ample:
        return draft(form, examples, choice)
    return replace(kept, chosen_at=memory.chosen_at)


def _usual(left_out: LeftOut) -> float:
    return float(np.median(np.abs(left_out.errors)) / 0.6745)


def wild_runs(left_out: LeftOut, room: int) -> Bools:
    """Find up to `room` runs that may be wild: they miss their prediction grossly.

    A run that errs towards the target, or is among the nearest to it, may be the only clue to the
    answer, and is never wild.
    """
    examples, size = left_out.examples, np.abs(left_out.errors)
    values = left_out.transform.forward(examples.outputs)
    wild = size > 3.5
    misses = np.abs(values - left_out.mean) / (values[~wild].std() + 1e-300 if (~wild).any() else 1)
    # The lengths may have shrunk to suit a spike, and then its miss is gross in size alone.
    wild &= (misses > 2) | ((misses > 0.5) & (size > _WILD * _usual(left_out)))
    both = np.array([examples.outputs, left_out.transform.inverse(left_out.mean)])
    beyond, expected = both - np.clip(both, *examples.focus)
    wild &= np.abs(beyond) > np.quantile(np.abs(beyond), 0.25)
    wild &= (np.sign(beyond) != np.sign(expected)) | (np.abs(beyond) > np.abs(expected))
    # A wild run drags its neighbours' predictions with it, so only the clearest go at once.
    wild &= size >= size[wild].max(initial=0) / 1.5
    return np.asarray(wild & (wild.sum() <= room))


def tamed(form: GaussianProcess, whole: Draft, choice: str | float) -> Draft:
    """Return the draft without the wild runs, if they spoil the prediction of the others.

    A run that is merely extreme spoils nothing, and is the only witness of its surroundings.
    """
    before, rest = whole.left_out, whole
    form, room = replace(form, ridges=0), max(int(_MOST_WILD * len(before.examples)), 1)
    while len(rest.left_out.examples) > 10 and (wild := wild_runs(rest.left_out, room)).any():
        examples, transform = rest.left_out.examples, before.transform
        without = Draft.of(form, examples.rows(~wild), whole.scale, transform)
        blind = without.process.predict(examples.inputs[wild])
        errors = np.abs(LeftOut(examples.rows(wild), transform, *blind).errors)
        if not (confirmed := errors > max(_WILD * _usual(without.left_out), 4)).any():
            break
        if not confirmed.all():
            wild[wild.copy()] = confirmed
            without = Draft.of(form, examples.rows(~wild), whole.scale, transform)
        rest, room = without, room - int(wild.sum())
    if rest is whole:
        return whole
    rest = draft(form, rest.left_out.examples, choice)
    kept = np.isin(before.examples.ids, rest.left_out.examples.ids)
    spoilt = LeftOut(
        rest.left_out.examples, before.transform, before.mean[kept], before.variance[kept]
    )
    return rest if rest.left_out.merit > spoilt.merit + _SPOILT else whole
