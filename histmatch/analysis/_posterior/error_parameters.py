"""Unknown errors as further parameters of a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.problem.inputs import Input
from histmatch.problem.likelihood import TargetLikelihood
from histmatch.problem.space import Space
from histmatch.problem.target_table import TargetTable
from histmatch.problem.unknown_errors import BIAS
from histmatch.samplers._density.coordinates import Columns


def title(target: str, error: str) -> str:
    """Return the name of a parameter, such as ``y.discrepancy_sd``."""
    return f"{target}.{error}"


@dataclass(frozen=True, eq=False)
class ErrorParameters:
    """The unknown errors of the targets that have these `likelihoods`."""

    likelihoods: Mapping[str, TargetLikelihood]

    @property
    def priors(self) -> dict[str, Input]:
        """The prior of each, by its title."""
        return {
            title(name, error): unknown.prior
            for name, own in self.likelihoods.items()
            for error, unknown in own.target.unknown.items()
        }

    def after(self, space: Space) -> Space:
        """Return a space with these parameters after its own."""
        if taken := self.priors.keys() & set(space):
            raise InputError(f"{taken.pop()!r} names an estimated error; rename that input.")
        return Space({**space, **self.priors}, space.constraint) if self.likelihoods else space

    def sizes(self, name: str, columns: Columns) -> dict[str, Floats]:
        """Return one target's errors, from the columns of all parameters."""
        return {key: columns[title(name, key)] for key in self.likelihoods[name].target.unknown}

    def log_density(self, name: str, outputs: Floats, columns: Columns) -> Floats:
        """Return that of one target's observations, at each row of its `outputs`."""
        likelihood = self.likelihoods[name]
        return likelihood.log_density(likelihood.errors(outputs), self.sizes(name, columns))

    def fill_sd(self, table: TargetTable, sd: Floats, columns: Columns) -> None:
        """Write each row's scale of the unknown errors into the `table`'s columns of `sd`."""
        for name, own in self.likelihoods.items():
            rows = table.arrays[name]
            units = np.where(table.log[rows], table.low[rows], 1)
            sd[:, rows] = own.sd(self.sizes(name, columns)) * units

    def unbiased(self, table: TargetTable, outputs: Floats, columns: Columns) -> Floats:
        """Return the outputs less each row's bias."""
        outputs = outputs.copy()
        for name in self.likelihoods:
            if title(name, BIAS) in columns:
                outputs[:, table.arrays[name]] -= columns[title(name, BIAS)][:, None]
        return outputs
