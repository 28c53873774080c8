import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from histmatch._errors import InputError, InputTypeError
from histmatch.problem.inputs import Categorical, Integer, LogUniform
from histmatch.problem.runs import Run, runs_table
from histmatch.problem.space import Space
from histmatch.study.results import KnownRuns, TellOptions, reconcile
from histmatch.tables import write_table

PLAIN = {"a": (0, 1), "b": (10, 20)}
MIXED = {
    "a": stats.norm(0, 1),
    "b": LogUniform(1e-6, 1),
    "n": Integer(1, 5),
    "c": Categorical(["NA", "01", "1", "=x"]),
}


class Book:
    """The least of a study: runs that ask and tell change."""

    def __init__(self, space=PLAIN, required=("y", "z")):
        self.space = space if isinstance(space, Space) else Space(space)
        self.required, self.runs, self.notes = required, {}, []

    def ask(self, n):
        design = self.space.sample(n, seed=len(self.runs))
        design.index = pd.RangeIndex(len(self.runs), len(self.runs) + n, name="run")
        self.runs |= {i: Run(i, row, 0) for i, row in design.to_dict("index").items()}
        return design

    def tell(self, results, **options):
        known = KnownRuns(self.space, self.required, self.runs, max(self.runs, default=-1) + 1, 1)
        told = reconcile(results, known, TellOptions.of(**options))
        self.runs |= {run.id: run for run in told.runs}
        self.notes = told.notes
        return [run.id for run in told.runs]

    @property
    def table(self):
        return runs_table(self.runs.values(), self.space.names, self.required)

    @property
    def statuses(self):
        return self.table["status"].tolist()


def simulate(design):
    return design.assign(y=np.sin(design["a"]) + design["b"], z=design["a"] * design["b"] / 3)


def asked(n=6, space=PLAIN):
    book = Book(space)
    return book, simulate(book.ask(n))


def assert_told(book, results):
    pd.testing.assert_frame_equal(book.table[list(results)], results, check_index_type=False)
    assert set(book.statuses) == {"ok"}
    assert book.notes == []


FORMS = {
    "index": lambda r: r,
    "outputs alone": lambda r: r[["y", "z"]],
    "column": lambda r: r.reset_index(),
    "index and column": lambda r: r.assign(run=r.index),
    "text ids": lambda r: r.reset_index().astype({"run": str}),
    "no ids": lambda r: r.reset_index(drop=True),
    "dict": lambda r: r.reset_index().to_dict("list"),
    "dict of series": lambda r: {"y": r["y"], "z": r["z"]},
    "records": lambda r: r.reset_index().to_dict("records"),
    "frames": lambda r: [r[:2], r[2:]],
    "frames by column": lambda r: [r[["y"]], r[["z"]]],
    "spelling": lambda r: r.reset_index().rename(columns=lambda name: f" {name.upper()} "),
    "long": lambda r: r[["y", "z"]].reset_index().melt("run", var_name="output"),
    "long without ids": lambda r: r.melt(list(r)[:-2]),
}


@pytest.mark.parametrize("space", [PLAIN, MIXED], ids=["plain", "mixed"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_runs_and_only_once(form, space):
    book, results = asked(space=space)
    given = form(results.iloc[::-1])
    assert book.tell(given) == list(range(6))
    assert_told(book, results)
    assert book.tell(given) == []


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "xlsx", "parquet"])
def test_files_of_every_format_keep_each_kind_of_input(tmp_path, suffix, ids):
    book, results = asked(20, MIXED)
    path = tmp_path / f"results.{suffix}"
    write_table(results if ids else results.reset_index(drop=True), path)
    fresh = Book(MIXED)
    for study in (book, fresh):
        study.tell(path)
        assert_told(study, results)
    assert [type(value) for value in fresh.runs[0].inputs.values()] == [float, float, int, str]


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("digits", ["%.3f", "%.4g", "%.3e", "%.15g", "single"])
def test_a_rounded_copy_is_the_same_table_in_either_order(tmp_path, digits, ids):
    book, results = asked(40)
    path = tmp_path / "rounded.csv"
    if digits == "single":
        results.astype("float32").astype(float).to_csv(path, index=ids)
    else:
        results.to_csv(path, index=ids, float_format=digits)
    exact = results if ids else results.reset_index(drop=True)
    assert len(book.tell(path)) == len(book.runs) == 40
    assert book.table["a"].tolist() == results["a"].tolist()
    assert book.tell(exact) == book.tell(path) == []
    for first, second in [(exact, path), (path, exact)]:
        fresh = Book()
        assert len(fresh.tell(first)) == 40
        assert fresh.tell(second) == []


