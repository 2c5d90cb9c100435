import csv
import gzip
import io
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optkit.io import DataFileError, _table, _text, read_csv

CLEAN = "größe,weight,kind\n1.5,2000.25,café\n-2,3,tea\n0.1,4e-3,tea\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = [[1.5, 2000.25], [-2, 3], [0.1, 4e-3]], ["café", "tea", "tea"], ["größe", "weight"]

seeded = settings(derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def read(write):
    def read(content, *arguments, **options):
        X, y, names = read_csv(write(content), *arguments, **options)
        return X.tolist(), None if y is None else y.tolist(), names

    return read


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r").rstrip(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "title": "Drinks\n" + CLEAN,
    "padded title": "Drinks,,\n,,\n" + CLEAN,
    "title with commas": "Drinks, hot, 2024\n\n" + CLEAN,
    "export details": "Source,till\nRows,3\n" + CLEAN,
    "comments": "# made by a script\n# " + CLEAN,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "code fence": f"```csv\n{CLEAN}```\n",
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": SEMICOLONS.replace("2000", "2.000"),
    "thousands spaces": SEMICOLONS.replace("2000", "2\xa0000"),
    "thousands commas": CLEAN.replace("2000.25", '"2,000.25"'),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "spaces around cells": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "some trailing separators": CLEAN.replace("café", "café,,"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "typeset minus": CLEAN.replace("-2", "−2"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("target", [-1, "kind"])
def test_a_file_reads_like_the_clean_one(read, form, target):
    assert read(FORMS[form], target) == EXPECTED


def test_a_western_code_page_is_read_with_a_warning_at_the_caller(read):
    with pytest.warns(UserWarning, match="Windows-1252") as caught:
        assert read(CLEAN.encode("cp1252")) == EXPECTED
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(("word", "encoding"), [("чай", "cp1251"), ("茶", "gbk"), ("おちゃ", "cp932")])
def test_another_code_page_must_be_named(read, word, encoding):
    content = f"x,kind\n1,{word}\n".encode(encoding)
    with pytest.raises(DataFileError, match=r"line 2, column 'kind'.*set encoding"):
        read(content)
    assert read(content, encoding=encoding)[1] == [word]
    assert read(content, None, columns=["x"])[0] == [[1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,y\n1,2,0\n\n3,,1\n", "line 4, column 'b': missing value"),
        ("a,b,y\n\n1,NA,0\n3,4,1\n", "line 3, column 'b': missing value 'NA'"),
        ("a,b,y\n\n1,two,0\n3,4,1\n5,6,1\n", "line 3, column 'b': 'two' is not a number"),
        ("1,,0\n3,4,1\n", "line 1, column 2: missing value"),
        ("a,b,y\n1,inf,0\n", "line 2, column 'b': 'inf' is not a finite"),
        pytest.param(f"a,y\n{'9' * 400},0\n", "line 2, column 'a'.* not a finite", id="huge integer"),
        ("a,b,y\n1,red,0\n2,blue,1\n", "column 'b': the column holds text such as 'red'"),
        ('a,y\n1,"two\nlines"\n1_0,b\n2,b\n3,b\n', "line 4"),
        ("a,b,y\n1,2,0\n3,1\n4,5,1\n", "line 3: found 2 fields, but line 1 has 3"),
        ("a,b,y\n1,2,0\n3,1,5,1\n4,5,1\n", "line 3: found 4 fields"),
        ("1,2\n1,2,3,4,5\n1,2,3,4,5\n", "line 2: found 5 fields, but line 1 has 2"),
        ('a,y\n1,"cat\n2,dog\n', "line 2: a quotation mark is not closed"),
        ('a,y\n1,cat\n2,"dog\n', "line 3: a quotation mark is not closed"),
        ("a,y\n1,cat\n2,\n", "line 3, column 'y': missing label"),
        ("a,y\n1,0.5\n2,n/a\n", "line 3, column 'y': missing label 'n/a'"),
        ("a,y\n1,0.5\n2,o.7\n3,1\n", "line 3, column 'y': 'o.7' is not a number"),
        ("a;y\n1,5;0\n2.5;1\n", "line 3, column 'a': '2.5' is not a number with ','"),
        ("a;y\n1,5;0.5\n2,5;1.5\n", "line 2, column 'y': '0.5' is not a number with ','"),
        ("a;y\n1.234;0\n17;1\n", "line 2, column 'a': '1.234' may have.*set decimal"),
        ("a\ty\n1,234\t0\n17\t1\n", "line 2, column 'a': '1,234' may have.*set decimal"),
        ("a,b,y\nkg,m,\n1,2,0\n3,4,1\n", "line 2: the row has no numbers"),
        ("a,y\n1,cat\n2,dog\n3,Total\n", "line 4: the last row holds totals"),
        ("1,2x,0\n3,4,1\n5,6,0\n", "line 1: cannot tell whether"),
        ("0,1,2\n0.5,4,1\n5,6,0\n", "line 1: cannot tell whether"),
        pytest.param("400,410,kind\n" + "1,2,a\n" * 20, "line 1: cannot tell whether", id="numeric names"),
        ("a,a,y\n1,2,0\n", "columns 1 and 2 are both named 'a'"),
        ("a,,y\n1,2,0\n", "column 2: the column has values but no name"),
        ("y\n1\n2\n", "no column besides the target"),
        ("a,b,y\n", "no data rows"),
        ("", "no data rows"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_the_place_and_cause(read, text, message):
    with pytest.raises(DataFileError, match=rf"data\.txt.*{message}"):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;y\n1.234;0\n", decimal=",")[0] == [[1234]]
    assert read("a;y\n1.234;0\n", decimal=".")[0] == [[1.234]]
    assert read("0,1,2\n5,6,0\n", header=True) == ([[5, 6]], [0], ["0", "1"])
    assert read("0,1,2\n5,6,0\n", header=False) == ([[0, 1], [5, 6]], [2, 0], None)
    assert read("400,410,kind\n1,2,a\n", "kind")[2] == ["400", "410"]
    assert read("a,y\nkg,\n1,0\n", skip_lines=[2])[0] == [[1]]
    assert read("a:y\n1:0\n", separator=":")[0] == [[1]]
    assert read("a,y\n1,2\n1,3+\n", text_labels=True)[1] == ["2", "3+"]


def test_a_thousands_point_is_not_taken_for_a_decimal_point(read):
    assert read("a;b;y\n1.234;0,5;0\n2.500;1,5;1\n")[0] == [[1234, 0.5], [2500, 1.5]]


@pytest.mark.parametrize("target", ["b", "B", 1, -2])
def test_the_target_is_chosen_by_name_or_position(read, target):
    assert read("a,b,c\n1,2,3\n", target) == ([[1, 3]], [2], ["a", "c"])


@pytest.mark.parametrize(("target", "message"), [("z", "the header has 'a', 'b'"), (2, "from 0 to 1")])
def test_an_absent_target_lists_the_choices(read, target, message):
    with pytest.raises(DataFileError, match=message):
        read("a,b\n1,2\n", target)


@pytest.mark.parametrize("labels", [["True", "false"], ["NA", "None"], ["007", "12"], ["a, b", 'say "hi"']])
def test_text_labels_stay_as_written(read, labels):
    text = io.StringIO()
    csv.writer(text).writerows([["x", "y"], *enumerate(labels)])
    assert read(text.getvalue())[1] == labels


@pytest.mark.parametrize("text", ["1.5,2,cat\n3,4.5,dog\n", "1,5;2;cat\n3;4,5;dog\n"])
def test_a_file_without_a_header_keeps_its_first_row(read, text):
    assert read(text) == ([[1.5, 2], [3, 4.5]], ["cat", "dog"], None)


def test_a_data_frame_export_loses_its_row_names_and_keeps_truth_values(read):
    with pytest.warns(UserWarning, match="row names"):
        assert read(",a,b,y\n0,True,2,1\n1,False,3,0\n") == ([[1, 2], [0, 3]], [1, 0], ["a", "b"])


@pytest.mark.parametrize("text", ["id,B,note,a\nx1,2,,1\n", "b,y,a\n2,,1\n", "b,y,a\n2,?,1\n"])
def test_prediction_picks_columns_by_name_and_needs_no_target(read, text):
    assert read(text, "y", columns=["a", "b"], require_target=False)[:2] == ([[1, 2]], None)


def test_the_target_cannot_also_be_a_feature(read):
    with pytest.raises(DataFileError, match="also among the features"):
        read("a,b\n1,2\n", columns=["a", "b"])


def test_batches_change_neither_values_nor_line_numbers(read, monkeypatch):
    monkeypatch.setattr(_text, "PIECE_BYTES", 1)
    monkeypatch.setattr(_table, "_BYTES_PER_COLUMN", 0)
    assert read(CLEAN) == EXPECTED
    with pytest.raises(DataFileError, match="line 5, column 'weight'"):
        read(CLEAN + "1,,tea\n")


@pytest.mark.parametrize(
    "option",
    [
        {"header": 0},
        {"separator": "ab"},
        {"decimal": ";"},
        {"encoding": "x"},
        {"skip_lines": 2},
        {"columns": "a"},
    ],
)
def test_a_bad_option_is_named(read, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(CLEAN, **option)


def test_without_pyarrow_the_error_gives_the_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pip install .*\[csv\]"):
        read(CLEAN)


@seeded
@given(
    st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3), min_size=1),
    st.sampled_from([(",", "."), ("\t", "."), (";", ",")]),
)
def test_written_rows_round_trip_exactly(read, rows, marks):
    separator, decimal = marks
    lines = ["abc", *([repr(value).replace(".", decimal) for value in row] for row in rows)]
    X, y, _ = read("\n".join(map(separator.join, lines)), decimal=decimal)
    assert np.column_stack([X, y]).tolist() == rows


@seeded
@given(st.binary() | st.text('12a.,;\t \n"#e-').map(lambda text: f"a,b\n{text}"))
def test_arbitrary_bytes_give_a_table_or_our_error(read, content):
    try:
        X, y, _ = read(content)
    except DataFileError:
        return
    assert np.isfinite(X).all()
    assert len(X) == len(y)


def notes(separator, **cells):
    """Thirty rows of a number, a note and a label, with the given notes, such as row5="text"."""
    rows = [
        ("x", "note", "y"),
        *((str(n), cells.get(f"row{n}", "a, b"[: 1 + 3 * (separator != ",")]), "0") for n in range(30)),
    ]
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "cells",
    [
        {"row3": '"Big', "row23": '15"'},
        {"row3": '"Big', "row4": '15"'},
        {"row0": '"Big'},
        {"row29": '"Big'},
        {"row3": '"Big', "row9": 'a 15" screen', "row20": '"Small'},
        {f"row{n}": '"' for n in range(30)},
    ],
)
def test_a_stray_quotation_mark_costs_a_tab_separated_file_no_row(read, cells):
    text = notes("\t", **cells)
    with pytest.warns(UserWarning, match=r"left open on line \d+ was taken as text.*quoting=False") as caught:
        found = read(text, "note", columns=["x"])
    assert len(caught) == 1
    assert found == read(text, "note", columns=["x"], quoting=False)
    assert found[:2] == ([[n] for n in range(30)], [cells.get(f"row{n}", "a, b") for n in range(30)])


@pytest.mark.parametrize("separator", ",;")
def test_rows_that_stray_quotation_marks_join_are_reported_and_an_option_parts_them(read, separator):
    text = notes(separator, row3='"Big', row23='15"')
    with pytest.warns(UserWarning, match="joins lines 5 to 25 into one row.*quoting=False"):
        read(text, columns=["x"])
    assert len(read(text, columns=["x"], quoting=False)[0]) == 30
    with pytest.raises(DataFileError, match=r"line 5: a quotation mark is not closed.*quoting=False"):
        read(notes(separator, row3='"Big'), columns=["x"])
    with pytest.raises(DataFileError, match=r"line 5: found 2 fields.*quoting=False"):
        read(text.replace(f'"Big{separator}0', f'"Big{separator}0"'), columns=["x"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("separator", "note", "quoting"),
    [
        ("\t", "a\nb", None),
        ("\t", "a\n\tb\n\t\tc", None),
        (",", "a, b\nc, d", None),
        ("\t", "a\t0\n1\tb", True),
    ],
)
def test_a_quoted_cell_keeps_its_line_breaks(read, separator, note, quoting):
    labels = read(notes(separator, row3=f'"{note}"'), "note", columns=["x"], quoting=quoting)[1]
    assert (len(labels), labels[3]) == (30, note)


@pytest.mark.parametrize("separator", ",\t")
def test_a_quoted_cell_beyond_the_limit_on_a_line_names_the_limit(read, monkeypatch, separator):
    monkeypatch.setenv("OPTKIT_MAX_LINE_BYTES", "1000")
    usual = csv.field_size_limit(1000)
    try:
        with pytest.raises(DataFileError, match=r"line 5: .*limit of 1,000 bytes.*OPTKIT_MAX_LINE_BYTES"):
            read(notes(separator, row3='"' + ("word " * 50 + "\n") * 5 + '"'), columns=["x"])
    finally:
        csv.field_size_limit(usual)
