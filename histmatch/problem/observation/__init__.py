"""From a labelled output to the elements that its target observed.

`coordinates` finds which labels decide. `lines`, `periods` and `globe` turn each such set of labels
into the weights of a `factor`, `plan` multiplies those out, and `operator` applies them.
"""

from histmatch.problem.observation.operator import AGGREGATES, ObservationOperator, Observed
from histmatch.problem.observation.periods import as_periods
from histmatch.problem.observation.weights import PairingError, Rules

__all__ = ["AGGREGATES", "ObservationOperator", "Observed", "PairingError", "Rules", "as_periods"]
