"""The runs as learning needs them: weighted by their nearness to the targets."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.fitting import fit_process
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.kriging import Hyperparameters
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.emulators._protocol import Emulator
from histmatch.models.emulator_set import PooledRuns, Remoteness, SiteModels
from histmatch.models.transforms import Transform
from histmatch.problem.target_table import TargetTable

ENOUGH_RUNS = 120
"""So many runs tell models apart: they rank the scales, show a jump, or fill a fold."""


def enough_runs(dim: int) -> int:
    """Return how many runs of so many inputs can stand for all in a screening."""
    return max(ENOUGH_RUNS, 5 * dim)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """What one output is learned from.

    Attributes
    ----------
    ids, inputs, outputs
        Runs at distinct inputs, scaled to about [0, 1].
    weights
        How near each run is to the targets, and so how much its error matters: up to 1.
    focus
        The range of the output at whose ends accuracy matters.
    noise
        The variance of each output, if it is known to be noisy.
    remoteness
        If the runs have begun to gather in a region, how far each is from the targets.
    """

    ids: Ints
    inputs: Floats
    outputs: Floats
    weights: Floats
    focus: tuple[float, float]
    noise: Floats | None = None
    remoteness: Floats | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def rows(self, rows: Bools | Ints) -> "TrainingData":
        """Return some of the runs."""
        return TrainingData(
            self.ids[rows],
            self.inputs[rows],
            self.outputs[rows],
            self.weights[rows],
            self.focus,
            None if self.noise is None else self.noise[rows],
            None if self.remoteness is None else self.remoteness[rows],
        )

    def some(self) -> "TrainingData":
        """Return enough runs to rank the scales by: of many, some that are not the most remote.

        They get no distance nugget, which would hide how badly a scale suits them.
        """
        most = enough_runs(self.inputs.shape[1])
        rows = np.random.default_rng(0).permutation(len(self))
        if self.remoteness is not None:
            nearest = np.sort(self.remoteness)[: max(most, 2 * len(self) // 3)]
            rows = rows[self.remoteness[rows] <= nearest[-1]]
        rows = np.sort(rows[: most if len(rows) > 1.25 * most else None])
        same = self.remoteness is None and len(rows) == len(self)
        return self if same else replace(self.rows(rows), remoteness=None)

    @property
    def near_shares(self) -> Floats:
        """The `weights` without their floor, as shares that sum to 1.

        Sums of squares need these: remote runs' are so large that a small weight lets them decide.
        """
        weights = self.weights - 0.999 * self.weights.min()
        return np.asarray(weights / weights.sum())

    def noise_on(self, transform: Transform) -> Floats | None:
        """Return `noise` on another scale."""
        return None if self.noise is None else self.noise * transform.slope(self.outputs) ** 2

    def fit(
        self,
        form: GaussianProcess,
        transform: Transform,
        start: Hyperparameters | None = None,
        *,
        search: bool = True,
    ) -> Process:
        """Fit a process, from `start` or, without `search`, exactly to it."""
        values = transform.forward(self.outputs)
        noise = self.noise_on(transform)
        return fit_process(
            form,
            self.inputs,
            values,
            noise,
            start,
            search=search,
            remoteness=self.remoteness,
            sparse=True,
        )


@dataclass(frozen=True)
class Policy:
    """How an output's emulator is made: from which template, and on which scale.

    `outputs` counts all that the study emulates, since an error in any one can rule an input out,
    as it does beyond so many `sigmas`. An output that depends on only some inputs has their
    features' columns in `seen`. With `sums_logs`, the score is a sum of squares of its log errors.
    """

    template: Emulator
    transform: str | float = "auto"
    textbook: bool = False
    outputs: int = 1
    sigmas: float = 3.0
    seen: tuple[int, ...] | None = None
    sums_logs: bool = False


@dataclass(frozen=True, eq=False)
class Training:
    """Runs, with each output's least and greatest acceptable value and the policy for its model.

    If some elements of very long arrays are left out, `whole` has them all. Nearness to the targets
    is `judged` by all outputs, or by those of one of the `sites`.
    """

    runs: PooledRuns
    table: TargetTable
    focus: tuple[Floats, Floats]
    policies: tuple[Policy, ...]
    max_outputs: int | None = None
    of_mean: bool = False
    whole: "Training | None" = None
    sites: tuple[SiteModels, ...] = ()
    judged: Ints | slice = field(default_factory=lambda: slice(None))

    def at_site(self, site: SiteModels) -> "Training":
        """Return the runs weighted by their nearness to one site's targets."""
        return replace(self, judged=site.columns)

    @property
    def fittable(self) -> bool:
        """Whether there are runs enough for emulators. If not, a tiny space was run in full."""
        return len(self.runs.ids) >= LEAST_RUNS

    def in_full(self, columns: Ints) -> tuple[TargetTable, Floats, Ints]:
        """Return the targets, outputs and columns of an array, with any elements left out here."""
        parent = self.table.parents[columns[0]]
        whole = self.whole or self
        if len(whole.table.arrays[parent]) == len(self.table.arrays[parent]):
            return self.table, self.outputs[:, columns], columns
        columns = whole.table.arrays[parent]
        return whole.table, whole.outputs[:, columns], columns

    @cached_property
    def tolerances(self) -> Floats:
        """For each output, the size of an error that matters, as a standard deviation."""
        low, high = self.focus
        sizes = (high - low) / 6
        unstated = ~(np.isfinite(high - low) & (high > low))
        spread = np.subtract(*np.quantile(self.runs.means[:, unstated], [0.75, 0.25], axis=0))
        sizes[unstated] = np.where(spread > 0, spread / 20, 1.0)
        return sizes

    @cached_property
    def rounding(self) -> Floats:
        """The variance that each exact output has for being rounded to some decimal, or a count."""
        found = np.zeros(len(self.table))
        for columns in self.table.arrays.values():
            values = self.runs.means[:, columns]
            for step in 10.0 ** -np.arange(7) if np.ptp(values) else ():
                if np.abs(values / step - np.round(values / step)).max() < 1e-6:
                    found[columns] = step**2 / 12 * (np.abs(values).max() < 1e9 * step)
                    break
        return found * ~self.runs.noisy

    @cached_property
    def outputs(self) -> Floats:
        """The runs' outputs, with any that is lacking taken to meet its target."""
        means = self.runs.means
        lacking = self.runs.lacking
        return means if lacking is None else np.where(lacking, np.clip(means, *self.focus), means)

    @cached_property
    def misses(self) -> Floats:
        """How far each run's outputs lie outside the acceptable range, in tolerances."""
        return np.abs(self.outputs - np.clip(self.outputs, *self.focus)) / self.tolerances

    @cached_property
    def distance(self) -> Floats:
        """How far each run is from meeting the targets; 0 if it meets them all."""
        distance = np.log1p(self.misses[:, self.judged] / 3).sum(axis=1)
        if self.runs.lacking is not None:  # as a run from before a site was added does
            distance[self.runs.lacking[:, self.judged].all(axis=1)] = distance.max() + 1
        return np.asarray(distance)

    @cached_property
    def remote(self) -> Remoteness:
        """Measures how far the `judged` outputs are from the targets, for a distance nugget."""
        return Remoteness(*(part[self.judged] for part in (*self.focus, self.tolerances)))

    @cached_property
    def weights(self) -> Floats:
        """How much the error at each run matters: most for the third nearest the targets."""
        distance = self.distance
        nearer = np.searchsorted(np.sort(distance), distance)
        return np.asarray(np.maximum(np.exp(-((nearer / max(len(distance) / 3, 12)) ** 2)), 0.1))
