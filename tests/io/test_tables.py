import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import manifold_eikonal as me
from manifold_eikonal.io import read_pairs_table, read_points_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
PLANE = me.Euclidean(2, [[-1e6, 1e6]] * 2)
VALUES = [[0.5, -1.25], [2, 0.001]]


def _read(tmp_path, content, **options):
    path = tmp_path / "table"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_points_table(PLANE, path, **options)


def _values(path, **options):
    return read_points_table(PLANE, path, **options)[1].tolist()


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
    assert _read(tmp_path, content)[1].tolist() == VALUES


def test_workbooks_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title"], [], ["x", "y"], *VALUES):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", VALUES)
    for file in tmp_path.iterdir():
        assert _values(file) == VALUES


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=1, max_size=5),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_any_numbers_come_back(tmp_path_factory, rows, delimiter, header):
    lines = [("x", "y")] * header + rows
    content = "\n".join(delimiter.join(map(str, line)) for line in lines)
    assert _read(tmp_path_factory.mktemp("table"), content)[1].tolist() == [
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
    assert _read(tmp_path, "x;y\n1,234;2\n", decimal=",")[1].tolist() == [[1.234, 2]]
    assert _read(tmp_path, "a,b,c\n1,2,3\n", columns=["C", "1"])[1].tolist() == [[3, 1]]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "out.csv", ["=h", "n"], [["=1+1", "-2.5"], ["@x", "a,b"]])
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file)) == [["'=h", "n"], ["'=1+1", "-2.5"], ["'@x", "a,b"]]


@pytest.mark.parametrize(
    "header",
    ["y,x,name\nm,m,", "y,x,name\n[km],[km],text", "Two points,on,a map\ny,x,name\n(m),(m)"],
)
def test_units_under_the_header_are_not_the_header(tmp_path, header):
    found, points = _read(tmp_path, f"{header}\n-1.25,0.5,a\n0.001,2,b\n")
    assert (found.carried.header, points.tolist()) == (["name"], VALUES)


def test_units_under_names_that_are_not_known(tmp_path):
    assert _read(tmp_path, "east,up\nm,m\n1,2\n")[0].table.header == ["east (m)", "up (m)"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("東京、表", "shift_jis")]
)
def test_other_encodings_are_intact_or_name_the_option(tmp_path, name, encoding):
    content = f"name,x,y\n{name},1,2\n".encode(encoding)
    with pytest.warns(me.DataWarning, match="--encoding"):
        _read(tmp_path, content)
    assert _read(tmp_path, content, encoding=encoding)[0].table.row(0)[0] == name
    with pytest.raises(me.InputError, match="no text encoding"):
        _read(tmp_path, content, encoding="hex")


def test_a_stray_byte_spoils_no_number(tmp_path):
    content = "name,x,y\nZürich,1,2\n".encode() + b"a\x81,3,4\n"
    with pytest.warns(me.DataWarning, match="--encoding"):
        assert _read(tmp_path, content)[1].tolist() == [[1, 2], [3, 4]]
    found = _read(tmp_path, content, encoding="utf-8")[0]
    assert found.table.columns[0].tolist() == ["Zürich", "a\ufffd"]


def test_a_workbooks_numbers_are_numbers_and_hidden_sheets_wait_to_be_named(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append([7, 8])
    book.create_sheet("Shown").append([1.234, "2,5"])
    book.active.sheet_state, book.active = "hidden", 1
    book.save(path)
    for decimal in (None, ","):
        assert _values(path, decimal=decimal) == [[1.234, 2.5]]
    assert _values(path, sheet="sheet") == [[7, 8]]
    with pytest.raises(me.InputError, match="'Sheet', 'Shown'"):
        _values(path, sheet="3")


def _length(manifold, tmp_path, content):
    (tmp_path / "pairs.csv").write_text(content)
    _, p, q = read_pairs_table(manifold, tmp_path / "pairs.csv")
    return float(me.shortest_path(manifold, p, q).length)


def _globe():
    return me.from_speeds(np.ones((11, 11)), 1, origin=(40, 40), degrees=True)


@pytest.mark.parametrize(
    "header",
    [
        "origin_lat,origin_lon,dest_lat,dest_lon",
        "pickup_latitude,pickup_longitude,dropoff_latitude,dropoff_longitude",
        "lat_from,lon_from,lat_to,lon_to",
        "start_lat,start_lng,end_lat,end_lng",
        "Lat1,Long1,Lat2,Long2",
    ],
)
def test_latitude_may_come_first(tmp_path, header):
    found = _length(_globe(), tmp_path, f"{header}\n45,41,45,49\n")
    assert found == pytest.approx(630_518, rel=1e-5)


def test_a_data_frame_is_read_by_its_names():
    p, q = (pd.DataFrame({"name": ["a"], "lat": [45], "lon": [lon]}) for lon in (41, 49))
    assert float(me.shortest_path(_globe(), p, q).length) == pytest.approx(630_518, rel=1e-5)


def test_stated_units_are_converted(tmp_path):
    axes = {name: (name, np.linspace(0, 5000, 11), {"units": "m"}) for name in "xy"}
    flat = me.from_heights(xr.DataArray(np.zeros((11, 11)), axes, ("x", "y"), attrs={"units": "m"}))
    content = "x1 (km),y1 (km),x2 (km),y2 (km)\n0,0,3,4\n"
    assert _length(flat, tmp_path, content) == pytest.approx(5000)
    with pytest.raises(me.InputError, match="cannot be converted"):
        _length(flat, tmp_path, content.replace("km", "deg"))


def test_a_clouds_columns_are_brought_to_one_unit(tmp_path):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 100, 41)] * 2))
    frame = pd.DataFrame({"x (m)": x, "y (m)": y, "z (ft)": 0.75 * x / 0.3048})
    frame.to_csv(tmp_path / "a.csv", index=False)
    path = me.shortest_path(me.from_points(tmp_path / "a.csv"), [0, 50, 0], [100, 50, 246.06])
    assert float(path.length) == pytest.approx(125, rel=1e-4)


