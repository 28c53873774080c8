"""Why a run failed is kept beside its error, and is not read from the wording."""

import math

import pandas as pd
import pytest

import histmatch as hm
from histmatch.problem.records import Cause, cause_of

SPACE = {"a": (0, 1)}
TARGETS = {"y": hm.Target(0.5, sd=0.1)}


def failing_in_turn(*ends):
    """Return a simulator that works once, and then raises or returns each of `ends`."""
    remaining = iter([{"y": 0.5}, *ends])

    def simulate(a):
        if isinstance(end := next(remaining), Exception):
            raise end
        return end

    return simulate


def told_as_failed(count, path=None):
    study = hm.Study(SPACE, TARGETS, path=path)
    study.tell(study.ask(count).assign(y=math.nan))
    return study


def test_a_cause_outlives_the_file_and_a_withdrawal_whatever_the_error_says(path):
    misleading = ValueError("no data at 3, where the output ends")
    study = told_as_failed(5, path)
    study.retry(failing_in_turn(misleading, MemoryError(), {"y": math.inf}, {"z": 1}))
    expected = [None, Cause.CRASH, Cause.SHORTAGE, Cause.NOT_FINITE, Cause.MISSING_OUTPUT]
    assert [cause_of(error) for error in hm.Study.open(path).runs.error] == expected
    study.withdraw([1, 2])
    reopened = hm.Study.open(path)
    reopened.restore([1, 2])
    assert [cause_of(error) for error in reopened.runs.error] == expected


@pytest.mark.parametrize("ending", ["csv", "json", "xlsx", "parquet", "nc"])
def test_an_exported_error_is_plain_text_that_gives_its_cause_again(tmp_path, ending):
    study = told_as_failed(3)
    study.retry(failing_in_turn(MemoryError(), {"y": math.inf}))
    study.export(table := tmp_path / f"runs.{ending}")
    other = hm.Study(SPACE, TARGETS)
    other.tell(table, ignore_ids=True)
    assert other.runs.error[1] == study.runs.error[1]
    assert [cause_of(error) for error in other.runs.error[1:]] == [Cause.SHORTAGE, Cause.NOT_FINITE]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("timed out after 5 s", Cause.TIMEOUT),
        ("lost: the worker process died", Cause.LOST),
        ("model was killed by SIGKILL", Cause.SHORTAGE),
        ("lost control of the solver", Cause.CRASH),
    ],
)
def test_a_told_error_is_read_by_its_wording(text, cause):
    study = hm.Study(SPACE, TARGETS)
    study.tell(pd.DataFrame({"a": [0.1], "y": [math.nan], "status": ["failed"], "error": [text]}))
    assert cause_of(study.runs.error[0]) is cause
