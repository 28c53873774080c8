import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch.study.storage.file import StudyFile

SQUARE = {"a": (0, 1), "b": (0, 1)}


class Plane:
    def fit(self, X, y):
        self.weights = np.linalg.lstsq(np.c_[X, np.ones(len(X))], y)[0]
        self.variance = np.var(y - X @ self.weights[:-1])

    def predict(self, X):
        return X @ self.weights[:-1] + self.weights[-1], np.full(len(X), self.variance)


class Darts:
    def sample(self, region, n, rng):
        points = rng.random((50 * n, region.dim))
        return points[region.score(points) <= region.threshold][:n]


def ordered(table):
    return table.a < table.b


def test_a_reopened_study_is_the_same_to_the_bit_and_goes_on_alike(kit, stored):
    unbroken = kit.make()
    kit.run(unbroken)
    kit.assert_same(stored, unbroken)
    assert stored.waves[-1].errors.equals(unbroken.waves[-1].errors)
    assert stored.nroy.sample(20).equals(unbroken.nroy.sample(20))
    for study in (stored, unbroken):
        kit.run(study, max_runs=18)
    kit.assert_same(stored, unbroken)


def test_the_same_script_redoes_nothing(kit, stored):
    before = stored.path.read_bytes()
    summary = kit.run(kit.make(path=stored.path), lambda a, b: pytest.fail("ran"), strict=True)
    assert summary.status == "budget"
    assert stored.path.read_bytes() == before
    assert list(stored.path.parent.iterdir()) == [stored.path]


def test_an_earlier_call_of_a_script_makes_no_wave_from_half_a_batch(kit, stored):
    stored.tell(kit.results(stored.ask(4).head(2)))
    assert kit.run(stored, max_runs=14).waves == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": SQUARE | {"b": (0, 2)}}, r"input 'b' is .*high=1.0\) in the file.*high=2.0"),
        ({"space": {"a": (0, 1)}}, "input 'b' is only in the file"),
        ({"space": {"b": (0, 1), "a": (0, 1)}}, "another order"),
        ({"space": hm.Space(SQUARE, ordered)}, "constraint is not in the file"),
        ({"targets": {"y": hm.Target(1, sd=0.3)}}, r"target 'y' is Target\(1, sd=0.03\) in the"),
        ({"targets": {"z": hm.Target(1, sd=0.03)}}, "target 'z' is not in the file"),
        ({"seed": 1}, "seed is 0 in the file and 1 here"),
        ({"design": "sobol"}, "design is 'lhs'"),
        ({"cutoff": 2}, "cutoff is None"),
        ({"measure": "multivariate"}, "measure is 'max'"),
        ({"emulator": Plane()}, "your own Plane here"),
        ({"sampler": hm.samplers.Rejection()}, "sampler is SubsetSimulation.*Rejection"),
        ({"discrepancy_covariance": [[1]]}, "discrepancy_covariance differs"),
    ],
)
def test_a_different_problem_is_refused_by_name(kit, stored, finished, options, message):
    with pytest.raises(ValueError, match=f"holds a different study: .*{message}"):
        kit.make(path=stored.path, **options)
    assert stored.path.read_bytes() == finished.path.read_bytes()


def test_every_setting_is_stored_whatever_its_number_type(kit, path):
    labels = ["z", "y[0]"]
    options = {
        "targets": {"y": hm.Target([1, np.nan], sd=1), "z": hm.Target(0, sd=2)},
        "seed": np.int64(3),
        "measure": "multivariate",
        "cutoff": np.float32(9.1),
        "samples": np.int64(100),
        "emulator": hm.GaussianProcess(lengthscales=(1, 2), restarts=np.int64(2)),
        "transforms": {"z": np.float64(0.5)},
        "measurement_covariance": pd.DataFrame([[4, 1], [1, 1]], labels, labels),
    }
    design = kit.make(path=path, **options).ask(3)
    for again in (kit.make(path=path, **options | {"seed": None}), hm.Study.open(path)):
        assert (again.seed, again.targets) == (3, options["targets"])
        assert again.runs[["a", "b"]].equals(design)


@pytest.fixture(scope="module")
def personal(kit, tmp_path_factory):
    path = tmp_path_factory.mktemp("personal") / "study.db"
    study = kit.make(hm.Space(SQUARE, ordered), path=path, emulator=Plane(), sampler=Darts())
    kit.run(study)
    return study


OWN = {"emulator": Plane(), "sampler": Darts(), "constraint": ordered}


