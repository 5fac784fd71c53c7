"""CSV and TSV files, as people save them; and the CSV that the command writes."""

import csv
import io
import re

import numpy as np
import polars as pl
import pytest
from common import ROOT
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from genem import InputError
from genem._cli import text as limits
from genem._cli.output import as_csv, for_spreadsheets
from genem._cli.sheet import read_sheet

SAMPLES = sorted((ROOT / "genem/datasets").glob("*.csv"))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """The columns that a fit would use, with the notes and the sheet as attributes."""
    path = tmp_path_factory.mktemp("reading") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        notes = []
        read.sheet = sheet = read_sheet(path, notes.append, **options)
        frame = sheet.frame([name for name in sheet.columns if name not in sheet.unsuited(False)])
        read.notes = " ".join(notes)
        return frame.to_dict(as_series=False)

    return read


def written(rows, **dialect):
    file = io.StringIO()
    csv.writer(file, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return file.getvalue()


def with_commas(rows):
    return [rows[0], *([cell.replace(".", ",") for cell in row] for row in rows[1:])]


def padded(rows, *first):
    return [[*first, *[""] * (len(rows[0]) - len(first))]]


WAYS = {
    "plain": written,
    "utf-8 mark": lambda rows: written(rows).encode("utf-8-sig"),
    "unicode text": lambda rows: written(rows, dialect="excel-tab").encode("utf-16"),
    "utf-16 unmarked": lambda rows: written(rows).encode("utf-16-be"),
    "utf-32": lambda rows: written(rows).encode("utf-32"),
    "old mac": lambda rows: written(rows, lineterminator="\r"),
    "windows twice": lambda rows: written(rows, lineterminator="\r\r\n"),
    "all quoted": lambda rows: written(rows, quoting=csv.QUOTE_ALL),
    "decimal commas": lambda rows: written(with_commas(rows), delimiter=";"),
    "quoted decimal commas": lambda rows: written(with_commas(rows)),
    "tabs and commas": lambda rows: written(with_commas(rows), delimiter="\t"),
    "sep line": lambda rows: "sep=|\n" + written(rows, delimiter="|"),
    "spaces around": lambda rows: written(rows, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "title": lambda rows: written(padded(rows, "Survey, 2020") + padded(rows) + rows),
    "bare title": lambda rows: "Survey of 2020\n" + written(rows, delimiter=";"),
    "comments": lambda rows: "# made: 2020-01-01\n# rows: 9\n" + written(rows) + "# end\n",
    "fence": lambda rows: f"```csv\n{written(rows)}```\n",
    "units": lambda rows: written([rows[0], ["(cm)"] * len(rows[0]), *rows[1:]]),
    "empty rows": lambda rows: written(rows[:3] + padded(rows) + [[" "]] + rows[3:] + [[]]),
    "footnote": lambda rows: written(rows + padded(rows) + padded(rows, "Source: a book")),
    "trailing separator": lambda rows: written([[*row, ""] for row in rows]),
    "empty first column": lambda rows: written([["", *row] for row in rows]),
    "write.csv": lambda rows: written([[i or "", *row] for i, row in enumerate(rows)]),
    "write.table": lambda rows: written(
        [[*[i][:i], *(cell or "NA" for cell in row)] for i, row in enumerate(rows)], delimiter=" "
    ),
}


def sample(path):
    """Its rows, and its numeric columns by Python's own `float`."""
    rows = list(csv.reader(path.read_text("utf-8").splitlines()))
    return rows, {
        name: [float(cell) if cell else None for cell in cells]
        for name, *cells in zip(*rows, strict=True)
        if not cells[0].isalpha()
    }


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_saving_each_sample_gives_its_numbers(read, way):
    for path in SAMPLES:
        rows, expected = sample(path)
        if len(rows[0]) == 1 and way in ("bare title", "footnote"):  # which could be a bad cell
            with pytest.raises(InputError, match="is not a number"):
                read(WAYS[way](rows))
            continue
        assert read(WAYS[way](rows)) == expected, path.name


@pytest.mark.parametrize("way", ["plain", "decimal commas", "unicode text", "title"])
def test_without_a_header_no_row_is_lost(read, way):
    for path in SAMPLES:
        rows, expected = sample(path)
        rows = with_commas(rows)[1:] if way == "decimal commas" else rows[1:]
        assert list(read(WAYS[way](rows)).values()) == list(expected.values()), path.name
        assert "No header" in read.notes or (way, len(rows[0])) == ("title", 1)  # it is a name


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n3,6\n1,8\n2,5\n", {"x": [3.6, 1.8, 2.5]}),
        ("3,6\n4\n2,5\n7\n1,1\n", {"column1": [3.6, 4, 2.5, 7, 1.1]}),
        ("wait time\n79\n\n54\n", {"wait time": [79, 54]}),
        ("Title\n\nx\n1.5\n2\n", {"x": [1.5, 2]}),
        ("a;b\n1.234,5;2.000\n-7,25;31\n", {"a": [1234.5, -7.25], "b": [2000, 31]}),
        ('a,b\n"1,234.5",1\n"2,000",2\n', {"a": [1234.5, 2000], "b": [1, 2]}),
        ("a;b\n1\xa0234,5;1'000\n−2;３\n", {"a": [1234.5, -2], "b": [1000, 3]}),
        (
            "a,b,c\n39.1 mm,20°C,1 kg\nNA,-3°C,5 g\n40 mm,7°C,2 kg\n",
            {"a": [39.1, None, 40], "b": [20, -3, 7]},
        ),
        ("a;b\n1,5 m/s;2e3\n2,5 m/s;1e3\n", {"a": [1.5, 2.5], "b": [2000, 1000]}),
        ("a,b\n12%,$3.50\n7%,$4\n", {"a": [12, 7], "b": [3.5, 4]}),
        ("a,b\n1.234,5.678\n2.345,1.000\n", {"a": [1.234, 2.345], "b": [5.678, 1]}),
        (
            "a,b\nNA,1\n#N/A,2\n.,-\nnull,?\n3,NaN\n",
            {"a": [None] * 4 + [3], "b": [1, 2] + [None] * 3},
        ),
        ("# a b\n1.0e+00 2.5e-01\n3.0e+00 4.0e+00\n", {"a": [1, 3], "b": [0.25, 4]}),
        (",0,1\n0,1.5,2\n1,2.5,3\n", {"0": [1.5, 2.5], "1": [2, 3]}),
        ("ID,x\n17,1.5\n12,2.5\n", {"x": [1.5, 2.5]}),
        ("a,a\n1,2\n3,5\n", {"a": [1, 3], "a_2": [2, 5]}),
        ("a,b,remark\n1,2\n3,4,late\n5,6\n", {"a": [1, 3, 5], "b": [2, 4, 6]}),
        ("a,b,tags\n1,2,x;y;z\n3,4,u;v;w\n", {"a": [1, 3], "b": [2, 4]}),
        ("time,mass\nmin,kg\n1,2\n3,4\n", {"time": [1, 3], "mass": [2, 4]}),
        ("Made:,today\na,b\n1,2\n3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("town,n\nA,1\nB,5\nTotal,6\n", {"n": [1, 5]}),
        ("room,n\nhall,1\n# 2,5\n# to be checked\n", {"n": [1, 5]}),
        ("a,b\n1,2\n3,4\n\x1a", {"a": [1, 3], "b": [2, 4]}),
    ],
)
def test_spellings_and_layouts(read, content, expected):
    assert read(content) == expected


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("a;b\n1.234;1\n2.500;2\n", "Line 2, column 'a': '1.234' could be", {"decimal": ","}, 1234),
        ('a,b\n"1,234",1\n900,2\n', "'1,234' could be", {"decimal": ","}, 1.234),
        ('a,b\n"3,333",1\n1.5,2\n', "'3,333' could be", {"decimal": "."}, 3333),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "Line 1 (0, 1) could be names", {"header": 1}, 1.5),
        ("town,2019,2020\nA,5,6\nB,7,8\n", "could be names or data", {"header": 0}, 2019),
        ("Title\nx\n1\n2\n", "give its line as --header", {"header": 2}, 1),
    ],
)
def test_an_option_settles_what_is_ambiguous(read, content, message, option, expected):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        read(content)
    assert f"--{next(iter(option))}" in str(caught.value)
    assert next(iter(read(content, **option).values()))[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b\n1,2\n\nabout 3,4\n5,6\n", "Line 6, column 'a': 'about 3' is not a number"),
        ("a,b\noops,2\n3,4\n5,6\n", "Line 2, column 'a': 'oops'"),
        ("a,b\n1,2\n3,4\noops,\n", "Line 4, column 'a': 'oops'"),
        ("oops,2\n3,4\n5,6\n", "Line 1, column 'column1': 'oops'"),
        ("x\noops\n1\n2\n", "Line 2, column 'x': 'oops'"),
        ("a,b\n<0.1,<0.1\n3,4\n5,6\n", "Line 2, column 'a'"),
        ("a,b\n" + "low,1\n" * 9 + "2.5,1\n3.5,1\n", "Line 2, column 'a': 'low'"),
        ("a,b\n1,2\ninf,4\n", "Line 3, column 'a': 'inf'"),
        ("a,b\n1,2\n1e999,4\n", "too large"),
        ("a,b\n1,2\n3,1\n10²,4\n", "'10²' is not a number"),
        ("a,b\n1,2\n3,1\n50%,4\n", "'50%' is not a number"),
        ("a;b\n1,5;2\n2,5;2\n3.5;4\n", "Line 4, column 'a': '3.5' is not a number with"),
        ("a,b\n1,2\n3\n5,6\n", "Line 3 has 1 cell"),
        ("a,b\n1,2\n3,4,5\n5,6\n", "Line 3 has 3 cell"),
        ("a,b\n3,6,79\n1,8,54\n", "Line 2 has 3 cell"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "Line 2 opens a quotation"),
        ("a,b\n", "no rows of data"),
        ("\n \n", "empty"),
        (b"PK\x03\x04 and so on", "workbook"),
        (bytes(range(256)), "not text"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "Line 2 is not in utf-16"),
    ],
)
def test_a_mistake_is_named_with_its_line(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Größe (°C)", "cp1252"),
        ("Продолжительность извержения", "cp1251"),
        ("待ち時間の長さ", "cp932"),
    ],
)
def test_a_code_page_is_guessed_aloud(read, name, encoding):
    content = f"{name};n\n1,5;2\n".encode(encoding)
    assert read(content) == {name: [1.5], "n": [2]}
    assert "--encoding" in read.notes
    assert read(content, encoding=encoding) == {name: [1.5], "n": [2]}
    assert not read.notes


