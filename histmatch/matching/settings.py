"""A calibration problem with the choices that shape each wave."""

import dataclasses
from collections.abc import Mapping
from copy import copy
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from histmatch._errors import (
    InputError,
    InputTypeError,
    check_choice,
    check_count,
    check_number,
    listing,
    suggest,
)
from histmatch._messages import Argument, Phrase
from histmatch.emulators import Emulator, GaussianProcess
from histmatch.learning.scales import check_transform
from histmatch.learning.training import Policy, Training
from histmatch.matching import cut
from histmatch.matching.error_estimates import ErrorEstimate
from histmatch.matching.implausibility import MEASURES, RANKS, THREE_SIGMA, Criterion
from histmatch.models.emulator_set import PooledRuns, SiteModels
from histmatch.problem.cube import Cube
from histmatch.problem.dependence import Dependence
from histmatch.problem.inputs import describe
from histmatch.problem.likelihood import TargetLikelihood
from histmatch.problem.space import Space, as_space, cube_of
from histmatch.problem.target_table import TargetTable
from histmatch.problem.targets import Target, judged_jointly, with_label
from histmatch.problem.unknown_errors import OBSERVATIONS_EACH
from histmatch.samplers._protocol import Sampler


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments that `Study` and `Wave` share; `Study` describes them.

    A wave's settings also have its `estimates` of any unknown errors, which the `criterion` uses.
    """

    space: Space
    targets: Mapping[str, Target]
    _: KW_ONLY
    emulator: Emulator | None = None
    sampler: Sampler | None = None
    measure: str | None = None
    cutoff: float | None = None
    measurement_covariance: object = None
    discrepancy_covariance: object = None
    transforms: Mapping[str, str | float] | str | float = "auto"
    stochastic: bool = False
    max_outputs: int | None = None
    samples: int = 1000
    textbook: bool = False
    timeouts_rule_out: bool = False
    observed: str = "run"
    # The default cutoff of the day when a stored study began, which it keeps.
    kept_cutoff: InitVar[float | None] = None
    criterion: Criterion = field(init=False)
    dependence: Dependence = field(init=False)
    estimates: tuple[ErrorEstimate, ...] = field(init=False, default=())
    _stated: "Settings | None" = field(init=False, default=None)

    @classmethod
    def of(cls, space: Any, targets: Any, **options: Any) -> "Settings":
        """Build settings from a user's keywords, naming any that is misspelt."""
        known = [f.name for f in dataclasses.fields(cls) if f.init]
        for name in options:
            if name not in known:
                raise InputTypeError(f"there is no setting {name!r}.{suggest(name, known)}")
        return cls(space, targets, **options)

    def __post_init__(self, kept_cutoff: float | None) -> None:
        table = TargetTable.of(self.targets)
        covariances = (self.measurement_covariance, self.discrepancy_covariance)
        unknown = any(target.unknown for target in self.targets.values())
        if unknown and any(matrix is not None for matrix in covariances):
            raise InputError("errors cannot be estimated beside a covariance matrix; drop one.")
        measure = self._usual_measure() if self.measure is None else self.measure
        criterion = checked_criterion(
            table, measure, kept_cutoff if self.cutoff is None else self.cutoff, *covariances
        )
        object.__setattr__(self, "criterion", criterion)
        object.__setattr__(self, "space", as_space(self.space))
        object.__setattr__(self, "targets", dict(self.targets))
        claims = {name: self.targets[name].depends_on for name in table.arrays}
        object.__setattr__(self, "dependence", Dependence.of(self.space, claims))
        for name in table.columns:
            if name in self.space:
                raise InputError(f"{name!r} names both an input and a target; rename one.")
        self._require_observations()
        _check_plugin("emulator", self.emulator, Emulator, "fit(X, y) and predict(X)")
        _check_plugin("sampler", self.sampler, Sampler, "sample(region, n, rng)")
        check_choice("observed", self.observed, ("run", "mean"))
        check_count("samples", self.samples, least=50, most=1_000_000)
        if self.max_outputs is not None:
            check_count("max_outputs", self.max_outputs, least=criterion.rank or 1)
        if isinstance(self.transforms, Mapping):
            for name, choice in self.transforms.items():
                if name not in self.targets:
                    raise InputError(
                        f"transforms names {name!r}, which has no "
                        f"target.{suggest(name, self.targets)}"
                    )
                check_transform(choice)
            object.__setattr__(self, "transforms", dict(self.transforms))
        else:
            check_transform(self.transforms)

    def _usual_measure(self) -> str:
        """Return the multivariate measure where errors are related, or a long tail may be in them.

        The worst output alone cannot see a correlation, and is decided by any spike.
        """
        targets = self.targets.values()
        if self.cutoff is not None or self.textbook or any(each.share < 1 for each in targets):
            return "max"
        matrices = (self.measurement_covariance, self.discrepancy_covariance)
        jointly = any(each is not None for each in matrices) or any(map(judged_jointly, targets))
        return "multivariate" if jointly else "max"

    def _require_observations(self) -> None:
        """Refuse to estimate errors from observations that the inputs alone could fit."""
        vague = sum(
            not own.stated for each in self.targets.values() for own in each.unknown.values()
        )
        inputs = sum(kind.levels > 1 for kind in self.space.values())
        needed = inputs + OBSERVATIONS_EACH * vague
        if vague and self.criterion.observations < needed:
            raise InputError(
                f"{self.criterion.observations} observations are too few to estimate errors beside "
                f"{inputs} inputs, which takes {needed}: an error could not be told from a "
                "misfit. ",
                Phrase.GIVE_A_PRIOR,
                ".",
            )

    @property
    def labels(self) -> dict[str, str]:
        """The labels of the inputs and targets. A target without one is shown with any units."""
        units = {name: f"{name} [{own.units}]" for name, own in self.targets.items() if own.units}
        return units | self.given_labels

    @property
    def given_labels(self) -> dict[str, str]:
        """The labels that the user wrote."""
        targets = {name: own.label for name, own in self.targets.items() if own.label}
        return self.space.labels | targets

    def relabel(self, labels: Mapping[str, str]) -> None:
        """Take on these labels. They decide nothing, so no wave or comparison is affected."""
        known = {*self.space, *self.cube.entries}
        inputs = {name: label for name, label in labels.items() if name in known}
        if not inputs.items() <= self.space.labels.items():
            object.__setattr__(self, "space", Space(self.space, labels=inputs))
        targets = {
            name: own if labels.get(name) == own.label else with_label(own, labels.get(name))
            for name, own in self.targets.items()
        }
        object.__setattr__(self, "targets", targets)

    @property
    def stated(self) -> "Settings":
        """The settings as the user gave them, without a wave's estimates."""
        return self._stated or self

    @cached_property
    def likelihoods(self) -> dict[str, TargetLikelihood]:
        """The likelihood of each target that has unknown errors."""
        if self._stated is not None:
            return self._stated.likelihoods
        return {name: TargetLikelihood(own) for name, own in self.targets.items() if own.unknown}

    def with_estimates(self, estimates: tuple[ErrorEstimate, ...]) -> "Settings":
        """Return the settings with the unknown errors at the sizes that are in force."""
        if not estimates:
            return self
        sized = copy(self)
        table = TargetTable.of(self.targets, {each.target: each.in_force for each in estimates})
        object.__setattr__(sized, "criterion", replace(self.criterion, table=table))
        object.__setattr__(sized, "estimates", estimates)
        object.__setattr__(sized, "_stated", self.stated)
        return sized

    def estimated_table(
        self, names: tuple[str, ...] | None = None, *, fitting: bool = False
    ) -> TargetTable:
        """Return all columns, or those with these `names`, with unknown errors at their medians.

        For `fitting`, an unknown bias is left free.
        """
        table = self.criterion.table
        if self.estimates:
            sizes = {
                own.target: own.for_fitting if fitting else own.medians for own in self.estimates
            }
            table = TargetTable.of(self.targets, sizes)
        if names is None or len(names) == len(table):
            return table
        return table.take(np.array([table.positions[name] for name in names]))

    def following(self, earlier: "Settings") -> "Settings":
        """Keep the default cutoff of earlier settings, unless what it depends on has changed."""
        grounds = [
            (each.cutoff, rule.measure, len(rule.table), rule.observations)
            for each, rule in ((self, self.criterion), (earlier, earlier.criterion))
        ]
        return (
            replace(self, kept_cutoff=earlier.criterion.cutoff)
            if grounds[0] == grounds[1]
            else self
        )

    def judging(self, names: tuple[str, ...]) -> "Settings":
        """Return the settings of a wave that predicts only these columns."""
        table = self.criterion.table
        if len(names) == len(table):
            return self
        part = copy(self)
        columns = np.array([table.positions[name] for name in names])
        object.__setattr__(part, "criterion", cut.for_sample(self.criterion, columns))
        return part

    def same_rule(self, other: "Settings") -> bool:
        """Tell whether two settings accept the same outputs, estimates aside."""
        ours = self.stated.criterion
        theirs = other.stated.criterion
        return (
            dict(self.targets) == dict(other.targets)
            and (ours.measure, ours.cutoff) == (theirs.measure, theirs.cutoff)
            and self.observed == other.observed
            and len(ours.table.ties) == len(theirs.table.ties)
            and all(
                np.array_equal(a.columns, b.columns)
                and np.array_equal(np.asarray(a.covariance.given), np.asarray(b.covariance.given))
                for a, b in zip(ours.table.ties, theirs.table.ties, strict=True)
            )
        )

    def same_inputs(self, other: "Settings") -> bool:
        """Tell whether a point of the cube is the same setting, and the same features, in both."""
        ours, theirs = ([(n, describe(k)) for n, k in each.space.items()] for each in (self, other))
        return ours == theirs

    def same_prior(self, other: "Settings") -> bool:
        """Tell whether volumes under both are shares of the same thing."""
        # A constraint that a file could not hold is known by its checksum.
        ours, theirs = (
            getattr(c := each.space.constraint, "checksum", c) for each in (self, other)
        )
        return self.same_inputs(other) and ours == theirs

    def same_learning(self, other: "Settings") -> bool:
        """Tell whether the choices behind one's models suit the other's targets and options too."""
        options = [(repr(each.emulator), each.transforms, each.textbook) for each in (self, other)]
        return self.same_rule(other) and options[0] == options[1]

    @property
    def cube(self) -> Cube:
        """The map between the inputs and the unit cube."""
        return cube_of(self.space)

    def training(self, runs: PooledRuns) -> Training:
        """Return what learning needs to know of the runs and the settings."""
        table = self.criterion.table
        policies = {name: self._policy(name) for name in table.arrays}
        return Training(
            runs,
            table,
            self.criterion.focus,
            tuple(policies[parent] for parent in table.parents),
            self.max_outputs,
            self.observed == "mean",
            sites=self._sites(),
        )

    @property
    def _one_emulator(self) -> bool:
        """Whether the user's emulator models all outputs together, and so sees all inputs."""
        return bool(getattr(self.emulator, "correlated", False))

    @property
    def most_inputs(self) -> int:
        """The most inputs that any emulator sees, by which the number of runs is chosen."""
        return len(self.space) if self._one_emulator else self.dependence.most_inputs

    @property
    def judges_sites_apart(self) -> bool:
        """Whether a match is one at every site, and the sites hold most of the inputs.

        Under any other measure, what one site misses by decides what another may.
        """
        own = sum(len(site.inputs) for site in self.dependence.sites)
        return self.criterion.rank == 1 and not self.textbook and own > len(self.dependence.shared)

    def _sites(self) -> tuple[SiteModels, ...]:
        """Return the sites of the targets that are judged, unless those are of one alone."""
        arrays = self.criterion.table.arrays
        sites = [site for site in self.dependence.sites if site.targets[0] in arrays]
        if len(sites) < 2 or self._one_emulator:
            return ()
        return tuple(
            SiteModels(
                site.label,
                np.concatenate([arrays[name] for name in site.targets]),
                self.cube.axes(site.inputs),
            )
            for site in sites
        )

    def _policy(self, output: str) -> Policy:
        given = self.transforms
        choice = given.get(output, "auto") if isinstance(given, Mapping) else given
        template = self.emulator
        if template is None:
            plain = GaussianProcess(trend="constant", warp=False, cautious=False, ridges=0)
            template = plain if self.textbook else GaussianProcess()
        if self.textbook and choice == "auto":
            choice = "identity"
        criterion = self.criterion
        sigmas = (
            cut.usual_cutoff(criterion.table, "max") if criterion.rank is None else criterion.cutoff
        )
        sigmas = max(sigmas, THREE_SIGMA)
        seen = None
        if output in self.dependence.inputs and not self._one_emulator:
            seen = tuple(self.cube.feature_columns(self.dependence.inputs[output]).tolist())
        table = criterion.table
        sums_logs = criterion.rank is None and bool(table.log[table.arrays[output]].all())
        return Policy(template, choice, self.textbook, len(table), sigmas, seen, sums_logs)