def test_a_typed_setting_is_not_taken_for_a_pending_run_nearby():
    book = Book({"a": (0, 1)}, ["y"])
    book.runs = {0: Run(0, {"a": 0.47}, 0)}
    assert book.tell({"a": 0.5, "y": 1.0}) == [1]
    assert "too few digits" in book.notes[0]
    assert book.tell({"a": 0.52, "y": 1.0}) == [2]
    assert book.statuses == ["pending", "ok", "ok"]


def test_replicates_match_as_multisets():
    book = Book({"a": (0, 1)}, ["y"])
    table = pd.DataFrame({"a": [0.1, 0.1, 0.1, 0.2, 0.1, 0.1], "y": [60, 60, 51, 60, 60, 61]})
    assert book.tell(table[:4]) == [0, 1, 2, 3]
    assert book.tell(table[:4]) == []
    assert book.tell(table[::-1]) == [4, 5]
    assert book.notes == []
    assert sorted(book.table["y"]) == sorted(table["y"])
    assert book.tell({"a": [0.1, 0.1], "y": [51, 70]}) == [6]
    assert "not counted again" in book.notes[0]


def test_other_outputs_are_a_conflict_with_ids_and_a_replicate_without():
    book, results = asked()
    book.tell(results)
    changed = results.copy()
    changed.loc[4, "z"] *= 1.0001
    with pytest.raises(InputError, match=r"row 4, column 'z'.*conflicts"):
        book.tell(changed)
    assert book.tell(changed, ignore_ids=True) == [6]
    assert book.runs[6].inputs == book.runs[4].inputs
    assert "stochastic" in book.notes[0]


@pytest.mark.parametrize(("first", "second"), [(3, 3.4), (3.4, 3), (100000, 100001), (0, 1e-9)])
def test_round_numbers_are_not_mistaken_for_rounding(first, second):
    book, _ = asked(1)
    book.tell({"run": 0, "y": first, "z": 1})
    with pytest.raises(InputError, match="conflicts"):
        book.tell({"run": 0, "y": second, "z": 1})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r[["y", "z"]].rename_axis(None), "no 'run' column.*by_position=True"),
        (lambda r: r.rename(index={5: 99}), "unknown run id 99.*ignore_ids=True"),
        (lambda r: r.rename(index={5: 2.5}), "2.5 is not a run id"),
        (lambda r: r.rename(index={5: "last"}), "'last' is not a run id"),
        (lambda r: r.rename(index={0: 1, 1: 0}), "row 1, column 'a'.*disagrees with the design"),
        (lambda r: r.assign(a=r["a"] + 1e-5), "disagrees with the design"),
        (lambda r: r[["a", "b"]], "none of the targets' columns"),
        (lambda r: r.rename(columns={"z": "z (m)"}), "Did you mean 'z'"),
        (lambda r: r.assign(y=[1, 2, "oops", 4, 5, 6]), r"row 2, column 'y'.*missing=\['oops'\]"),
        (lambda r: pd.concat([r, r[:1].assign(y=0.0)]), "conflicts"),
        (lambda r: pd.concat([r, r[["y"]] + 1], axis=1), "all stand for 'y'"),
        (lambda r: r.assign(a=0.123456).drop(columns="z").rename_axis(None), "new run.*no 'z'"),
        (lambda r: r.assign(a=np.nan).rename_axis(None), "column 'a': the input is missing"),
        (lambda r: {"run": [0, 1], "y": [1.0]}, "do not make a table"),
        (lambda r: [], "empty list"),
    ],
)
def test_refusals_name_the_cause_and_change_nothing(spoil, message):
    book, results = asked()
    before = book.table
    with pytest.raises(InputError, match=message):
        book.tell(spoil(results))
    pd.testing.assert_frame_equal(book.table, before)


