"""Tables: the clean file's result, or a message that names the cause."""

import contextlib
import warnings

import numpy as np
import pytest
import torch
from common import problem
from hypothesis import given, settings
from hypothesis import strategies as st

import ouu_torch as ouu
from ouu_torch.files.data import rows
from ouu_torch.files.data.columns import Wanted
from ouu_torch.files.data.rows import split_rows
from ouu_torch.files.data.table import read_table
from ouu_torch.text import decode

pytestmark = pytest.mark.filterwarnings("error::ouu_torch.InputWarning")

SQUARE = ouu.unit_box(2, 2)
CLEAN = "x,y,value\n0,0,1.5\n1,0,1001.5\n0,1,-0.75\n1,1,999.25\n"
NORTH_FIRST = "0 0 1.5\n0 1 1001.5\n1 0 -0.75\n1 1 999.25\n"


def linear(points):
    return 1.5 + 1000 * points[:, 0] - 2.25 * points[:, 1]


def write(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        ("Températures, 3 März\n\n" + CLEAN.replace("value", "T (°C)")).encode("cp1252"),
        "Survey;;\n;;\n X [m] ; Y [m] ;Z\n0;0;1,5\n;;\n1;0;1.001,5\n0;1;−0,75\n\n1;1;999,25\n",
        'Value,y,X,\r1.5,0,0,\r"1,001.5",0,1,\r-7.5E-1,1,0,\r+999.25,1,1,',
        'x,y,value\n0,0,"1,5"\n1,0,"1 001,5"\n0,1,"-0,75"\n1,1,"999,25"\n',
        ",x,y,z,u\n0,0,0,0,1.5\n1,1,0,0,1001.5\n2,0,1,0,-0.75\n3,1,1,0,999.25\n",
        "# x y value\n0 0   1.5\n1 0 1001.5\n# halfway\n0 1 -0.75\n1 1 999.25\n",
        CLEAN.partition("\n")[2],
        CLEAN.replace("value\n", "value\nm,m,W/m2\n"),
        CLEAN + "0.3,0.4,300.6\n0,0,1.5\n",
        *(
            CLEAN.replace("x,y", names)
            for names in (
                "Easting,Northing",
                "x_m,y_m",
                "x_coord,y_coord",
                "X-UTM,Y-UTM",
                "UTM_E,UTM_N",
                "POINT_X,POINT_Y",
            )
        ),
        *(
            head + NORTH_FIRST
            for head in (
                "Survey\n3\nY\nX\nhead\n",
                "Survey of 2020\n3 2 2 1\nYlocation\nXlocation\nHydraulic head\n",
                "\n3\nNorthing  feet\nEasting  feet\nhead\n",
                "# northing easting head\n",
                "# y,x,head\n",
                "# Columns: y, x, head\n# made 2020\n",
                "% Nodes: 4\n% y    x    T (K)\n",
                'TITLE = "heads"\nVARIABLES = "Y", "X", "Total head"\nZONE I=2, J=2\n',
                "Y (m) X (m) head (m)\n",
            )
        ),
        "# y is up\n" + CLEAN.partition("\n")[2].replace(",", " "),
        "# y x head\n" + NORTH_FIRST.replace(" ", ","),
        "0 0 1.5D0\n1 0 1.0015D+03\n0 1 -7.5D-01\n1 1 999.25\n",
        "Well,Soil,E,N,Elevation,Head,Notes\n1,sand,0,0,7,1.5,\n2,clay,1,0,8,1001.5,\n"
        '3,sand,0,1,9,-0.75,"two\nlines"\n4,silt,1,1,6,999.25,\n',
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    function = ouu.read_data(write(tmp_path, "g.csv", content), SQUARE)
    assert torch.allclose(function(SQUARE.points), linear(SQUARE.points))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;y;value\n0;0;1,500\n1;0;2\n0;1;2\n1;1;2\n", "line 2: 1,500 may have a decimal mark or a thousands"),
        ("x;y;value\n0;0;1,5\n1;0;2.25\n", "line 3: value is '2.25'"),
        (CLEAN.replace("1.5\n", "1,5\n"), "line 2: more cells"),
        (CLEAN.replace("-0.75", "<0.01"), "line 4: value is '<0.01'"),
        (CLEAN.replace("-0.75", "10²"), "line 4: value is '10²'"),
        (CLEAN.replace("-0.75", "1e999"), "line 4: value is '1e999'"),
        (CLEAN + "-9999,0.5,1\n", "line 6: x is '-9999', which is a mark for no data"),
        ("x,y,u\n0,0,NA\n1,1,-9999\n", "no row with a value"),
        ("x y a value\n0 0 1 2\n0 1 2\n", "line 3: fewer cells"),
        ('x,y,u,note\n0,0,1,"open\n1,0,1,\n0,1,1,\n1,1,1,\n', "line 2: a quote is not closed"),
        (CLEAN + "#N/A,0.5,1\n", "line 6: x is '#N/A'"),
        (CLEAN.replace("x,y", "lat,lon"), "Latitude and longitude are angles"),
        ("# lat lon head\n0 0 1\n", "Latitude and longitude are angles"),
        (CLEAN.replace("y", "Depth (m)", 1), "A depth points down"),
        (CLEAN.replace("x,y", "row,col"), "line 1: cannot tell the columns"),
        ("# column 1 is northing\n# column 2 is easting\n0 0 1\n", "line 1: cannot tell the columns"),
        ("0,1,2,3\n4,5,6,7\n", r"matrix of values.*\.npy"),
        ("title\n1\nperm\n1\n2\n3\n4\n", r"GSLIB grid of perm .*\.npy"),
        ("x_m,X-UTM,y,u\n0,0,0,1\n", "two columns named 'x'"),
        ("k_x,k_y,u\n0,0,1\n", "cannot tell the columns"),
        ("x,y,a,b\n0,0,1,2\n", "Name the column"),
        ("x,y,x\n0,0,1\n", "two columns named 'x'"),
        ("x,a,b\n0,0,1\n", "no column 'y'"),
        ("x,y,z,u\n0,0,0,1\n0,0,1,1\n", "varies along 3 axes"),
        (CLEAN + "0,0,7\n", r"two values at \(0, 0\)"),
        (CLEAN.replace("1,1,999.25\n", ""), "does not cover the point"),
        (CLEAN.replace("\n1,", "\n0.6,"), "does not cover the point"),
        ("x,y,value\n0,0,1\n1,1,1\n", "does not cover the point"),
        ("x,y,value\n", "no rows"),
        ("", "no table"),
    ],
)
def test_ambiguous_and_wrong_tables_are_refused(tmp_path, content, cause):
    with pytest.raises(ouu.InputError, match=cause):
        problem(2, target=ouu.read_data(write(tmp_path, "g.csv", content), SQUARE))


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=6),
    order=st.permutations(range(3)),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Run 7, März", "# exported"]),
)
def test_any_table_comes_back(rows, order, dialect, encoding, newline, title):
    table = [["X", "y", "Heat"], *([repr(x).replace(".", dialect[1]) for x in row] for row in [*rows, (0.5, 0.5, 0.5)])]
    text = newline.join([title, *(dialect[0].join(row[k] for k in order) for row in table)])
    wanted = Wanted((0, 1), None)
    found = read_table(split_rows(decode(text.encode(encoding)).replace("\r", ""), "g", wanted), "g", wanted)
    assert np.column_stack([found.points, found.values])[:-1].tolist() == [list(row) for row in rows]


