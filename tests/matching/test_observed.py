"""An observation is of one run of a stochastic simulator, or of its mean."""

import numpy as np
import pytest

import histmatch as hm

SPACE = hm.Space({"a": (0, 1)})
RUNS = SPACE.sample(400, seed=0).assign(
    y=lambda t: t.a + np.random.default_rng(0).normal(0, 0.05, 400)
)


@pytest.mark.parametrize(("observed", "sd"), [("run", np.hypot(0.05, 0.02)), ("mean", 0.02)])
def test_the_scatter_counts_only_for_one_run(tmp_path, observed, sd):
    targets, path = {"y": hm.Target(0.5, sd=0.02)}, tmp_path / "study.db"
    study = hm.Study(SPACE, targets, path=path, stochastic=True, observed=observed)
    study.tell(RUNS)
    study.advance()
    region = hm.Study.open(path).nroy
    assert 6 * sd * 0.95 < region.volume.value < 6 * sd * 1.25
    chances = region.probability({"a": 0.5 + sd * np.array([2.0, 4.5])})
    assert chances[0] > 0.9 > 0.1 > chances[1]
    scatter = study.waves[0].emulators["y"].ensemble_variance({"a": 0.5})
    assert scatter == pytest.approx(0.05**2, rel=4 * (2 / 400) ** 0.5)
