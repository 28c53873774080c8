"""One seed of the accuracy benchmark's main lines, and other people's ensembles."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import histmatch as hm

real = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "real_data.py"))


@pytest.mark.parametrize(
    ("name", "budget", "least_precision"),
    [
        ("wing_weight", 60, 0.85),
        ("decay_chain", 60, 0.95),
        ("thin_film", 80, 0.8),
        ("stick_slip", 120, 0.6),
    ],
)
# With so few chains, the sampler may rightly doubt the share of a small piece in an early wave.
@pytest.mark.filterwarnings("ignore:The chains of subset simulation mixed poorly")
def test_the_answer_is_kept(calibrate, name, budget, least_precision):
    _, recall, precision = calibrate(hm.testbed.DEVELOPMENT[name](), budget)
    assert recall >= 0.97
    assert precision >= least_precision


def test_four_runs_an_input_keep_the_corner_of_the_wing_and_state_their_precision(calibrate):
    # With so few runs the precision itself varies from 0.4 to 1 with the seed.
    study, recall, precision = calibrate(hm.testbed.wing_weight(), 40)
    assert recall >= 0.97
    assert study.summary().precision == pytest.approx(precision, abs=0.1)


def test_runs_are_not_spent_where_the_simulator_crashes(calibrate):
    study, recall, precision = calibrate(hm.testbed.solute_transport(), 100, variance_ratio=0)
    failed = study.runs.status == "failed"
    assert failed[study.runs.wave > 0].mean() < failed[study.runs.wave == 0].mean() / 2
    assert recall >= 0.97
    assert precision >= 0.8


def test_orchidee(data):
    folder = data / "orchidee"
    study = real.orchidee(folder)
    study.tell(folder / "wave1.csv")
    assert 0 < study.advance().nroy.volume.value <= 1.5e-3
    kept, good = real.kept_of_later(study, folder, (2, 3, 4))
    assert (good, kept >= 85) == (88, True)
    design = study.ask(60)
    assert len(design.drop_duplicates()) == 60
    assert study.nroy.contains(design).all()


def test_sirs(data):
    study = real.specified(data / "sirs")
    study.tell(data / "sirs" / "wave0.csv")
    study.advance()
    kept, good = real.kept_of_later(study, data / "sirs", (1, 2, 3))
    assert (good, kept >= 205) == (209, True)


@pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")
def test_a_corner_that_the_design_missed(data):
    study = real.specified(data / "corner")
    study.revise(sampler=hm.samplers.SubsetSimulation(chains=100, correlation=0.7), samples=100)
    study.tell(data / "corner" / "runs.csv")
    assert not study.advance().nroy.empty
    assert real.least_share_kept(study, data / "corner") >= 0.9


@pytest.mark.parametrize("name", ["birth_death", "sirs_stochastic"])
def test_stochastic_emulators_cover_the_validation_means(data, name):
    study = real.specified(data / name)
    study.tell(data / name / "training.csv")
    wave = study.advance()
    errors = real.validation_errors(study, data / name)
    assert not wave.nroy.empty
    assert np.mean(np.abs(errors) < 1.96) >= 0.95 - 2 * (0.95 * 0.05 / len(errors)) ** 0.5
    assert 0.5 < np.std(errors) < 1.5
