import matplotlib
import numpy as np
import pytest
from scipy import stats

import histmatch as hm

matplotlib.use("agg")


@pytest.fixture(scope="session")
def awkward():
    """Two waves on every kind of input, with names that matplotlib would misread."""
    space = {
        "cost $x^{ and $": (0, 2e6),
        "速度 скорость": hm.LogUniform(1e-4, 1e-1),
        "_scheme": hm.Categorical(["$\\bad$", "_central"]),
        "the_mass_of_the_vehicle_at_takeoff_with_all_fuel": stats.norm(10, 2),
    }

    def simulate(**inputs):
        cost, speed, scheme, mass = (inputs[name] for name in space)
        return {
            "$y^$ <i>": cost / 1e6 + np.log10(speed) + (scheme == "_central"),
            "curve": mass * np.arange(1, 4),
        }

    targets = {"$y^$ <i>": hm.Target(-1, sd=0.2), "curve": hm.Target([10, np.nan, 30], sd=1)}
    study = hm.Study(space, targets, samples=300)
    study.run(simulate, 40, 30, 10, progress=False)
    return study