def test_arguments_of_the_wrong_kind():
    book, results = asked()
    with pytest.raises(InputTypeError, match="got ndarray"):
        book.tell(results.to_numpy())
    with pytest.raises(InputTypeError, match="Did you mean 'decimal'"):
        book.tell(results, decimals=",")


def test_an_error_names_the_line_of_the_file(tmp_path):
    book, _ = asked()
    path = tmp_path / "out.csv"
    path.write_text("# wave 1\nrun,y,z\n0,1,2\n\n1,about 3,4\n")
    with pytest.raises(InputError, match=r"out\.csv, line 5, column 'y': 'about 3'"):
        book.tell(path)
    book.tell(path, missing="about 3")
    assert book.statuses[:3] == ["ok", "failed", "pending"]


def test_by_position():
    book, results = asked()
    outputs = results[["y", "z"]].reset_index(drop=True)
    with pytest.raises(InputError, match=r"5 rows.*6 pending"):
        book.tell(outputs[:5], by_position=True)
    book.tell([outputs[:2], outputs[2:]], by_position=True)
    assert_told(book, results)
    assert book.tell(outputs, by_position=True) == []
    book.ask(6)
    assert book.tell(outputs, by_position=True) == []
    assert "repeats results told before" in book.notes[0]


def test_inputs_in_tables_of_their_own():
    _, results = asked()
    inputs, outputs = results[["a", "b"]], results[["y", "z"]]
    book = Book()
    book.tell(outputs[::-1], inputs=[inputs[:2], inputs[2:]])
    assert_told(book, results)

    book, bare = Book(), outputs.reset_index(drop=True)
    with pytest.raises(InputError, match="by_position=True"):
        book.tell(bare, inputs=inputs)
    with pytest.raises(InputError, match="equal lengths"):
        book.tell(bare[:5], inputs=inputs, by_position=True)
    with pytest.raises(InputError, match="run 5 is not in"):
        book.tell(outputs, inputs=inputs[:5])
    with pytest.raises(InputError, match="disagrees with"):
        book.tell(results[["a", "y", "z"]][::-1].rename_axis(None), inputs=inputs, by_position=True)
    book.tell(bare, inputs=inputs.reset_index(drop=True), by_position=True)
    assert_told(book, results)

    book, label = Book(), "job-{}".format
    book.tell(outputs[:4].rename(index=label), inputs=inputs.rename(index=label), ignore_ids=True)
    assert book.table["a"].tolist() == results["a"].tolist()[:4]
    assert "'job-4', 'job-5'" in book.notes[0]


@pytest.mark.parametrize("ids", [True, False])
def test_a_failed_run_may_later_succeed_and_never_the_reverse(ids):
    book, results = asked(3)
    results = results if ids else results.reset_index(drop=True)
    broken = results.assign(z=[np.inf, np.nan, results["z"][2]])
    book.tell(broken)
    assert book.statuses == ["failed", "failed", "ok"]
    assert book.runs[0].error == "no finite value for 'z'"
    assert book.tell(broken) == []
    assert book.tell(results) == [0, 1]
    assert book.runs[0].error is None
    assert book.tell(broken) == []
    assert "earlier results stand" in book.notes[0]


