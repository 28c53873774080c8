"""What a study expects of a table's columns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from histmatch.problem.elements import array_name
from histmatch.problem.space import RESERVED
from histmatch.problem.targets import Target
from histmatch.study.results.names import parent_of
from histmatch.tables.cells import Missing, fold
from histmatch.tables.table import Column, Table


@dataclass(frozen=True)
class ExpectedColumns:
    """The names by which a table's columns are known.

    Attributes
    ----------
    ids
        The headings that identify runs, the preferred one first.
    inputs, required
        The inputs, and the flat columns of the targets.
    missing
        Any declared codes for a missing value.
    earlier
        Returns the names of the study's outputs without a target.
    """

    ids: Sequence[str]
    inputs: Sequence[str]
    required: Sequence[str]
    targets: Mapping[str, Target]
    missing: Missing | None
    earlier: Callable[[], Collection[str]]

    @cached_property
    def roles(self) -> frozenset[str]:
        """The folded headings of the columns that are no outputs."""
        return frozenset(map(fold, (*self.ids, *self.inputs, *RESERVED)))

    @cached_property
    def arrays(self) -> frozenset[str]:
        """The folded names of the outputs of which any element is required."""
        return frozenset(fold(parent) for name in self.required if (parent := parent_of(name)))

    @cached_property
    def _targeted(self) -> dict[str, str]:
        return {fold(name): name for name in self.targets}

    @cached_property
    def _untargeted(self) -> dict[str, str]:
        return {fold(name): name for name in sorted(set(map(array_name, self.earlier())))}

    def targeted(self, heading: str) -> str | None:
        """Return the name of the target that a heading stands for, if any."""
        return heading if heading in self.targets else self._targeted.get(fold(heading))

    def target(self, heading: str) -> Target | None:
        """Return the target that a heading stands for, if any."""
        return self.targets.get(self.targeted(heading) or "")

    def is_array(self, heading: str) -> bool:
        """Tell whether a heading stands for a target that is an array."""
        target = self.target(heading)
        return target is not None and np.ndim(target.low) > 0

    def spelled(self, heading: str) -> str:
        """Return an output's name as the study already writes it."""
        return self.targeted(heading) or self._untargeted.get(fold(heading), heading)

    def id_column(self, table: Table) -> Column | None:
        """Return the column that identifies a table's runs, if it has one."""
        wanted = [fold(heading) for heading in self.ids]
        found = [column for column in table.columns if fold(column.name) in wanted]
        return min(found, key=lambda column: wanted.index(fold(column.name)), default=None)

    def key_columns(self, table: Table) -> list[Column]:
        """Return the column of ids, or else those of the inputs."""
        if (ids := self.id_column(table)) is not None:
            return [ids]
        inputs = set(map(fold, self.inputs))
        return [column for column in table.columns if fold(column.name) in inputs]