def _saved(frame, path, style, index, header):
    if style == "excel":
        frame.to_excel(path.with_suffix(".xlsx"), index=index, header=header)
        return path.with_suffix(".xlsx")
    if style == "pandas":
        frame.to_csv(path, index=index, header=header)
        return path
    # R counts from 1 and quotes names. write.table has no name above the row labels.
    names = [f"V{own + 1}" if isinstance(own, int) else own for own in frame.columns]
    mark, point = {"write.csv": ",.", "write.csv2": ";,", "write.table": " ."}[style]
    corner = ['""'] * (index and style != "write.table")
    rows = [corner + [f'"{name}"' for name in names]] * header + [
        [f'"{k}"'] * index + [f"{value:.15g}".replace(".", point) for value in row]
        for k, row in enumerate(frame.to_numpy(), 1)
    ]
    path.write_text("".join(mark.join(row) + "\n" for row in rows))
    return path


_STYLES = ["pandas", "excel", "write.csv", "write.csv2", "write.table"]


@pytest.mark.parametrize("style", _STYLES)
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_tables_and_grids_as_programs_save_them(tmp_path, style, index, header):
    values = np.random.default_rng(0).uniform(100, 101, (6, 5)).round(2)
    clean = me.from_heights(values, 10).immerse([[20, 30], [50, 40]])
    file = _saved(pd.DataFrame(values), tmp_path / "a.csv", style, index, header)
    assert me.from_heights(file, 10).immerse([[20, 30], [50, 40]]).equal(clean)
    for names in (None, ["x", "y"]):
        frame = pd.DataFrame(values[:, :2], columns=names)
        file = _saved(frame, tmp_path / "b.csv", style, index, header)
        assert _values(file) == values[:, :2].tolist()


def test_a_header_that_could_be_a_point_is_refused_until_margins_say(tmp_path):
    with pytest.raises(me.InputError, match="margins"):
        _read(tmp_path, "0,1\n2,3\n4,5\n")
    assert len(_read(tmp_path, "0,1\n2,3\n4,5\n", margins="none")[1]) == 3
    assert len(_read(tmp_path, "0,1\n2,3\n4,5\n", margins="header")[1]) == 2


@pytest.mark.parametrize(
    ("content", "spacing"),
    [
        ("0,100,100,100\n1,100,100,100\n2,100,100,100\n", 10),
        (",0,10,20\n0,100,100,100\n10,100,100,100\n20,100,100,100\n", None),
    ],
)
def test_a_grids_margins_are_no_heights(tmp_path, content, spacing):
    (tmp_path / "a.csv").write_text(content)
    ground = me.from_heights(tmp_path / "a.csv", spacing)
    assert ground.bounds.tolist() == [[0, 20], [0, 20]]
    assert float(me.shortest_path(ground, [0, 0], [0, 20]).length) == pytest.approx(20)


def test_totals_and_counters_are_no_data(tmp_path):
    assert len(_read(tmp_path, "name,x,y\na,0.5,0\nb,1,0\nc,1.5,0\nTotal,3,0\n")[1]) == 3
    frame = pd.DataFrame({"row": range(400), "x": np.linspace(0, 0.8, 400), "y": 0.0})
    frame.to_csv(tmp_path / "a.csv", index=False)
    line = me.from_points(tmp_path / "a.csv")
    assert float(me.shortest_path(line, *line.points[[0, -1]]).length) == pytest.approx(0.8)


def test_an_ascii_grids_commas_are_read_as_a_tables(tmp_path):
    head = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    (file := tmp_path / "a.asc").write_text(head + "1,234 1,234\n1,234 1,234\n")
    with pytest.raises(me.InputError, match="decimals or thousands"):
        me.from_heights(file)
    heights = [float(me.from_heights(file, decimal=mark).immerse([1, 1])[2]) for mark in ".,"]
    assert heights == pytest.approx([1234, 1.234])
