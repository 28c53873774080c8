"""Moving the cut outwards where many outputs would each lose a little of the answer."""

import math
from dataclasses import replace

import numpy as np

from histmatch._types import Floats
from histmatch.matching.chances import Chances
from histmatch.matching.scoring import Scorer
from histmatch.models.trials import Trial
from histmatch.problem.designs import prior_draws

_SPARED = 0.01  # of the answer, by all outputs together


def widened(scorer: Scorer, trials: tuple[Trial, ...], earlier: Floats | None) -> Scorer:
    """Raise the allowance at the edge until the blind errors would lose little of the answer.

    It starts as a normal quantile grows with the number of outputs, and may reach an exponential
    one. The emulators' variance is taken at points of the `earlier` region.
    """
    emulator_set = scorer.emulator_set
    criterion = scorer.criterion
    rng = np.random.default_rng(0)
    most = (1 + math.log(max(min(len(emulator_set.groups), scorer.cube.dim) / 4, 1))) / 3
    if not 0 < emulator_set.edge < most or not criterion.rank or criterion.spare:
        return scorer
    points = earlier if earlier is not None and len(earlier) else prior_draws(scorer.cube, 500, rng)
    for edge in np.linspace(emulator_set.edge, most, 4)[1:]:
        if Chances(scorer, trials).edge_loss(points[:500], np.random.default_rng(0)) <= _SPARED:
            break
        scorer = Scorer(scorer.settings, replace(emulator_set, edge=float(edge)), scorer.outer)
    return scorer
