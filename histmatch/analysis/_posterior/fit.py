"""A model with data: its likelihood, and a start from least squares."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, SimulatorError, check_choice
from histmatch._types import Floats
from histmatch.analysis._posterior.error_parameters import ErrorParameters, title
from histmatch.analysis._shared.cheap_model import CheapModel
from histmatch.analysis._shared.simulator import BARE, Simulator
from histmatch.matching.implausibility import Criterion
from histmatch.problem.cf import with_coordinates
from histmatch.problem.designs import farthest_first
from histmatch.problem.inputs import Input
from histmatch.problem.likelihood import TargetLikelihood
from histmatch.problem.space import Space
from histmatch.problem.target_table import TargetTable
from histmatch.problem.targets import Target, typical_sizes
from histmatch.problem.unknown_errors import BIAS
from histmatch.samplers._chains.driver import Chains, join
from histmatch.samplers._density.coordinates import Columns, Flat
from histmatch.samplers._density.targets import Density
from histmatch.samplers._density.walks import scatter

_STARTS = 6


class ModelWithData:
    """Data, a model of them, and their errors.

    `space` holds the model's parameters, the error sds that are `sampled`, and the `unknown` errors
    of any targets. `sampled` gives, for each sd, the data that it applies to.
    """

    def __init__(
        self,
        function: Simulator,
        space: Space,
        data: Any,
        sd: Any,
        covariance: object,
        options: Mapping[str, object],
    ) -> None:
        data = with_coordinates(data) if hasattr(data, "data_vars") else data
        data = dict(data.items()) if isinstance(data, Mapping | pd.DataFrame) else {BARE: data}
        sds = (
            dict(sd.items()) if isinstance(sd, Mapping | pd.DataFrame) else dict.fromkeys(data, sd)
        )
        for name in sds:
            check_choice("a name in sd", name, data)
        targets = {}
        priors = {}
        for name, values in data.items():
            error = sds.get(name)
            if (own := isinstance(values, Target)) or covariance is not None:
                if error is not None:
                    raise InputError(f"the errors of {name!r} are given twice; leave out sd.")
                targets[name] = values if own else Target(values, sd=0)
                continue
            if error is None or isinstance(error, Input) or hasattr(error, "cdf"):
                priors[name] = error or Flat(0, np.inf, logarithm=True)
                error = 1.0
            try:
                targets[name] = Target(values, sd=error)
            except (InputError, InputTypeError) as fault:
                raise type(fault)(f"the data for {name!r} cannot be used: ", fault) from None
        unknown = {name: TargetLikelihood(own) for name, own in targets.items() if own.unknown}
        if unknown and covariance is not None:
            raise InputError("errors cannot be estimated beside a covariance matrix; drop one.")
        no_bias = {name: typical_sizes(targets[name]) | {BIAS: 0.0} for name in unknown}
        table = TargetTable.of(targets, no_bias).with_covariances(covariance, None)
        if (table.low < table.high).any():
            raise InputError(
                "an interval has no likelihood of its own here; give a value with its sd, or match "
                "it in a study."
            )
        if not (table.total_variance > 0).all():
            raise InputError("sd must be above 0; leave it out to have it sampled.")
        # One sd for all outputs would mix their units, so each has its own.
        titles = {name: "sd" if len(data) == 1 else f"sd_{name}" for name in priors}
        if taken := set(titles.values()) & set(space):
            raise InputError(f"{taken.pop()!r} names the sampled error; rename that parameter.")
        self.unknown = ErrorParameters(unknown)
        self.space = self.unknown.after(
            Space({**space, **{titles[k]: v for k, v in priors.items()}}, space.constraint)
        )
        if any(self.space[each].bounds[0] < 0 for each in titles.values()):
            raise InputError("the prior of an error's sd must not allow negative values.")
        self.sampled = {titles[name]: np.array(table.parents) == name for name in priors}
        self.table = table
        self._known = ~np.isin(table.parents, list(unknown))
        self._ties = [tie for tie in table.ties if self._known[tie.columns].all()]
        self.failures = 0
        self.model = CheapModel(function, space, table.columns, options, targets)

    def errors(self, outputs: Floats, columns: Columns, rng: np.random.Generator) -> Floats:
        """Return the outputs as they might be observed."""
        unbiased = self.unknown.unbiased(self.table, outputs, columns)
        return self.table.observe(unbiased, self.sd(columns), rng)

    def sd(self, columns: Columns) -> Floats:
        """Return the sd of each datum at each row."""
        sd = np.tile(np.sqrt(self.table.total_variance), (len(columns[self.model.inputs[0]]), 1))
        for name, data in self.sampled.items():
            sd[:, data] = np.maximum(columns[name][:, None], 1e-300)
        self.unknown.fill_sd(self.table, sd, columns)
        return sd

    def standardised(self, outputs: Floats, sd: Floats) -> Floats:
        """Return rows of residuals, with 0 for any that a share excuses.

        They are independent and normal, except where the errors are unknown.
        """
        gaps = np.where(self._known, self.table.gap(outputs), self.table.error(outputs))
        residuals = gaps / sd
        for columns, errors in self._ties:
            residuals[:, columns] = errors.whiten(gaps[:, columns])
        if self.table.shares:
            residuals *= Criterion(self.table, "max", 0).forgive(np.abs(residuals)) != 0
        return residuals

    def log_likelihood(self, columns: Columns) -> Floats:
        """Return the log likelihood at each row. Failed runs get none, and are counted."""
        sd = self.sd(columns)
        outputs = self.model(columns)
        with np.errstate(over="ignore"):
            each = self.table.log_ratios(outputs) - self.standardised(outputs, sd) ** 2 / 2
        logs = each[:, self._known].sum(axis=1)
        apart = self._known.copy()
        for tied, errors in self._ties:
            logs -= errors.log_determinant / 2
            apart[tied] = False
        logs -= np.log(math.sqrt(2 * math.pi) * sd[:, apart]).sum(axis=1)
        for name in self.unknown.likelihoods:
            logs += self.unknown.log_density(name, outputs[:, self.table.arrays[name]], columns)
        failed = np.isnan(logs)
        self.failures += int(failed.sum())
        return np.where(failed, -np.inf, logs)

    def with_errors(self, starts: pd.DataFrame) -> pd.DataFrame:
        """Give each start the errors that suit its residuals. Drop those that fail."""
        outputs = self.model({k: starts[k].to_numpy() for k in self.model.inputs})
        good = ~np.isnan(outputs).any(axis=1)
        if not good.any():
            raise SimulatorError(f"the model failed at every start: {self.model.error}.")
        self.failures += int((~good).sum())
        return starts[good].assign(**self._suited(outputs[good]))

    def _suited(self, outputs: Floats) -> dict[str, Floats]:
        """Return a value of each error's parameter that suits each row of `outputs`."""
        found = {name: self._best_sd(name, outputs - self.table.low) for name in self.sampled}
        for name, own in self.unknown.likelihoods.items():
            sizes = own.rough_sizes(own.errors(outputs[:, self.table.arrays[name]]))
            found |= {title(name, error): values for error, values in sizes.items()}
        return found

    def _best_sd(self, name: str, residuals: Floats) -> Floats:
        data = self.sampled[name]
        kind = self.space[name]
        sd = np.sqrt((np.clip(residuals[:, data], -1e100, 1e100) ** 2).mean(axis=1))
        if isinstance(kind, Flat):
            return np.asarray(np.maximum(sd, 1e-12 * (np.abs(self.table.low[data]).max() or 1)))
        return np.asarray(np.clip(sd, *kind.from_unit(np.array([1e-6, 1 - 1e-6]))))

    def start(
        self, density: Density, pool: Chains, n: int, rng: np.random.Generator
    ) -> tuple[Chains, pd.Series]:
        """Return points about each good least-squares fit, and the best fit.

        The points have the covariance (JᵀJ)⁻¹, with J the Jacobian of the residuals in sds.
        """
        pool = pool.take(np.argsort(pool.scores)[: 8 * _STARTS])
        rows = np.union1d([0], farthest_first(pool.points, min(_STARTS, len(pool.scores))))
        fits = [self._descend(density, point) for point in pool.points[rows]]
        scores = density.score(np.array([point for point, _ in fits]))
        kept: list[tuple[Floats, Floats]] = []
        for k in np.argsort(scores):
            point = fits[k][0]
            dim = len(self.space)
            new = all(np.linalg.norm(np.linalg.solve(f, point - p)) > 2 for p, f in kept)
            if new and scores[k] < scores.min() + 10 + dim:
                kept.append(fits[k])
        clouds = [scatter(density, *fit, -(-n // len(kept)), rng) for fit in kept]
        return join(clouds), density.coordinates.table(kept[0][0][None]).iloc[0].rename(None)

    def _descend(self, density: Density, point: Floats) -> tuple[Floats, Floats]:
        """Return the least-squares point near `point`, and a factor of its covariance."""
        from scipy.optimize import least_squares

        axes = density.coordinates
        dim = len(self.model.inputs)
        point = point.copy()
        box = axes.box()[:, :dim]

        def raw(values: Floats) -> Floats:
            full = np.append(values, point[dim:])[None]
            if axes.log_prior(full)[0] == -np.inf:
                return np.full(len(self.table), np.nan)
            columns = axes.columns(full)
            return np.asarray(self.unknown.unbiased(self.table, self.model(columns), columns)[0])

        def weighted(values: Floats, sd: Floats) -> Floats:
            residuals: Floats = self.standardised(raw(values)[None], sd)[0]
            return np.clip(np.nan_to_num(residuals, nan=1e20), -1e20, 1e20)

        # Sampled sds weigh the outputs, and are estimated from the fit in turn.
        for _ in range(3 if len(point) > dim else 1):
            sd = self.sd(axes.columns(point[None]))[0]
            first = np.clip(point[:dim], *box)
            found = least_squares(weighted, first, bounds=box, args=(sd,), max_nfev=30 * dim + 30)
            if np.isnan(raw(found.x)).any():
                break
            point[:dim] = found.x
            for name, value in self._suited(self.model(axes.columns(point[None]))).items():
                point[axes.names.index(name)] = axes.axis(name, value)[0]
        # A difference taken across the edge of a failing zone is no slope.
        jacobian = np.where(np.abs(found.jac) < 1e20, found.jac, 0)
        # The identity stands for the prior, and keeps a direction that the data ignore finite.
        _, sizes, turn = np.linalg.svd(np.vstack([jacobian, np.eye(dim)]), full_matrices=False)
        factor = np.zeros((len(point), len(point)))
        factor[:dim, :dim] = turn.T / sizes
        columns = axes.columns(point[None])
        for j, (name, step) in enumerate(self._error_steps(columns).items(), dim):
            factor[j, j] = axes.axis(name, columns[name] + step)[0] - point[j]
        return point, factor

    def _error_steps(self, columns: Columns) -> dict[str, float]:
        """Return roughly the posterior sd of each error's parameter, about one row of them."""
        steps = {k: columns[k][0] / math.sqrt(2 * data.sum()) for k, data in self.sampled.items()}
        for name, own in self.unknown.likelihoods.items():
            sizes = self.unknown.sizes(name, columns)
            sd = own.sd(sizes)
            for error, size in sizes.items():
                scale = sd.mean() if error == BIAS else size[0]
                steps[title(name, error)] = scale / math.sqrt(2 * sd.size)
        return steps