def test_own_objects_are_passed_again(kit, personal):
    kit.assert_same(personal, hm.Study.open(personal.path, **OWN))


@pytest.mark.parametrize("role", OWN)
def test_a_missing_object_is_named(personal, role):
    with pytest.raises(ValueError, match=rf"Pass it again: Study.open\(path, {role}="):
        hm.Study.open(personal.path, **OWN | {role: None})


def test_a_reader_needs_own_objects_only_to_evaluate_the_region(personal):
    reader = hm.Study.open(personal.path, readonly=True)
    assert str(reader.summary()) == str(personal.summary())
    with pytest.raises(ValueError, match="Pass it again"):
        reader.nroy.contains(reader.runs)
    with pytest.raises(OSError, match="readonly=True"):
        reader.ask(1)


def test_other_objects_are_refused(kit, personal, stored):
    with pytest.raises(ValueError, match="constraint allows other settings"):
        hm.Study.open(personal.path, **OWN | {"constraint": lambda t: t.a < 0.9 * t.b})
    with pytest.raises(ValueError, match="constraint, which must be passed again"):
        kit.make(path=personal.path, emulator=Plane(), sampler=Darts())
    for role, message in (("emulator", "another emulator"), ("constraint", "not in the file")):
        with pytest.raises(ValueError, match=message):
            hm.Study.open(stored.path, **{role: OWN[role]})


def test_a_distribution_that_cannot_be_stored_comes_with_its_space(kit, path):
    space = SQUARE | {"b": stats.Normal(mu=1, sigma=2)}
    design = kit.make(space, path=path).ask(3)
    with pytest.raises(ValueError, match=r"input 'b'.*pass space= again"):
        hm.Study.open(path)
    with pytest.raises(ValueError, match="not that of the study: input 'b'"):
        hm.Study.open(path, space=SQUARE | {"b": stats.Normal(mu=1, sigma=3)})
    assert hm.Study.open(path, space=space).runs[["a", "b"]].equals(design)


def test_runs_can_be_read_without_their_prior(kit, path, tmp_path):
    study = kit.make(SQUARE | {"b": stats.Normal(mu=0.5, sigma=0.2)}, path=path)
    kit.run(study)
    reader = hm.Study.open(path, readonly=True)
    reader.export(tmp_path / "runs.csv")
    np.testing.assert_array_equal(hm.read_table(tmp_path / "runs.csv")["b"], study.runs["b"])
    assert reader.summary().volume == study.nroy.volume
    assert "needs its prior" in str(reader.summary())
    with pytest.raises(ValueError, match="pass space= again"):
        reader.nroy.sample(3)


def rewrite_settings(path, change):
    file = StudyFile(path)
    held = file.read()
    change(held.documents["settings", 0])
    file.write(held.revision, documents={("settings", 0): held.documents["settings", 0]})


@pytest.mark.parametrize(
    "forget",
    [
        lambda data: data["emulator"]["options"].pop("restarts"),
        lambda data: data["sampler"]["options"].pop("max_levels"),
        lambda data: data.pop("max_outputs"),
    ],
)
def test_an_option_that_came_later_has_its_default(kit, path, forget):
    def script(**options):
        return kit.make(path=path, emulator=hm.GaussianProcess(kernel="matern32", **options))

    script().ask(5)
    rewrite_settings(path, forget)
    assert len(script().runs) == len(hm.Study.open(path).runs) == 5
    with pytest.raises(ValueError, match="different study"):
        script(restarts=3)


def test_an_option_from_a_newer_version_is_not_called_damage(stored, path):
    rewrite_settings(path, lambda data: data["sampler"]["options"].update(haste=1))
    with pytest.raises(OSError, match=r"'haste'.*is sound; upgrade"):
        hm.Study.open(path)


def jumping(a, b):
    return np.nan if b > 0.85 else np.exp(a + b) + 20 * (a > 0.45)


def wide(a, b):
    return a + np.sin(b * np.linspace(0, 2, 40))


@pytest.mark.parametrize(
    ("simulator", "target"),
    [(jumping, hm.Target(23, sd=0.2)), (wide, hm.Target(wide(0.5, 0.5), sd=0.1))],
)
def test_jumps_crashes_and_long_arrays_are_restored_to_the_bit(kit, path, simulator, target):
    study = kit.make(targets={"y": target}, path=path)
    kit.run(study, simulator, 36, initial_runs=36)
    reopened = hm.Study.open(shutil.copy(path, path.with_name("copy.db")))
    for each in (study, reopened):
        kit.run(each, simulator, 40)
    kit.assert_same(study, reopened)
