"""Results as groups keep them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch._errors import InputError, InputTypeError

SPACE = {"a": (0, 1), "b": (10, 20)}
TARGETS = {"y": hm.Target(15, sd=1), "z": hm.Target(2, sd=1)}
RUNS = pd.DataFrame(
    {
        "a": [0.125, 0.25, 0.5, 0.75],
        "b": [11.5, 19.25, 13.0, 17.5],
        "y": [1.5, 2.25, 3.5, 4.75],
        "z": [0.5, 6.25, 7.5, 8.5],
    }
)
X, Y = RUNS[["a", "b"]], RUNS[["y", "z"]]
LABELS = {
    "texts": ["exp-a", "exp b", "12e4", "Exp-A"],
    "numbers": [101, 7, 55, 3],
    "like ids": [3, 2, 1, 0],
    "padded": ["001", "002", "010", "011"],
    "versions": ["1.1", "1.10", "1.2", "1.20"],
    "long": [2**62 + i for i in range(4)],
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def study():
    return hm.Study(SPACE, TARGETS)


@pytest.fixture
def design(study):
    return study.ask(4)


def saved(table, name, **options):
    table.to_csv(name, index=False, **options)
    return name


def assert_holds(study, expected=RUNS):
    found = study.runs.sort_values("a") if "a" in expected else study.runs
    np.testing.assert_array_equal(found[list(expected)], expected)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_join_inputs_and_later_tables(study, labels):
    inputs = saved(X.assign(ID=labels), "x.csv")
    results = saved(Y.assign(id=labels)[::-1], "y.csv")
    assert study.tell(results, inputs=inputs, on="ID") == [0, 1, 2, 3]
    assert study.tell(results, inputs=inputs, on="ID") == study.tell(results, on="ID") == []
    later = pd.DataFrame({"ID": labels, "total": RUNS["y"] + RUNS["z"]})
    study.tell(later.iloc[[2, 0, 3, 1]], on="ID")
    assert_holds(study, RUNS.assign(total=later["total"]))
    assert len(study.runs.columns) == 9


def test_labels_survive_an_export(study):
    study.tell(RUNS.assign(ID=LABELS["padded"]), on="ID")
    study.export("runs.csv")
    copy = hm.Study(SPACE, TARGETS)
    copy.tell("runs.csv", on="ID")
    assert copy.runs["ID"].tolist() == LABELS["padded"]


@pytest.mark.parametrize("inputs", [[], ["a", "b"]])
def test_ids_under_another_heading(study, design, inputs):
    results = design[inputs].assign(y=Y["y"], z=Y["z"]).rename_axis("Member").reset_index()
    study.tell(results[:1:-1], on="member")
    study.tell(results[:2], on="member")
    assert_holds(study, Y)
    assert len(study.runs.columns) == 7


def test_own_numbers_that_are_also_ids_go_by_their_inputs(study, design):
    study.tell(design.assign(y=Y["y"], z=Y["z"], ID=[1, 2, 3, 0]).rename_axis(None), on="ID")
    study.tell({"ID": [0], "hours": [9.0]}, on="ID")
    assert_holds(study, Y.assign(hours=[np.nan, np.nan, np.nan, 9]))


def test_labels_are_given_to_pending_runs(study, design):
    with pytest.warns(hm.HistmatchWarning, match="stay pending"):
        study.tell(design.assign(ID=LABELS["texts"]), on="ID")
    study.tell(Y.assign(ID=LABELS["texts"])[::-1], on="ID")
    assert_holds(study, Y)


def test_equal_replicates_under_other_labels_all_count(study):
    study.tell(RUNS[:1].assign(ID="first"), on="ID")
    assert study.tell(RUNS[:1].assign(ID="second"), on="ID") == [1]


def test_a_long_table_with_labels_and_other_names(study):
    long = Y.assign(ID=LABELS["texts"]).rename(columns={"z": "Depth"}).melt("ID")
    study.tell(
        long, inputs=X.assign(Case=LABELS["texts"]), on="ID", rename={"depth": "z", "Case": "ID"}
    )
    assert_holds(study)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (Y.assign(ID=list("pqrt")), {}, "row 3.*no run has the label 't'"),
        (Y.assign(IDs=list("pqrs")), {}, "no column 'ID'.*Did you mean 'IDs'"),
        (Y.assign(ID=["p", None, "r", "s"]), {}, "row 1, column 'ID' is empty"),
        (RUNS.assign(ID=list("qprs")), {}, "disagrees with the design"),
        (Y.assign(ID=list("qprs")), {}, "conflicts"),
        (RUNS, {"on": "a"}, "not an input"),
        (RUNS.assign(ID=list("pqrs"), depth=1), {"rename": {"deptn": "d"}}, "Did you mean 'depth'"),
    ],
)
def test_mistakes_with_labels(study, table, options, message):
    study.tell(RUNS.assign(ID=list("pqrs")), on="ID")
    with pytest.raises(InputError, match=message):
        study.tell(table, **{"on": "ID"} | options)
    assert_holds(study)


def test_a_label_used_twice_is_not_guessed_at(study):
    study.tell(RUNS[:2].assign(ID=[1, 2]), on="ID")
    study.tell(RUNS[2:].assign(ID=[1, 2]), on="ID", ignore_ids=True)
    with pytest.raises(InputError, match="the runs 0, 2 all have the label 1"):
        study.tell({"ID": [1], "hours": [3]}, on="ID")


def test_names_may_be_swapped_and_arrays_renamed():
    study = hm.Study(SPACE, {"s": hm.Target([1, 2], sd=1)})
    table = RUNS.set_axis(["b", "a", "Q[0]", "Q[1]"], axis=1)
    study.tell(table, rename={"a": "b", "b": "a", "q": "s"})
    assert_holds(study, RUNS.set_axis(["a", "b", "s[0]", "s[1]"], axis=1))


def test_new_columns_for_finished_runs(study, design):
    with pytest.raises(InputError, match="none of the targets' columns"):
        study.tell(design.assign(flux=1.0))
    study.tell(Y.rename_axis("run"))
    assert study.tell({"run": [2, 0], "total": [11.0, 2.0]}) == [0, 2]
    assert study.tell({"run": [2, 0], "total": [11.0, 2.0]}) == []
    assert_holds(study, Y.assign(total=[2, np.nan, 11, np.nan]))
    with pytest.warns(hm.HistmatchWarning, match=r"'z \(m\)'.*not as 'z'"):
        study.tell({"run": [1], "z (m)": [4.0]})
    with pytest.raises(InputError, match="unknown run id 9"):
        study.tell({"run": [9], "total": [1.0]})


ONE_OUTPUT = {
    "ids": lambda v, name: saved(pd.DataFrame({"run": range(4), "val": v})[::-1], f"{name}.csv"),
    "a heading": lambda v, name: saved(pd.DataFrame({"mean": v}), f"{name}.csv"),
    "no heading": lambda v, name: saved(v, f"{name}.txt", header=False),
    "npy": lambda v, name: np.save(f"{name}.npy", v) or Path(f"{name}.npy"),
    "json": lambda v, name: v.to_json(f"{name}.json", orient="values") or f"{name}.json",
    "frame": lambda v, name: v.to_frame("value"),
}


@pytest.mark.parametrize("save", ONE_OUTPUT.values(), ids=ONE_OUTPUT)
def test_a_file_for_each_output(study, design, save):
    files = {name: save(Y[name], name) for name in Y}
    assert study.tell(files, by_position=True) == [0, 1, 2, 3]
    assert study.tell(files, by_position=True) == []
    assert_holds(study, Y)
    other = hm.Study(SPACE, TARGETS)
    other.tell(files, inputs=X.rename_axis("run"), by_position=True)
    assert_holds(other)


def test_files_with_different_outputs_stand_side_by_side(study):
    study.tell([Y[["y"]][:1], Y[["z"]], Y[["y"]][1:]], inputs=X, by_position=True)
    assert_holds(study)
    with pytest.raises(InputError, match="equal lengths"):
        study.tell([Y[["y"]], Y[["z"]][:3]], inputs=X, by_position=True)


def test_the_file_of_an_array_output():
    study = hm.Study(SPACE, {"s": hm.Target([1, 2], sd=1)})
    numbered = Y.assign(ID=range(4))[["ID", "y", "z"]]
    for header in (True, False):
        with pytest.raises(InputError, match=r"3 columns of values.*ends with 's\[1\]'"):
            study.tell({"s": saved(numbered, "s.csv", header=header)}, inputs=X, by_position=True)
    study.tell({"s": saved(Y, "s.txt", header=False, sep=" ")}, inputs=X, by_position=True)
    assert_holds(study, RUNS.set_axis(["a", "b", "s[0]", "s[1]"], axis=1))


def test_an_id_and_a_value_are_no_decimal_number(study, design):
    Path("y.csv").write_text("1,15\n0,17\n3,11\n2,12\n")
    with pytest.raises(InputError, match="2 columns and no header"):
        study.tell({"y": "y.csv", "z": "y.csv"}, by_position=True)
    study.tell({"y": "y.csv", "z": "y.csv"}, names=["run", "value"])
    assert study.runs["z"].tolist() == [17, 15, 12, 11]


def test_runs_as_columns(study, design):
    turned = Y.rename_axis("run")[::-1].T
    turned.to_csv("out.csv", index_label="run")
    for given in (turned, "out.csv"):
        with pytest.raises(InputError, match="transpose=True"):
            study.tell(given)
    study.tell("out.csv", transpose=True)
    assert_holds(study, Y)
    turned.to_csv("corner.csv")
    assert study.tell("corner.csv", transpose=True, on="run") == []
    assert study.tell(turned, transpose=True) == []
    assert study.tell(pd.read_csv("out.csv"), transpose=True) == []


@pytest.mark.parametrize("form", ["array", "turned", "npy", "npz", "record", "big-endian"])
def test_numpy(study, form):
    np.save("x.npy", X), np.save("y.npy", Y), np.savez("all.npz", **RUNS)
    np.save("record.npy", RUNS.to_records(index=False)), np.save("big.npy", RUNS.to_numpy(">f8"))
    apart = {"names": ["y", "z"], "input_names": ["a", "b"], "by_position": True}
    results, options = {
        "array": (Y.to_numpy(), {"inputs": X.to_numpy(), **apart}),
        "turned": (RUNS.to_numpy().T, {"names": list(RUNS), "transpose": True}),
        "npy": ("y.npy", {"inputs": "x.npy", **apart}),
        "npz": ("all.npz", {}),
        "record": ("record.npy", {}),
        "big-endian": ("big.npy", {"names": list(RUNS)}),
    }[form]
    study.tell(results, **options)
    assert_holds(study)


def test_mistakes_with_numpy(study):
    np.save("y.npy", Y)
    with pytest.raises(InputError, match=r"pass names="):
        study.tell("y.npy")
    with pytest.raises(InputTypeError, match=r"pass input_names="):
        study.tell(Y, inputs=X.to_numpy(), by_position=True)
    with pytest.raises(InputError, match=r"shape \(2, 4\).*transpose=True"):
        study.tell(Y.to_numpy().T, names=["y", "z"])
    np.savez("odd.npz", y=Y["y"], time=np.arange(9))
    with pytest.raises(InputError, match=r"'time': \(9,\)"):
        study.tell("odd.npz")


def test_nothing_is_unpickled(study, monkeypatch):
    np.save("o.npy", RUNS.to_numpy(object)), np.savez("o.npz", y=np.array([{}]))
    RUNS.to_pickle("o.pkl")
    monkeypatch.delattr(pickle, "load"), monkeypatch.delattr(pickle, "loads")
    for name in ("o.npy", "o.npz", "o.pkl"):
        with pytest.raises(InputError, match="could run code"):
            study.tell(name, names=list(RUNS))


def assert_failed(study):
    runs = study.runs if study.runs["a"].isin(X["a"]).sum() < 4 else study.runs.sort_values("a")
    assert runs["status"].tolist() == ["ok", "failed", "ok", "failed"]
    assert runs["y"].tolist()[::2] == [1.5, 3.5]
    assert runs["error"].tolist()[1] == "listed as failed"


@pytest.mark.parametrize("rows", [[0, 2], [0, 1, 2, 3]], ids=["left out", "present"])
@pytest.mark.parametrize(
    "options",
    [
        {"failed": [3, 1]},
        {"failed": [2, 4], "count_from": 1},
        {"failed": np.array([False, True, False, True])},
    ],
)
def test_a_list_of_failures_in_order(study, design, rows, options):
    results = Y.assign(y=[1.5, -9999, 3.5, 0]).iloc[rows]
    other = hm.Study(SPACE, TARGETS)
    for told, inputs in ((study, None), (other, X.rename_axis("run"))):
        assert told.tell(results, inputs=inputs, by_position=True, **options) == [0, 1, 2, 3]
        assert_failed(told)


@pytest.mark.parametrize(
    "text",
    [
        "1\n3\n",
        "1 3",
        "3,1\n",
        "[1, 3]",
        "# from the log\n1.000e+00\n3.000e+00\n",
        "failed\r\n1\r\n3\r\n",
        '"x"\n1\n3\n',
        "run,why\n1,diverged\n3,no memory\n",
    ],
)
def test_a_file_of_failures(study, design, text):
    Path("failed.txt").write_text(text)
    study.tell(Y.rename_axis("run")[:3], failed="failed.txt")
    assert_failed(study)
    assert study.tell(Y.rename_axis("run")[:3], failed="failed.txt") == []


@pytest.mark.parametrize("text", ["", "run\n", "# none\n"])
def test_a_file_without_failures(study, design, text):
    Path("failed.txt").write_text(text)
    study.tell(Y.rename_axis("run"), failed="failed.txt")
    assert set(study.runs["status"]) == {"ok"}


def test_a_label_is_the_same_however_its_accent_is_saved(study):
    study.tell(RUNS[:1].assign(ID="caf\u00e9"), on="ID")
    assert study.tell({"ID": ["cafe\u0301"], "hours": [1]}, on="ID") == [0]


def test_failures_by_label(study):
    Path("failed.txt").write_text("exp b\nExp-A\n")
    results, inputs = Y.assign(ID=LABELS["texts"])[::2], X.assign(ID=LABELS["texts"])
    study.tell(results, inputs=inputs, on="ID", failed="failed.txt")
    assert_failed(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"failed": [1, 3]}, "count_from=0 or count_from=1"),
        ({"failed": [1, 4], "count_from": 0}, "entry 2.*has no row, counting from 0, 4"),
        ({"failed": [1], "count_from": 0}, "has 2 rows.*has 4, of which 1 failed"),
        ({"failed": [0, 1, 0, 1], "count_from": 0}, "not a flag for each"),
        ({"failed": [True, False]}, "2 booleans"),
    ],
)
def test_mistakes_with_failures(study, options, message):
    with pytest.raises(InputError, match=message):
        study.tell(Y[::2], inputs=X, by_position=True, **options)


@pytest.mark.parametrize("orient", ["index", "columns"])
def test_json_keyed_by_name(study, design, orient):
    Y[::-1].to_json("ids.json", orient=orient)
    with pytest.raises(InputError, match="pass on='run'"):
        study.tell("ids.json")
    with pytest.raises(InputError, match="not in the same order"):
        study.tell("ids.json", by_position=True)
    study.tell("ids.json", on="run")
    assert_holds(study, Y)
    other = hm.Study(SPACE, TARGETS)
    X.set_axis(list("pqrs")).to_json("x.json", orient=orient)
    results = json.loads(Y.set_axis(list("pqrs"))[::-1].to_json(orient=orient))
    other.tell(results, inputs="x.json", on="name")
    assert_holds(other)
    assert other.runs["name"].tolist() == list("srqp")


@pytest.mark.parametrize(
    "shared", [list("pqrs"), [10001, 10002, 10003, 10004], [0.1, 0.2, 0.3, 0.4]]
)
def test_a_shared_column_shows_rows_out_of_order(study, shared):
    inputs, results = X.assign(Case=shared), Y.assign(case=shared)
    with pytest.raises(InputError, match=r"row 2, column 'case' disagrees.*on='case'"):
        study.tell(results.iloc[[0, 2, 1, 3]], inputs=inputs, by_position=True)
    with pytest.raises(InputError, match="not in the same order"):
        study.tell(
            [results[["case", "y"]], results[["case", "z"]][::-1]], inputs=X, by_position=True
        )
    study.tell(results, inputs=inputs, by_position=True)
    assert_holds(study)


def test_a_column_shows_rows_out_of_the_pending_order(study):
    design = study.ask(4, seeds=True)
    for name, values in (("seed", design["seed"]), ("job", design.index)):
        with pytest.raises(InputError, match=f"column '{name}' disagrees.*pending run 0"):
            study.tell(Y.assign(**{name: values})[::-1], by_position=True)
    study.tell(Y.assign(seed=design["seed"], job=design.index), by_position=True)
    assert_holds(study, Y)


def test_runs_from_a_study_with_other_inputs(study):
    export = RUNS.rename_axis("run")
    for options in ({}, {"ignore_ids": True}):
        with pytest.raises(InputError, match=r"lacks the inputs 'b'.*previously=") as refusal:
            study.tell(export.drop(columns="b"), **options)
        assert "no 'run' column" not in str(refusal.value)
    with pytest.warns(hm.HistmatchWarning, match="columns 'c' are neither inputs nor targets"):
        study.tell(export.assign(c=0.5, empty=np.nan)[:2], ignore_ids=True)
    assert study.tell(export.assign(c=0.5), ignore_ids=True) == [2, 3]


def test_a_told_error_loses_its_terminal_codes(study, design):
    study.tell({"run": [0], "status": ["failed"], "error": ["no\0file \x1b[31mhere\x1b[0m"]})
    assert study.runs.loc[0, "error"] == "no file here"
