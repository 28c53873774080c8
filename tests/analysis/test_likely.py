"""On an unfinished study, what users see comes from the likely inputs, beside the region."""

import warnings
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import histmatch as hm
from histmatch import analysis
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.wave import state_of, wave_of

PROBLEM = hm.testbed.decay_chain()
N = 2000

pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")


@pytest.fixture(scope="module")
def study():
    """One wave, whose region is about three times the answer."""
    made = hm.Study(PROBLEM.space, PROBLEM.targets, samples=1000)
    with warnings.catch_warnings(action="ignore"):
        made.run(PROBLEM.simulator, 40, initial_runs=40, progress=False)
    assert made.waves[-1].precision < 0.5
    return made


@pytest.fixture(scope="module")
def weighted(study):
    """Likely inputs by brute force: uniform points of the region, and a weight for each."""
    points = study.nroy.sample(10 * N, seed=1)
    chance = study.nroy.probability(points)
    return points, chance / chance.sum()


@pytest.fixture(scope="module")
def forecasts(study):
    return {
        over: analysis.propagate(study, PROBLEM.simulator, over=over, n=N, vectorized=True)
        for over in (None, "region")
    }


def test_the_default_forecast_has_nearly_the_spread_of_the_answer(forecasts):
    true_sd = PROBLEM.truth(N).std()
    likely = forecasts[None].inputs.std() / true_sd
    uniform = forecasts["region"].inputs.std() / true_sd
    assert likely.between(0.75, 1.35).all()
    assert (uniform > 1.1 * likely).all()
    assert (forecasts["region"].outputs.std() > forecasts[None].outputs.std())["B9"]


def test_each_forecast_states_how_many_of_its_own_draws_miss(forecasts):
    for forecast in forecasts.values():
        missing = 1 - PROBLEM.contains(forecast.inputs).mean()
        assert forecast.input_doubt == pytest.approx(missing, abs=0.1)
        assert bool(forecast.notes) == (forecast.input_doubt > 0.25)
    assert forecasts[None].input_doubt < forecasts["region"].input_doubt - 0.2


@pytest.mark.parametrize(("precision", "said"), [(1e-4, "may miss"), (np.nan, "An unknown part")])
def test_likely_inputs_are_doubted_if_the_regions_precision_is(study, precision, said):
    fitted = state_of(study.waves[-1])
    record = replace(fitted.record, progress=replace(fitted.record.progress, precision=precision))
    wave = wave_of(replace(fitted, record=record), None)
    with pytest.warns(hm.HistmatchWarning, match=said):
        forecast = analysis.propagate(wave, PROBLEM.simulator, n=20)
    assert not forecast.input_doubt < 0.99


def test_a_study_stands_for_its_likely_inputs_and_a_region_for_itself(study):
    def decision(given):
        return analysis.decide(
            given, lambda x, k1: (x - k1) ** 2, {"x": (0, 2)}, n=200, vectorized=True
        )

    for given in ("likely", study, study.waves[-1]):
        assert analysis.propagate(study, over=given, n=20).over == "the likely inputs"
    for given in ("region", study.nroy):
        assert analysis.propagate(study, over=given, n=20).over == "the region"
    assert "200 draws from the likely inputs" in str(decision(study))
    assert "200 draws from the region" in str(decision(study.nroy))
    assert analysis.sensitivity(study, "B9", over="likely", n=200).over == "the likely inputs"
    ranked = analysis.next_observations(study, {"B1": 0.01}, forecast="B9", n=200)
    assert "'B9' over the likely inputs" in str(ranked)
    with pytest.raises(ValueError, match="or pass over=study"):
        analysis.propagate(PROBLEM.simulator, space=PROBLEM.space, over="likely")


def test_an_emulated_forecast_has_the_regions_limits_beside_it(study, forecasts):
    forecast = analysis.propagate(study)
    limits = forecast.region_limits
    for outputs, least in ((forecast.outputs, 1), (forecasts["region"].outputs, 0.99)):
        within = (outputs >= limits["low"]) & (outputs <= limits["high"])
        assert within.mean().min() >= least
    assert limits.loc["B9", "high"] - limits.loc["B9", "low"] > np.ptp(forecast.outputs["B9"])
    assert "region_low" in str(forecast)
    assert forecasts[None].region_limits is None


def test_the_summary_gives_the_likely_90_percent_within_the_regions_span(study, weighted):
    points, weights = weighted
    summary = study.summary()
    for name, row in summary.ranges.iterrows():
        central = points[name].between(row["low_90"], row["high_90"])
        assert weights @ central == pytest.approx(0.9, abs=0.04)  # 3 errors of 500 draws
        assert points[name].between(row["low"], row["high"]).mean() > 0.99
    assert points["A0"].between(*summary.ranges.loc["A0", ["low_90", "high_90"]]).mean() < 0.85
    assert "likely 90%" in str(summary)
    assert summary.sampling_method == study.waves[-1].sampling_method
    assert f"sampled by {summary.sampling_method}." in str(summary)


def test_marginals_have_the_likely_shares_and_the_regions(study, weighted):
    points, weights = weighted
    table = analysis.marginals(study, bins=10, n=N)
    for name, cells in table.groupby("input"):
        edges = [*cells["low"], cells["high"].iloc[-1]]
        likely = np.histogram(points[name], edges, weights=weights)[0]
        uniform = np.histogram(points[name], edges)[0] / len(points)
        error = 4 * 0.5 / N**0.5
        np.testing.assert_allclose(cells["likely"], likely, atol=error)
        np.testing.assert_allclose(cells["share"], uniform, atol=error)
    assert (table["likely"] - table["share"]).abs().max() > 2 * error

    matplotlib.use("agg")
    figure = hm.plot.marginals(study, bins=10, n=N)
    filled, outline = (patch.get_data().values for patch in figure.axes[0].patches[:2])
    first = table[table["input"] == "A0"]
    np.testing.assert_allclose([filled, outline], [first["likely"], first["share"]])


def test_uniform_points_come_from_the_waves_own_choice_of_sampler(study, monkeypatch):
    asked = []
    sample = FittedWave.sample
    monkeypatch.setattr(
        FittedWave, "sample", lambda self, n, rng: asked.append(n) or sample(self, n, rng)
    )
    analysis.propagate(study, over="region", n=30)
    analysis.optical_depth(study, ["A0", "k1"], bins=4, n=1040)
    assert asked == [30, 40]