@pytest.mark.parametrize(
    "gap", ["", "NA", "NaN", "#N/A", "-", "-9999", "-999.25", "1e30", "-1e30", "1.70141e38", "-3.4028235e38", "-1"]
)
def test_boreholes_with_gaps(tmp_path, gap):
    content = (
        "# NODATA_value -1\nID,Easting,Northing,Head (m),K\nBH 1,0,0,300,1e-4\n"
        f"BH 2,0.3,0.4,{gap},2e-4\nBH 3,1,0,301,1e-4\nBH 4,,,{gap},\nBH 5,0,1,302,\nBH 6,1,1,303,1e-4\n"
    )
    with pytest.warns(ouu.InputWarning, match="Skipped 2 of 6 rows .*: line 4, line 6") as caught:
        function = ouu.read_data(write(tmp_path, "g.csv", content), SQUARE, "head")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert torch.allclose(function(SQUARE.points), 300 + SQUARE.points[:, 0] + 2 * SQUARE.points[:, 1])


@pytest.mark.parametrize(("mark", "other"), [(-999, -1200), (-9999, -7000), (1e30, 2e30), (9999, 3)])
def test_a_mark_that_may_be_a_value_is_kept_and_named(tmp_path, mark, other):
    path = write(tmp_path, "g.csv", f"x,y,u\n0,0,{mark}\n1,0,{other}\n0,1,{other}\n1,1,0\n")
    with pytest.warns(ouu.InputWarning, match="is used as a value, at line 2"):
        assert ouu.read_data(path, SQUARE)(torch.zeros(1, 2)).item() == mark