def test_what_is_skipped_or_suspect_is_noted(read):
    read("Report\na,b\n1,2\n3,4\nTotal,6\n")
    assert "1 ('Report'), 5 ('Total')" in read.notes
    read("a,b\n1,2\n3,4\n5,6\n7,8\n16,20\n")
    assert "Line 6 is the sum" in read.notes
    read('a,b\n1,"\n2,"\n3,x\n4,y\n\n5,z\n')
    assert "Lines 2 to 3 are one row" in read.notes
    assert "Empty rows are skipped, first at line 6" in read.notes


def test_categories_are_tidied_but_not_merged(read):
    read("kind,n\n caf\xe9,1\ncafe\u0301 ,2\nNone,3\nNA,4\n")
    words = read.sheet.frame(["kind"], text=["kind"])["kind"].to_list()
    assert words == ["café", "café", "None", None]


def test_the_limits(read, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_sheet(tmp_path / "large.csv", print)
    with pytest.raises(InputError, match="limit of 2,000,000 lines"):
        read("1\n" * 2_000_001)
    with pytest.raises(InputError, match="limit of 2,000 columns"):
        read("1," * 2_000 + "1")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_every_float_is_read_exactly(read, values):
    found = read(written([["x", "y"], *([repr(value), 0.5] for value in values)]))["x"]
    assert_array_equal(np.array(found, float), values)


def test_copied_text_cannot_run_as_a_formula():
    cells = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-2.5", "007", 'say "hi", twice\n']
    text = as_csv([pl.Series("=name", cells), pl.Series("n", [-1] * 8)])
    expected = ["'=name", *(f"'{cell}" for cell in cells[:5]), *cells[5:]]
    assert list(csv.reader(io.StringIO(text))) == [
        [cell, "-1" if i else "n"] for i, cell in enumerate(expected)
    ]


def test_the_copy_has_points_and_keeps_every_column(read):
    read("component;code;Größe\n1,50;007;é\nNA;008;x\n")
    text = as_csv([*read.sheet.copy(), pl.Series("component", [1, 0])])
    assert text == "component_input,code,Größe,component\n1.50,007,é,1\n,008,x,0\n"
    assert for_spreadsheets(text) == text.encode("utf-8-sig")