def test_a_run_marked_as_failed_stays_failed_whatever_its_numbers():
    book, results = asked(2)
    book.runs[1] = replace(book.runs[1], status="failed", error="timed out")
    marked = results.assign(status="failed", error="diverged")
    book.tell(marked)
    assert book.tell(marked) == book.tell(book.table) == []
    assert book.table["error"].tolist() == ["diverged", "timed out"]
    assert book.tell(results) == [0, 1]
    assert book.statuses == ["ok", "ok"]


def test_two_failed_attempts_do_not_add_up_to_a_result():
    book, _ = asked(1)
    attempts = {"run": [0, 0], "y": [1.0, np.nan], "z": [np.nan, 2.0]}
    book.tell(attempts)
    assert book.statuses == ["failed"]
    assert book.tell(attempts) == []


@pytest.mark.parametrize("ids", [True, False])
def test_batches_by_column(ids):
    book, results = asked()
    given = results if ids else results.reset_index(drop=True)
    book.tell(given.drop(columns="z"))
    assert set(book.statuses) == {"pending"}
    assert "until they are told 'z'" in book.notes[0]
    assert book.tell(given.drop(columns="z")) == []
    book.tell(given.drop(columns="y"))
    assert_told(book, results)


def test_a_long_table_tells_an_absent_row_from_a_missing_value():
    book, _ = asked(3)
    rows = [(0, "y", 1), (0, "Z", 2), (0, "note", "fine"), (1, "y", 3), (2, "y", None)]
    book.tell(pd.DataFrame(rows, columns=["run", "output", "value"]))
    assert book.statuses == ["ok", "pending", "failed"]
    assert book.runs[0].outputs == {"y": 1, "z": 2, "note": "fine"}


@pytest.mark.parametrize("suffix", ["csv", "json", "xlsx"])
def test_an_export_changes_nothing_and_rebuilds_the_study(tmp_path, suffix):
    book, results = asked(5)
    book.tell(results[:2].assign(host="=node 1", wave=7.5, y=[1.5, np.nan]))
    book.tell(results[2:3][["y"]])
    book.runs[3] = replace(book.runs[3], status="failed", error='Boom: "a",\nthen b')
    path = tmp_path / f"runs.{suffix}"
    write_table(book.table, path)
    assert book.tell(path) == book.tell(book.table) == book.tell(path, ignore_ids=True) == []
    copy = Book()
    copy.tell(path)
    pd.testing.assert_frame_equal(copy.table.drop(columns="wave"), book.table.drop(columns="wave"))
    assert book.tell(book.table.fillna({"y": 1.0, "z": 2.0})) == [1, 2, 3, 4]
    assert set(book.statuses) == {"ok"}


def test_arrays_in_cells(tmp_path):
    book = Book(required=["s[0]", "s[2]"])
    design = book.ask(3)
    results = design.assign(s=[np.array([1.0, 2, 3]), None, [4, 5]])
    results.to_csv(tmp_path / "printed.csv")
    book.tell(results)
    assert book.statuses == ["ok", "failed", "failed"]
    assert book.runs[0].outputs == {"s[0]": 1, "s[1]": 2, "s[2]": 3}
    assert book.tell(tmp_path / "printed.csv") == []
    assert book.tell({"run": [1], "s": [None]}) == []
    assert book.tell({"run": 1, "s": [7, 8, 9]}) == [1]
    assert book.tell({"run": [2], "s": np.ones((1, 3))}) == [2]
    with pytest.raises(InputError, match="its target is an array"):
        book.tell(design.assign(s=1.0))


def test_extra_columns_never_cause_a_refusal(tmp_path):
    book, _ = asked(2)
    path = tmp_path / "out.csv"
    path.write_text('run,y,z,t,t,size,status,y_sd\n0,1.5,2,-999,x,"1,234",done,1\n1,3,4,5,,,0,2\n')
    book.tell(path)
    expected = {"t": -999, "t (2)": "x", "size": "1,234", "status": "done", "y_sd": 1}
    assert book.runs[0].outputs == {"y": 1.5, "z": 2, **expected}
    assert book.tell({"run": [0], "y": [1.5], "z": [2], "T": [8]}) == []