def test_columns_may_be_years_and_elevation_is_the_third_axis(tmp_path):
    path = write(tmp_path, "g.csv", "x,2019,2020\n0,1,2\n1,3,6\n")
    with pytest.raises(ouu.InputError, match="Its columns are: x, 2019, 2020"):
        ouu.read_data(path, ouu.unit_box(1))
    assert ouu.read_data(path, ouu.unit_box(1), "2020")(torch.tensor([[0.5]])).item() == 4
    lines = [f"{z},{y},{x},{x + 2 * y + 4 * z}" for x, y, z in np.ndindex(2, 2, 2)]
    path = write(tmp_path, "g.csv", "\n".join(["Elevation,Northing,Easting,K", *lines]))
    assert ouu.read_data(path, ouu.unit_box(3, 1))(torch.tensor([[0.5, 0.25, 1]])).item() == 5


def test_names_stay_plain_text(tmp_path):
    with pytest.raises(ouu.InputError) as refusal:
        ouu.read_data(write(tmp_path, "g.csv", "x,y,\x1b[31mred,`alpha`,a\u202eb\n0,0,1,2,3\n"), SQUARE)
    assert str(refusal.value).isprintable()
    assert "`" not in str(refusal.value)


def test_limits(tmp_path):
    with pytest.raises(ouu.InputError, match="limit is 5,000,000"):
        ouu.read_data(write(tmp_path, "g.csv", CLEAN + "\n" * rows.MAX_LINES), SQUARE)
    with pytest.raises(ouu.InputError, match="line of more than 1,000,000 characters"):
        ouu.read_data(write(tmp_path, "g.csv", "1," * 1_500_000), SQUARE)
    with open(tmp_path / "g.csv", "wb") as sparse:
        sparse.truncate(600_000_000)
    with pytest.raises(ouu.InputError, match="600 MB, and the limit is 500 MB"):
        ouu.read_data(tmp_path / "g.csv", SQUARE)


@settings(max_examples=150)
@given(
    clean=st.sampled_from(
        [
            CLEAN + "0.5,0.25,3\n",
            "Survey\n3\nY\nX\nhead\n" + NORTH_FIRST,
            "Grid\n1 2 2 1 0 0 0 1 1 1\nhead\n1\n2\n3\n4\n",
            "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\nNODATA_value -1\n1 2\n3 4\n",
        ]
    ),
    edits=st.lists(
        st.tuples(
            st.integers(0, 80),
            st.integers(0, 3),
            st.sampled_from([*'\n ,;\t"#.-0e\0', "", "nan", "-9999", "e300", "e-300", "inf"]) | st.text(max_size=3),
        ),
        max_size=4,
    ),
)
def test_any_edit_gives_finite_values_or_an_input_error(tmp_path_factory, clean, edits):
    for start, length, text in edits:
        clean = clean[:start] + text + clean[start + length :]
    path = write(tmp_path_factory.getbasetemp(), "edited.txt", clean)
    with contextlib.suppress(ouu.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", ouu.InputWarning)
        assert ouu.read_data(path, SQUARE)(SQUARE.points).isfinite().all()
