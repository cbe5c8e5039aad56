import csv

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_eikonal as me
from manifold_eikonal.io.tables._tables import read_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
XY = [["x", "y"]]
VALUES = [[0.5, -1.25], [2, 0.001]]


def _read(tmp_path, content, **options):
    path = tmp_path / "table"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, XY, **options)


@pytest.mark.parametrize(
    "content",
    [
        "0.5,-1.25\n2,1e-3",
        "X;Y\r\n0,5;-1,25\r\n;\r\n2;0,001\r\n",
        "Survey of 2024\n\nname\ty (m)\tx (m)\nNew York\t-1.25\t0.5\nb\t0.001\t2\n",
        "# x y\n  0.5   -1.25\n2 0.001\n",
        "0,5 -1,25\n2,0 0,001\n",
        'x,y\n"0,5","−1,25"\n2,"0,001"\n',
        ",a,b\n0,0.5,-1.25\n1,2,0.001\n",
        "sep=;\nx;y;z\n0.5;-1.25;7\n2;0.001;8\n",
        "x,y\n0.5,-1.25\n2,0.001\n".encode("utf-16"),
        "x,y\n0.5,-1.25\n2,0.001\n".encode("utf-16-le"),
        "x,y\n0.5,-1.25\n2,0.001\n".encode("utf-8-sig"),
        "é,0.5,-1.25\nü,2,0.001\n".encode("cp1252"),
    ],
)
def test_every_spelling_gives_the_clean_values(tmp_path, content):
    assert _read(tmp_path, content).values.tolist() == VALUES


def test_workbooks_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title"], [], ["x", "y"], *VALUES):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", VALUES)
    for file in tmp_path.iterdir():
        assert read_table(file, XY).values.tolist() == VALUES


@given(
    st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=5
    ),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_any_numbers_come_back(tmp_path_factory, rows, delimiter, header):
    lines = [("x", "y")] * header + rows
    content = "\n".join(delimiter.join(map(str, line)) for line in lines)
    assert _read(tmp_path_factory.mktemp("table"), content).values.tolist() == [
        list(row) for row in rows
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\n3,oops\n", r"row 4, column 2 \(y\): 'oops'"),
        ("1,oops\n3,4\n5,6\n", "row 1, column 2"),
        ("x,y\n,2\n3,4\n", "row 2, column 1.*empty"),
        ("x,y\nnan,nan\n3,4\n", "row 2"),
        ("x,y\n1,2\n3,4,5\n", "row 3.*3 cells"),
        ("x;y\n1,234;2\n", "decimals or thousands"),
        ("1,2,3\n4,5,6\n", r"\(2, 3\).*\(2, 2\).*chart"),
        ('x,y,n\n1,2,"a\n3,4,b\n', "row 2.*not closed"),
        ("\n\n", "empty"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_faults_are_located(tmp_path, content, message):
    with pytest.raises(me.InputError, match=message):
        _read(tmp_path, content)


def test_options_settle_ambiguity(tmp_path):
    assert _read(tmp_path, "x;y\n1,234;2\n", decimal=",").values.tolist() == [[1.234, 2]]
    assert _read(tmp_path, "a,b,c\n1,2,3\n", columns=["C", "1"]).values.tolist() == [[3, 1]]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "out.csv", ["=h", "n"], [["=1+1", "-2.5"], ["@x", "a,b"]])
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file)) == [["'=h", "n"], ["'=1+1", "-2.5"], ["'@x", "a,b"]]


@pytest.mark.parametrize(
    "header",
    ["y,x,name\nm,m,", "y,x,name\n[km],[km],text", "Two points,on,a map\ny,x,name\n(m),(m)"],
)
def test_units_under_the_header_are_not_the_header(tmp_path, header):
    table = _read(tmp_path, f"{header}\n-1.25,0.5,a\n0.001,2,b\n")
    assert (table.header, table.values.tolist()) == (["y", "x", "name"], VALUES)


def test_units_under_names_that_are_not_known(tmp_path):
    assert _read(tmp_path, "east,up\nm,m\n1,2\n").header == ["east", "up"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("東京、表", "shift_jis")]
)
def test_other_encodings_are_intact_or_name_the_option(tmp_path, name, encoding):
    content = f"name,x,y\n{name},1,2\n".encode(encoding)
    with pytest.warns(me.DataWarning, match="--encoding"):
        _read(tmp_path, content)
    assert _read(tmp_path, content, encoding=encoding).rows[0].cells[0] == name
    with pytest.raises(me.InputError, match="no text encoding"):
        _read(tmp_path, content, encoding="hex")


def test_a_stray_byte_spoils_only_its_own_cell(tmp_path):
    with pytest.warns(me.DataWarning, match="line 3"):
        table = _read(tmp_path, "name,x,y\nZürich,1,2\n".encode() + b"a\x81,3,4\n")
    assert [row.cells[0] for row in table.rows] == ["Zürich", "a\ufffd"]


def test_a_workbooks_numbers_are_numbers_and_hidden_sheets_wait_to_be_named(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append([7, 8])
    book.create_sheet("Shown").append([1.234, "2,5"])
    book.active.sheet_state, book.active = "hidden", 1
    book.save(path)
    for decimal in (None, ","):
        assert read_table(path, XY, decimal=decimal).values.tolist() == [[1.234, 2.5]]
    assert read_table(path, XY, sheet="sheet").values.tolist() == [[7, 8]]
    with pytest.raises(me.InputError, match="'Sheet', 'Shown'"):
        read_table(path, XY, sheet="3")
