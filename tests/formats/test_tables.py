"""Files of inputs, as people save them."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lightning_patchpro.data.arrays import read_inputs
from lightning_patchpro.data.tables import named_columns

ROWS = [[0.5, 1200.25, 3.0], [-1.5, 0.125, 4.0]]
BODY = "0.5,1200.25,3.0\n-1.5,0.125,4.0\n"
INDEXED = "0,0.5,1200.25,3.0\n1,-1.5,0.125,4.0\n"


def read(text):
    Path("a.csv").write_text(text, "utf-8")
    return read_inputs("a.csv").tolist()


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", "   ", ", ", " ; ", ",\t"])
@pytest.mark.parametrize("head", ["", "a,b,c\n", "0,1,2\n", "Trial of March 2024\n\na,b,c\n"])
def test_any_separator_below_any_head(separator, head):
    assert read((head + BODY).replace(",", separator)) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "Speeds; gaps, and\tloads\n" + BODY,
        "Exported,2024\n,,\na,b,c\n,,\n" + BODY + ",,\n\n",
        "sep=,\n" + BODY,
        "Trial,,\n0,1,2\n" + BODY,
        "# a b c\n" + BODY + "# the end\n",
        ",a,b,c\n" + INDEXED,
        ",0,1,2\n" + INDEXED,
        '"","a","b","c"\n"7",0.5,1200.25,3\n"2",-1.5,0.125,4\n',
        "index,a,b,c\n" + INDEXED,
        ",Unnamed: 0,a,b,c\n0,0,0.5,1200.25,3\n1,1,-1.5,0.125,4\n",
        ",a,b,c\n2024-01-01,0.5,1200.25,3\n2024-01-02,-1.5,0.125,4\n",
        ",a,b,c,\n,0.5,1200.25,3,\n,-1.5,0.125,4,\n",
        "a,b,c\n0.5,1200.25,3\na,b,c\n\N{MINUS SIGN}1.5,0.125,4\n",
        "a;b;c\n0,5;1.200,25;3\n-1,5;0,125;4\n",
        '0.5,"1,200.25",3\n-1.5,0.125,4\n',
        '"0,5","1200,25",3\n"-1,5","0,125",4\n',
    ],
)
def test_the_same_table_as_other_programs_write_it(text):
    assert read(text) == ROWS


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a,b\n0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("0.0,1.0\n1,0\n", [[0, 1], [1, 0]]),
        ("0,1\n", [[0, 1]]),
        ("x\n0\n1\n", [[0], [1]]),
        (",0\n0,0.5\n1,2.5\n", [[0.5], [2.5]]),
        ("index,b\n7,1\n3,2\n", [[7, 1], [3, 2]]),
        ("a,b\n0.5,True\n1.5,False\n", [[0.5, 1], [1.5, 0]]),
    ],
)
def test_data_is_not_taken_for_a_header_or_an_index(text, rows):
    assert read(text) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n3,4,5\n", "line 1 .* may be data, or the column names"),
        ("0.5,NA,3\n" + BODY, "line 1 has 'NA'"),
        ("#N/A,1,3\n" + BODY, "line 1 has '#N/A'"),
        ("NA,NA,NA\n" + BODY, "line 1 has 'NA'"),
        ("0.5,,3\n" + BODY, "line 1 has an empty cell"),
        (",1,3\n" + BODY, "line 2 has 3 values, not 2"),
        (BODY + "0.5,,3\n", "line 3 has an empty cell"),
        (BODY + "1,2\n", "line 3 has 2 values, not 3"),
        (BODY + "Total,1,2\n", "line 3 has 'Total'"),
        ("a,b,c,d\n" + BODY, "line 2 has no value for 'd'"),
        (",b,c\n" + BODY, "column 1 has no name"),
        ("1,234;5\n2,345;6\n", "line 1 has '1,234'.*decimal comma"),
        ("1,5;2,5\n2.5;6\n", "line 1 has '1,5'"),
        ("a,b\n", "no rows of numbers"),
        ('1,"2\n' + "3,4\n" * 40000, "not a row of a table"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_ambiguous_or_faulty_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=f"Cannot read a.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "rows", "message"),
    [
        ("0,1\n0.5,0.25\n", 1, "taken for the column names"),
        ("0,0.5\n1,0.5\n2,0.5\n3,0.5\n", 4, "counts the rows"),
        ("1.234;5\n2.345;6\n", 2, "read with a decimal point"),
    ],
)
def test_the_likelier_reading_is_not_taken_silently(text, rows, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(text)) == rows


def test_an_array_is_sized_by_its_header():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (2**20, 2**20)}
    )
    Path("a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    for path in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="limit of 2048 MiB"):
            read_inputs(path)


@pytest.mark.parametrize("above", ["", "sep=;\n", "Applicants\n\nMay\n"])
def test_names_are_found_below_a_title(above):
    columns = named_columns(f"{above}who;age;sex\nAda;36,5;0\nBo;7,25;1\n", "a.csv")
    assert columns == [("who", ["Ada", "Bo"]), ("age", [36.5, 7.25]), ("sex", [0, 1])]


def test_a_row_of_totals_is_no_applicant():
    with pytest.raises(ValueError, match="line 4 is a row of totals"):
        named_columns("who,age\nAda,36\nBo,7\nTotal,43\n", "a.csv")
