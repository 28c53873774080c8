import csv
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from histmatch._errors import InputError, MissingExtraError
from histmatch.tables import read_table, write_table

SUFFIXES = ["csv", "tsv", "json", "xlsx", "parquet"]
TEXTS = ["=1+1", "+a", "-b", "@c", "\t=d", "NA", "", " e ", "'f", 'g,"h";\r\ni', "# j", "é\x1b[0m"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_exact_round_trip(tmp_path, suffix):
    numbers = [0.1 + 0.2, 5e-324, 1.7976931348623157e308, np.inf, -np.inf, np.nan, 1.234, 1e16]
    table = pd.DataFrame(
        {
            "=text": TEXTS,
            "f[0,1]": numbers + [1 / 3] * 4,
            "whole floats": np.arange(12.0),
            "2020": [2**62 + 1, *range(11)],
            "labels": ["007", "1e3", "TRUE"] * 4,
            "flag": [True, False] * 6,
            "gaps": ["x", np.nan] * 6,
            "nothing": np.nan,
        },
        index=pd.Index(range(5, 17), name="run"),
    )
    path = tmp_path / f"table.{suffix}"
    write_table(table, path)
    if suffix == "xlsx":  # A sheet cannot tell an empty text from an empty cell.
        table.loc[table["=text"] == "", "=text"] = np.nan
    pd.testing.assert_frame_equal(read_table(path), table.reset_index(), check_exact=True)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("values", [[], [np.nan, 1.5, np.nan]])
def test_empty_rows_and_tables_survive(tmp_path, suffix, values):
    path = tmp_path / f"table.{suffix}"
    for names in (["y"], ["y", "z"]):
        table = pd.DataFrame(dict.fromkeys(names, values), dtype=float)
        write_table(table, path)
        pd.testing.assert_frame_equal(read_table(path), table)


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
@given(rows=st.lists(st.tuples(st.text(" \t\n\r,;|\"'#=-.1aeN"), st.floats()), min_size=1))
def test_any_text_and_number_survives(tmp_path_factory, suffix, rows):
    path = tmp_path_factory.getbasetemp() / f"any.{suffix}"
    table = pd.DataFrame(rows, columns=["label", "value"])
    write_table(table, path)
    pd.testing.assert_frame_equal(read_table(path), table, check_exact=True)


PUNCTUATION = st.lists(
    st.sampled_from(
        [*" \t\n\r,;|\"'#=-+.:!%/*[]{}()`~@\\?01aeN", "NA", "---", "true", "m/s", "sep="]
    ),
    max_size=5,
).map("".join)


@st.composite
def punctuated_tables(draw):
    count = draw(st.integers(1, 5))
    names = draw(st.lists(PUNCTUATION.map("{}:".format), min_size=1, max_size=4, unique=True))
    kinds = st.sampled_from([PUNCTUATION, PUNCTUATION, st.sampled_from([1.234, -2.0, np.nan])])
    return {name: draw(st.lists(draw(kinds), min_size=count, max_size=count)) for name in names}


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
@settings(max_examples=150)
@given(columns=punctuated_tables())
@example(columns={"a": [","], "b": [';|\t"'], "c": [-2.0]})
@example(columns={"sep=:": ["~"]})
@example(columns={"a": ["\ufeffb", "m/s", "1", "2"], "b": ["-", "[m]", "3", "4"]})
def test_tables_of_punctuation_survive(tmp_path_factory, suffix, columns):
    path, table = tmp_path_factory.getbasetemp() / f"punctuation.{suffix}", pd.DataFrame(columns)
    write_table(table, path)
    pd.testing.assert_frame_equal(read_table(path), table, check_exact=True)


@pytest.mark.parametrize("text", [".true.", "01", "-1", "+2.5", "NA", "'rk4'", "#1"])
def test_only_what_a_spreadsheet_would_run_is_escaped(tmp_path, text):
    path, table = tmp_path / "table.csv", pd.DataFrame({"run": [0], "choice": [text]})
    write_table(table, path)
    assert list(csv.reader(path.read_text().splitlines()))[1] == ["0", text]
    pd.testing.assert_frame_equal(read_table(path), table)
    write_table(table, path, bare=True)
    assert path.read_text() == f"run,choice\n0,{text}\n"
    path.write_text(f"run,choice\n0,'{text}\n")  # as earlier releases wrote it
    pd.testing.assert_frame_equal(read_table(path), table)


def test_a_zero_byte_does_not_spoil_a_file(tmp_path):
    write_table(pd.DataFrame({"error": ["no\0file"]}), tmp_path / "table.csv")
    assert read_table(tmp_path / "table.csv")["error"].tolist() == [r"no\x00file"]


def test_no_text_becomes_a_formula(tmp_path):
    table = pd.DataFrame({"=name": TEXTS})
    write_table(table, tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as stream:
        assert not [row for row in csv.reader(stream) if row[0].startswith(tuple("=+-@\t\r"))]
    write_table(table, tmp_path / "table.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "table.xlsx").active["A"]
    assert (cells[1].value, cells[1].data_type) == ("=1+1", "s")
    assert "f" not in {cell.data_type for cell in cells}


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.write_text("old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_table(pd.DataFrame({"y": [1]}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_refusals(tmp_path, monkeypatch):
    table = pd.DataFrame({"y": ["x" * 40_000]})
    for name, message in [("a.xls", "end it in"), ("no/a.csv", "cannot write"), ("a.xlsx", "most")]:
        with pytest.raises(InputError, match=message):
            write_table(table, tmp_path / name)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(MissingExtraError, match="parquet"):
        write_table(table, tmp_path / "a.parquet")
    assert not list(tmp_path.iterdir())
