"""Why an output has no emulator outlives the file, whichever release wrote it."""

import numpy as np
import pytest

import histmatch as hm
from histmatch.matching.wave import state_of
from histmatch.models.omissions import Omission, Reason
from histmatch.study.storage.omissions import read_omissions


def test_a_reopened_study_still_looks_near_the_one_run_that_varied(tmp_path):
    targets = {"y": hm.Target(1, sd=0.1), "z": hm.Target(0.5, sd=1)}
    study = hm.Study({"a": (0, 1), "b": (0, 1)}, targets, path=tmp_path / "study.db", seed=0)
    runs = study.ask(30)
    study.tell(runs.assign(y=np.where(np.arange(30) == 7, 0.5, 0.0), z=runs["b"]))
    study.advance()
    again = hm.Study.open(study.path)
    assert state_of(again.waves[-1]).emulator_set.left_out["y"].reason is Reason.NEARLY_FLAT
    # Half go to the nearest twentieth of the square, which even in a corner ends within 0.3.
    distances = np.hypot(*(again.ask(10)[["a", "b"]] - runs[["a", "b"]].iloc[7]).to_numpy().T)
    assert (distances < 0.3).sum() >= 5


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("it has varied in too few runs to show how", Reason.NEARLY_FLAT),
        ("its fit failed (ValueError: no)", Reason.FAILED_FIT),
        ("other outputs were more informative", Reason.NOT_NEEDED),
        ("only 3 runs have it", Reason.NOT_READY),
    ],
)
def test_a_released_text_gets_its_reason(text, reason):
    assert read_omissions({"y": text}) == {"y": Omission(reason, text)}
