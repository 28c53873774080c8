import gzip
import json
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import histmatch as hm
from histmatch._errors import InputError, InputTypeError
from histmatch.tables import read_table, read_text, text

TABLE = pd.DataFrame({"run": [0, 1, 2], "a": [0.5, -1.25, 1500.0], "y": [2e-3, np.nan, 4.0]})
CSV = "run,a,y\n0,0.5,2e-3\n1,-1.25,\n2,1500,4\n"
ROWS = "0 0.5 2e-3\n1 -1.25 NA\n2 1500 4\n"

SAME = {
    "plain": CSV,
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r").rstrip(),
    "tabs": CSV.replace(",", "\t"),
    "spaces after commas": CSV.replace(",", " , "),
    "tabs after commas": CSV.replace(",", ",\t"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'run,a,y\n0,"0,5","2e-3"\n1,"-1,25",#NV\n2,"1.500,0",4\n',
    "spaces and decimal commas": "run a y\n" + ROWS.replace(".", ","),
    "thousands": 'run,a,y\n0,0.5,2e-3\n1,−1.25,#DIV/0!\n2,"1,500.0",4\n',
    "fortran": "  run   a   y\n  0  5.0D-01  2.0d-3\n  1 -1.25D+00 ******\n  2  1.5D+03  4.\n",
    "titles": 'Wave 1, "final"; do not edit\nExported:,2024\n\n' + CSV,
    "padded titles": "Results,,\n,,\n" + CSV + ",,\n",
    "title as wide as the table": "My fine results\nrun a y\n" + ROWS,
    "comments": '# made 5" ago, by me\n' + CSV.replace("\n1,", "\n#9,9,9\n   \n1,") + "# end\n",
    "footer": CSV + "Job finished\n",
    "units": CSV.replace("y\n", "y\n-,m/s,[kg]\n"),
    "no units": CSV.replace("y\n", "y\n-,-,\n"),
    "groups": "id,inputs,outputs\n" + CSV,
    "hint": "sep=;\n" + CSV.replace(",", ";"),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing in the data": "run,a,y\n" + CSV[8:].replace("\n", ",\n"),
    "joined files": CSV.replace("\n2,", "\n\ufeffrun,a,y\n2,"),
    "pandas index": TABLE.set_axis([7, 3, 5]).to_csv(),
    "pandas index twice": TABLE.reset_index(names="Unnamed: 0").to_csv(),
    "printed": TABLE.to_string(),
    "R": '"run" "a" "y"\n"1" 0 0.5 0.002\n"2" 1 -1.25 NA\n"4" 2 1500 4\n',
    "R with commas": '"run","a","y"\n"1",0,0.5,0.002\n"2",1,-1.25,NA\n"4",2,1500,4\n',
    "savetxt": "# made today\n# run a y\n" + ROWS,
    "markdown": "```\n|run|a|y|\n|--:|---|:-:|\n|0|0.5|2e-3|\n|1|-1.25||\n|2|1500|4|\n```\n",
    **{f"json {o}": TABLE.to_json(orient=o) for o in ("records", "columns", "index", "split")},
    "json lines": TABLE.to_json(orient="records", lines=True),
    "json lists": json.dumps(TABLE.to_dict("list")),
    "json wrapped": json.dumps({"version": 1, "runs": TABLE.to_dict("records")}),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_form_is_the_same_table(read, content):
    pd.testing.assert_frame_equal(read(content), TABLE, check_exact=True)


@pytest.mark.parametrize("code", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(read, tmp_path, code):
    content = "débit (m³),Größe [°C]\r\n1,2\r\n"
    assert list(read(content.encode(code))) == ["débit (m³)", "Größe [°C]"]
    assert read_text(tmp_path / "table.txt") == content.replace("\r", "")


@pytest.mark.parametrize("code", ["shift_jis", "utf-16-le", "utf-16-be"])
def test_another_encoding_must_be_named(read, code):
    content = "a,流量、m\n1,2\n".encode(code)
    with pytest.raises(InputError, match="encoding="):
        read(content)
    assert list(read(content, encoding=code)) == ["a", "流量、m"]


@pytest.mark.parametrize(
    "text", ["1.5\n", "a\t°C\n1\t2\n", "−\n", "#---***!!!\x1b[0m\n", "coding: cp1252 é"]
)
def test_short_and_odd_texts_stay_as_they_are(tmp_path, text):
    (tmp_path / "out").write_bytes(text.encode())
    assert read_text(tmp_path / "out") == text


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y\n0,5\n1,25\n", {}, {"y": [0.5, 1.25]}),
        ("y\n１．５\n－２\n", {}, {"y": [1.5, -2]}),
        ("peak flow\n1\n2\n", {}, {"peak flow": [1, 2]}),
        ("a,b\n1,2\n", {}, {"a": [1], "b": [2]}),
        ("a,b\n", {}, {"a": [], "b": []}),
        ("a;b\n1,234;5\n", {}, {"a": [1.234], "b": [5]}),
        ('a,b\n"1,234",5\n', {"decimal": "."}, {"a": [1234], "b": [5]}),
        ('a,b\n"1,234",5\n', {"decimal": ","}, {"a": [1.234], "b": [5]}),
        ("a;b\n1.234;5\n", {"decimal": ","}, {"a": [1234], "b": [5]}),
        ("a b\n1.5-103 1_2\n", {}, {"a": [1.5e-103], "b": ["1_2"]}),
        ('"f[0,1]",g\n1,TRUE\n', {}, {"f[0,1]": [1], "g": [True]}),
        ("f[0,1] f[0,2]\n1 2\n", {}, {"f[0,1]": [1], "f[0,2]": [2]}),
        ("run,2010,2020\n0,1.5,2\n", {}, {"run": [0], "2010": [1.5], "2020": [2]}),
        ("k,v\nNone,1\n#f00,2\n", {}, {"k": ["None", "#f00"], "v": [1, 2]}),
        ('k,v\nx,"a; ""b""\n"\n', {}, {"k": ["x"], "v": ['a; "b"']}),
        ("k,v\na b,c\n", {}, {"k": ["a b"], "v": ["c"]}),
        ("a,b\nx,y\n1,2\n3,4\n", {"skip": 0}, {"a": ["x", "1", "3"], "b": ["y", "2", "4"]}),
        ("1 2\n3 4\n", {"names": ["a", "b"]}, {"a": [1, 3], "b": [2, 4]}),
        ("1,2\n3,4\n", {"names": ["a", "b"]}, {"a": [1, 3], "b": [2, 4]}),
        ("1,5\n3,5\n", {"names": ["a"]}, {"a": [1.5, 3.5]}),
        ("B,A\n1,2\n", {"names": ["a", "b"]}, {"b": [1], "a": [2]}),
        ("9 9\n1 2\n", {"names": ["a", "b"], "skip": 1}, {"a": [1], "b": [2]}),
        ("a:b\n1:2\n", {"separator": ":"}, {"a": [1], "b": [2]}),
    ],
)
def test_small_tables(read, content, options, expected):
    assert read(content, **options).to_dict("list") == expected


@pytest.mark.parametrize(
    "rows",
    [
        ["NA,NA", "1,2", "3,4"],
        ["1,NA", "2,NA", "3,NA"],
        ["crashed,2", "3,4", "5,6"],
        ["crashed,crashed", "3,4", "5,6"],
        ["1,2", "crashed,crashed", "5,6"],
        ["1,2", "3,4", "crashed,crashed"],
        ["x,NA", "y,NA", "z,1"],
        ["x,", "y,1", "z,2"],
        ["x,u", "y,v", "z,1"],
    ],
)
def test_no_row_of_data_is_taken_for_a_title(read, rows):
    table = read("\n".join(["p,q", *rows]))
    assert (list(table), len(table)) == (["p", "q"], 3)


def test_missing_codes(read):
    table = read("run,y\n0,-999.0\n1,Crashed\n2,0\n3,5\n", missing=[-999, "crashed", 0])
    assert table["y"].isna().tolist() == [True, True, True, False]
    assert table["run"].tolist() == [0, 1, 2, 3]


def test_row_names_become_the_index(read):
    assert read('"","y"\n"low",1\n"high",2\n')["y"].to_dict() == {"low": 1, "high": 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (ROWS, "line 1.*names="),
        ("1,2\n3,4\n", "line 1.*names="),
        (CSV + "3,0.1", "line 5 has 2 fields.*cut short"),
        ("a,b\n0,5,1,5\n1,5,2,5\n", "line 2 has 4 fields.*decimal comma"),
        ("run,y\n1,0,5\n2,1,5\n", "line 2 has 3 fields"),
        ('a,b\n1,"x\n2,y\n', "line 2.*never closed"),
        ('a,b\n1.5,2\n2.5,"1,234"\n', "line 3, column 'b': '1,234' is ambiguous.*decimal="),
        ("a;b\n1,5;2\n2,5;1.234\n", "line 3, column 'b': '1.234' is ambiguous"),
        ("a;b\n1,5;2\n2.5;1\n", "column 'a'.*decimal mark"),
        ("a;b;c\n1.234,5;2.500;0.5\n", "column 'b': '2.500' is ambiguous"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        (CSV + "\0\0\0", "zero bytes"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected Excel"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        (b"PAR1brokenPAR1", "not readable Parquet"),
        ('[{"a": 1},', "not valid JSON.*line 1"),
        ('{"a": 1, "a": 2}', "key 'a' twice"),
        ('{"a": [1], "b": [1, 2]}', "not a table"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_bad_arguments(read, tmp_path):
    for options in ({"decimal": ";"}, {"encoding": "nonesuch"}, {"separator": ", "}, {"skip": -1}):
        with pytest.raises(InputError, match=next(iter(options))):
            read(CSV, **options)
    for options in ({"names": "abc"}, {"missing": [None]}):
        with pytest.raises(InputTypeError, match=next(iter(options))):
            read(CSV, **options)
    with pytest.raises(InputError, match=r"Did you mean 'table\.txt'"):
        read_table(tmp_path / "tabel.txt")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


def test_size_limits(tmp_path, monkeypatch):
    path = tmp_path / "large.csv"
    with path.open("wb") as stream:
        stream.truncate(text.MOST_BYTES + 1)
    with pytest.raises(InputError, match="split it"):
        read_table(path)
    monkeypatch.setattr("histmatch.tables.workbook.MOST_BYTES", 1000)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("part", " " * 2000)
    with pytest.raises(InputError, match="when unpacked"):
        read_table(path)


def test_workbooks(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Runs")
    rows = [["Wave 1"], [], ["run", "a", "y"], [0, "0,5", 2e-3], [1, -1.25, "#N/A"], [2, 1500, 4]]
    for row in rows:
        sheet.append([None, *row])
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path), TABLE)

    other = book.create_sheet("More")
    for row in (["a", "b", "c"], [1, 2, "=A2+B2"]):
        other.append(row)
    book.save(path)
    with pytest.raises(InputError, match="'Runs', 'More'; pass sheet="):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'Runs'"):
        read_table(path, sheet="Run")
    pd.testing.assert_frame_equal(read_table(path, sheet=1), TABLE)
    assert read_table(path, sheet="more")["c"].tolist() == ["uncalculated =A2+B2"]


def with_formulas(path, stored, settings):
    """Write a workbook whose formulas have the given results, as another program would."""
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1, "=A2-1"], [2, "=A3-1"]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet, results = "xl/worksheets/sheet1.xml", iter(stored)
    parts[sheet] = re.sub(
        r"></?f>([^<]*)</f><v ?/?>(</v>)?", lambda f: next(results).format(f[1]), parts[sheet]
    )
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', settings)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


ZERO, ONE, EMPTY = "><f>{}</f><v>0</v>", "><f>{}</f><v>1</v>", ' t="str"><f>{}</f><v></v>'


@pytest.mark.parametrize("settings", ['fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"'])
def test_a_stored_zero_is_no_result_of_a_formula(tmp_path, settings):
    path = with_formulas(tmp_path / "book.xlsx", [ZERO, ZERO], settings)
    study = hm.Study({"a": (0, 3)}, {"y": hm.Target(1, sd=1)})
    with pytest.raises(InputError, match=r"row 2, column 'y'.*=A2-1.*recalculate"):
        study.tell(path)
    study = hm.Study({"x": (0, 3)}, {"a": hm.Target(1, sd=1)})
    with pytest.warns(hm.HistmatchWarning, match="'y'.*never calculated"):
        study.tell(path, inputs={"x": [1, 2]}, by_position=True)
    assert "y" not in study.runs


def test_calculated_formulas_are_read(tmp_path):
    table = read_table(with_formulas(tmp_path / "book.xlsx", [ZERO, ONE], ""))
    assert table["y"].tolist() == [0, 1]
    table = read_table(with_formulas(tmp_path / "book.xlsx", [EMPTY, ONE], ""))
    np.testing.assert_array_equal(table["y"], [np.nan, 1])


def test_json_loses_no_name(read):
    seen = {"depth": {"mean": 4.0, "var": 0.1}, "speed": {"mean": 9.0, "var": 0.2}}
    assert read(json.dumps(seen)).to_dict("index") == seen
    assert list(read(json.dumps({"depth": seen["depth"]})).index) == ["depth"]
    assert list(read(json.dumps([seen]))) == ["depth.mean", "depth.var", "speed.mean", "speed.var"]
    assert list(read('{"inputs": {"a": 1}, "outputs": {"y": 2}}')) == ["a", "y"]


TURNED = "run,0,1,2\na,0.5,-1.25,1500\ny,2e-3,,4\n"


@pytest.mark.parametrize(
    "content",
    [
        TURNED,
        "Wave 1\nExported:,2024\n# by me\n" + TURNED + "Job finished\n",
        "Results,,,\n" + TURNED.replace("\n", ",\r\n"),
        TURNED.replace(",", ";").replace(".", ","),
        TURNED.replace(",,", ",NA,").replace(",", "  "),
        TURNED.replace("run,", "run,-,").replace("a,", "a,m/s,").replace("y,", "y,[kg],"),
    ],
)
def test_runs_as_columns(read, content):
    pd.testing.assert_frame_equal(read(content, transpose=True), TABLE, check_exact=True)


def test_a_turned_table_that_is_cut_short(read):
    with pytest.raises(InputError, match="line 4 has 2 fields"):
        read(TURNED + "z,1", transpose=True)


@pytest.mark.parametrize(
    ("name", "pack"), [("a.RData", bytes), ("a.dat", gzip.compress), ("a.rds", lzma.compress)]
)
@pytest.mark.parametrize("start", [b"RDX3\nX\n", b"X\n"])
def test_the_files_of_r_get_advice_for_r(tmp_path, name, pack, start):
    (tmp_path / name).write_bytes(pack(start + bytes([0, 0, 0, 3, 0, 4, 3, 1])))
    with pytest.raises(InputError, match=r"R's own format.*write\.csv"):
        read_table(tmp_path / name)


def test_other_peoples_files_agree_with_numpy(data):
    paths = list(data.glob("*/*.csv"))
    assert paths
    for path in paths:
        np.testing.assert_array_equal(read_table(path), np.loadtxt(path, delimiter=",", skiprows=1))
