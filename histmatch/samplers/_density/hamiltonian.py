"""Chains on a density in the unit cube, with the moves of sequential Monte Carlo."""

from dataclasses import dataclass
from typing import ClassVar

from histmatch._types import Floats
from histmatch.samplers._chains.driver import Chains, Driver, Move
from histmatch.samplers._density.targets import Density
from histmatch.samplers._density.walks import DensitySampler
from histmatch.samplers._tempering import Walker, Weight


@dataclass(frozen=True, kw_only=True)
class HamiltonianMonteCarlo(DensitySampler):
    """Follows the slope of a `weight`, which is the likelihood. It needs `CubeCoordinates`."""

    weight: Weight
    chains: int = 50
    max_burn_in: int = 80
    max_thinning: int = 3

    _adapts: ClassVar[bool] = False

    def _density_moves(self, density: Density) -> list[Move]:
        return []  # they are learnt together with the driver

    def _driver(self, density: Density, archive: Floats) -> Driver:
        walker = Walker(self.weight, archive, turns=5)
        walker.learn(Chains(archive, self.weight.log(archive)), lambda logs: logs)
        return walker.driver