def checked_criterion(
    table: TargetTable,
    measure: str = "max",
    cutoff: float | None = None,
    measurement_covariance: object = None,
    discrepancy_covariance: object = None,
) -> Criterion:
    """Return the criterion that a user's choices describe, with the usual cutoff by default."""
    check_choice("measure", measure, MEASURES)
    if RANKS.get(measure, 1) > len(table):
        raise InputError(
            Argument("measure", measure),
            f" needs at least {RANKS[measure]} targets, and there are {len(table)}; use ",
            Argument("measure", "max"),
            ".",
        )
    if cutoff is not None:
        cutoff = check_number("cutoff", cutoff, above=0)
    if table.shares and measure not in RANKS:
        raise InputError(
            f"the target {listing(table.shares)} has a share, which counts misses, and the "
            "multivariate measure sums them; use ",
            Argument("measure", "max"),
            ".",
        )
    table = table.with_covariances(measurement_covariance, discrepancy_covariance)
    return Criterion(table, measure, cutoff or cut.usual_cutoff(table, measure))


def _check_plugin(name: str, given: object, protocol: type, methods: str) -> None:
    if isinstance(given, type):
        raise InputTypeError(
            f"{name} must be an instance: write {given.__name__}(), with brackets."
        )
    if given is not None and not isinstance(given, protocol):
        raise InputTypeError(f"{name} must be an object with {methods}; got {given!r}.")
    if name == "emulator" and hasattr(given, "get_params") and hasattr(given, "score"):
        raise InputTypeError("wrap a scikit-learn regressor in hm.emulators.ScikitLearn(...).")