def test_names_that_differ_only_in_case():
    book = Book({"k": (0, 1), "K": (0, 9)}, ["y"])
    book.tell({"K": [5], "k": [0.5], "Y": [1]})
    assert book.runs[0].inputs == {"k": 0.5, "K": 5}
    with pytest.raises(InputError, match="spell it exactly"):
        book.tell({"k ": [0.5], "K ": [5], "y": [1]})


@pytest.mark.parametrize(
    ("choices", "cells"),
    [
        ([True, False], ["TRUE", "F"]),
        ([True, False], [1, 0.0]),
        (["1", "2"], [1.0, 2]),
        ([1 / 3, 2], ["0.333333333333333", "2.0"]),
        (["Euler", "RK4"], [" euler", "rk4 "]),
        (["True", "False"], [True, False]),
    ],
)
def test_choices_match_across_spellings(choices, cells):
    book = Book({"c": Categorical(choices)}, ["y"])
    book.tell({"c": cells, "y": [1, 2]})
    assert [repr(run.inputs["c"]) for run in book.runs.values()] == list(map(repr, choices))
    with pytest.raises(InputError, match="row 0, column 'c': 'other' is not among"):
        book.tell({"c": ["other"], "y": [1]})


def test_a_fraction_is_no_integer():
    with pytest.raises(InputError, match=r"2\.5 is not a whole number"):
        Book({"n": Integer(1, 5)}, ["y"]).tell({"n": [2.5], "y": [1]})


@pytest.mark.parametrize("code", [-999, -9999, -999.9, 9.96921e36, np.float32(9.96921e36), 1e20])
def test_a_missing_value_code_must_be_declared(code):
    book, results = asked()
    results.loc[2, "y"] = float(code)
    with pytest.raises(InputError, match=r"row 2, column 'y'.*missing=\[") as refusal:
        book.tell(results)
    book.tell(results, missing=json.loads(str(refusal.value).split("missing=")[1].split()[0]))
    assert book.statuses.count("failed") == 1
    assert math.isnan(book.runs[2].outputs["y"])
    assert book.tell(results, missing=[]) == [2]
    assert book.tell(results) == []


def test_a_code_among_the_inputs():
    table = {"a": [0.5, -999], "b": [11, 12], "y": [1, 2], "z": [1, 2]}
    with pytest.raises(InputError, match="column 'a': -999 looks like"):
        Book().tell(table)
    book = Book()
    assert book.tell(table, missing=-999) == [0]
    assert "left out" in book.notes[0]
    assert Book({"a": (-1000, 1), "b": (10, 20)}).tell(table) == [0, 1]


def test_runs_outside_are_kept_and_reported():
    book = Book(Space(PLAIN, constraint=lambda t: t["a"] < 0.9))
    assert book.tell({"a": [0.5, 0.95], "b": [11, 12], "y": 1, "z": 2}) == [0, 1]
    assert "row 1) lie outside the constraint" in book.notes[0]
    assert book.tell({"a": [0.5], "b": [21], "y": 1, "z": 2}) == [2]
    assert "outside the ranges of 'b'" in book.notes[0]


@pytest.mark.parametrize(
    ("pattern", "inputs"),
    [
        ("birth_death/training.csv", 2),
        ("sirs_stochastic/*.csv", 3),
        ("sirs/wave*.csv", 3),
        ("orchidee/wave*.csv", 6),
        ("corner/*.csv", 21),
    ],
)
def test_other_peoples_ensembles(data, pattern, inputs):
    paths = sorted(data.glob(pattern))
    table = pd.concat(map(pd.read_csv, paths))
    ranges = {name: (table[name].min() - 1, table[name].max() + 1) for name in list(table)[:inputs]}
    book = Book(ranges, list(table)[inputs:])
    book.tell(paths)
    np.testing.assert_allclose(book.table[list(table)], table, rtol=1e-12)
    assert book.tell(paths[::-1]) == []
