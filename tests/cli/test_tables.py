"""Tables as people save them, from training to the lines of predictions."""

import gzip
import json
import lzma
import sys
import tracemalloc
from pathlib import Path

import pytest

import optkit
from tests.shared_data import FOLDER, needs_data

PEOPLE = "id,sex,age,y\n1,m,1,0\n2,f,NA,0\n3,m,8,1\n4,f,9,1\n"


def save(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding=encoding)


def labelled(*labels):
    """A table with one feature that sets the labels apart."""
    return "x,y\n" + "".join(f'{at},"{label}"\n' for at, label in enumerate(labels)) * 2


def test_text_and_gaps_train_and_the_summary_says_what_was_done(cli):
    save("t.csv", PEOPLE)
    ended = cli("train t.csv -o m")
    for part in "left out: id (identifier)", "one-hot: sex (2)", "flagged: age", "standard scaling":
        assert part in ended.out
    assert not ended.err
    assert cli("predict m t.csv").out == "0\n0\n1\n1\n"
    columns = cli("train t.csv -o m --json --categorical id --ignore sex").json["columns"]
    assert [(column["kind"], column["features"]) for column in columns] == [
        ("category", 4),
        ("ignored", 0),
        ("number", 2),
    ]


def test_the_unit_and_origin_of_a_column_do_not_change_the_fit(cli):
    objectives = []
    for unit, origin in (1, 0), (1e-9, 0), (1, 1e12):
        rows = (f"{'ab'[n % 2]},{n % 7 * unit + origin},{int(n % 7 + n % 3 > 4)}\n" for n in range(50))
        save("t.csv", "c,x,y\n" + "".join(rows))
        objectives.append(cli("train t.csv -o m --json").json["objective"])
    assert objectives == pytest.approx([objectives[0]] * 3, rel=1e-5)


def test_a_table_of_numbers_gets_hints_but_no_changes(cli):
    save("t.csv", "id,x,y\n1,0.001,0\n2,0.002,1\n3,0.001,0\n4,0.002,1\n")
    out = cli("train t.csv -o m").out
    assert "id looks like an identifier" in out
    assert "--scale standard may fit better" in out
    assert optkit.load_model("m").feature_names == ["id", "x"]


def test_labels_in_the_first_column_of_a_file_without_a_header_are_pointed_out(cli):
    save("t.tsv", "".join(f"{n % 2}\t0.{n}1\t0.{n}7\n" for n in range(8)))
    ended = cli("train t.tsv -o m --json")
    assert ended.json["loss"] == "squared"
    assert "the first column looks like the labels; --target 0" in ended.err
    assert not cli("train t.tsv -o m --target 0").err


@pytest.mark.parametrize(
    ("option", "target"), [("", "2021"), ("--target 2020", "2020"), ("--target 1", "2019")]
)
def test_years_are_a_header_and_name_columns(cli, option, target):
    save("t.csv", "country,2019,2020,2021\nChad,1,2,3.5\nPeru,2,4,6.5\nFiji,3,5,8.5\n")
    summary = cli(f"train t.csv -o m --loss squared --json {option}").json
    assert (summary["rows"], summary["target"]) == (3, target)


@pytest.mark.parametrize("text", ["x\n8.250\n", "8.250\n", "x;y\n8.250;\n", "x\n8.250,0\n", "8250,0\n"])
def test_the_decimal_mark_is_remembered(cli, text):
    save("t.csv", "x;y\n1.250,5;1250,5\n9.000;9000\n2.000;2000\n")
    save("new.csv", text)
    cli("train t.csv -o m --decimal , --loss squared")
    assert cli("predict m new.csv --json").json["predictions"] == pytest.approx([8250])


def test_the_decimal_mark_is_asked_for_when_a_new_separator_puts_it_in_doubt(cli):
    save("t.csv", "x;z;y\n1,5;1;0\n9;2;1\n")
    save("new.csv", "x,z\n8.250,1\n")
    cli("train t.csv -o m")
    assert "set --decimal" in cli("predict m new.csv").error


def test_the_separator_and_code_page_are_remembered_but_unicode_still_works(cli):
    text = "вид:y\nчай:0\nсок:1\nчай:0\nсок:1\n"
    save("t.csv", text, "cp1251")
    save("unicode.csv", text)
    assert cli("train t.csv -o m --separator : --encoding cp1251").status == 0
    assert cli("predict m t.csv").out == cli("predict m unicode.csv").out == "0\n1\n0\n1\n"


@pytest.mark.parametrize("text", ["x,note\n0,a\n,\n1,b\n", "x\n0\n\n1\n\n", 'x\n0\n""\n1\n'])
def test_an_empty_row_gets_a_line_so_that_later_predictions_do_not_shift(cli, text):
    save("t.csv", labelled("no", "yes"))
    save("new.csv", text)
    cli("train t.csv -o m")
    ended = cli("predict m new.csv")
    first, _, last = ended.out.splitlines()
    assert (first, last) == ("no", "yes")
    assert "line 3" in ended.err


def test_a_slip_and_a_gap_in_the_labels_leave_two_classes(cli):
    save("t.csv", "x,y\n1,yes\n2,yes\n3,YES\n4,NA\n8,no\n9,no\n")
    ended = cli("train t.csv -o m --test t.csv --json")
    assert (ended.json["labels"], ended.json["test"]["accuracy"]) == (["no", "yes"], 1)
    assert "'YES' on line 4" in ended.err
    assert "'NA' on line 5" in ended.err
    assert len(cli("train t.csv -o m --text-labels --json").json["labels"]) == 4


@pytest.mark.parametrize("layout", ["{1},{0}\n", "{0} 1:{1}\n"])
def test_labels_beyond_float64_are_written_back_as_given(cli, layout):
    labels = ["9007199254740993", "9007199254740995"]
    save("t", "".join(layout.format(label, at) for at, label in enumerate(labels)))
    cli("train t -o m")
    summary = cli("predict m t --json").json
    assert (summary["predictions"], summary["accuracy"]) == (labels, 1)


def test_lines_of_a_libsvm_file_can_be_skipped(cli):
    save("t.svm", "made by hand\n1 1:1\n1 1:oops\n0 1:-1\n")
    assert cli("train t.svm -o m --skip-lines 1,3 --json").json["rows"] == 2
    assert cli("predict m t.svm --skip-lines 1,3").out == "1\n0\n"


def test_a_dash_sends_the_model_to_standard_output(cli):
    ended = cli("train two.svm -o -")
    assert json.loads(ended.out)["format"] == "optkit-model"
    assert "accuracy" in ended.err
    assert not Path("-").exists()


def test_a_message_spells_options_as_flags_and_leaves_the_users_text_alone(cli):
    save("text_labels.csv", "skip_lines,y\n1,0\n2,1,5\n3,1\n")
    assert cli("train text_labels.csv -o m").error.endswith("list it in --skip-lines")
    error = cli("train text_labels.csv -o m --skip-lines 3 --target", "set decimal").error
    assert "text_labels.csv: there is no column 'set decimal'; the header has 'skip_lines'" in error


def test_escapes_are_shown_on_a_terminal_and_kept_elsewhere(cli, monkeypatch):
    save("t.csv", labelled("\x1b[2Ja", "=1+1").replace("x", "\x1b]0;x"))
    assert "\x1b" not in "".join(cli("train t.csv -o m")[1:])
    assert cli("predict m t.csv").out == "\x1b[2Ja\n=1+1\n" * 2
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert cli("predict m t.csv").out == "\\x1b[2Ja\n=1+1\n" * 2


def test_one_long_label_costs_memory_only_once(cli):
    save("t.csv", "x,y\n" + "0,a\n1,b\n" * 5_000 + f"2,{'c' * 20_000}\n")
    cli("train three.csv -o m")  # Loads the kernels.
    tracemalloc.start()
    assert cli("train t.csv -o m --max-iter 2").status == cli("predict m t.csv -o p").status == 0
    assert len(optkit.load_model("m").predict("t.csv")) == len(optkit.io.read_csv("t.csv")[1]) == 10_001
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # Strings of one width would take 800 MB.


@pytest.mark.parametrize(
    ("variable", "content"),
    [
        ("OPTKIT_MAX_CLASSES", labelled(*"abcd").encode()),
        ("OPTKIT_MAX_COLUMNS", b"1,2,3,0\n4,5,6,1\n"),
        ("OPTKIT_MAX_LINE_BYTES", b"100,0"),
        ("OPTKIT_MAX_UNPACKED_BYTES", lzma.compress(b"1,0\n2,1\n" * 5_000)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_limit_is_named_with_the_way_to_raise_it(cli, monkeypatch, variable, content):
    Path("t").write_bytes(content if b"\n" in content else content + b"\n200,1\n")
    monkeypatch.setenv(variable, "3")
    assert f"the environment variable {variable} raises it" in cli("train t -o m").error
    monkeypatch.setenv(variable, "1e6")
    assert cli("train t -o m --max-iter 1").status == 0


def test_ordinary_compression_is_not_held_to_the_limit_on_unpacked_size(cli, monkeypatch):
    Path("t.gz").write_bytes(gzip.compress(Path("three.csv").read_bytes()))
    monkeypatch.setenv("OPTKIT_MAX_UNPACKED_BYTES", "3")
    assert cli("train t.gz -o m --json").json["rows"] == 90


@needs_data
@pytest.mark.parametrize(
    ("name", "target", "metric", "expected"),
    [
        ("penguins.csv", "species", "accuracy", pytest.approx(1, abs=0.01)),
        ("adult.data", "Salary", "accuracy", pytest.approx(0.849, abs=0.01)),
        ("bank-additional.csv", "y", "accuracy", pytest.approx(0.899, abs=0.01)),
        ("house-prices.csv", "SalePrice", "rmse", pytest.approx(25_750, rel=0.05)),
    ],
)
def test_real_tables_score_as_scikit_learns_pipeline_does(cli, name, target, metric, expected):
    header, *rows = gzip.decompress((FOLDER / "tables" / f"{name}.gz").read_bytes()).splitlines(keepends=True)
    Path("test").write_bytes(b"".join([header, *rows[4::5]]))
    del rows[4::5]
    Path("train").write_bytes(b"".join([header, *rows]))
    assert cli("train train -o m --target", target).status == 0
    assert cli("predict m test -o p --json").json[metric] == expected


@needs_data
def test_a_spreadsheets_export_with_dates_and_stray_commas_trains(cli):
    summary = cli("train -o m --target T --json", FOLDER / "tables" / "AirQualityUCI.csv.gz").json
    assert (summary["rows"], summary["converged"]) == (9357, True)
    assert [column["kind"] for column in summary["columns"]] == ["date", "category", *["number"] * 12]


def test_a_number_that_is_both_a_position_and_a_name_is_pointed_out(cli):
    save("t.csv", "1,b,y\n0,1,0\n1,2,1\n0,1,1\n")
    assert "the column of that name has position 0" in cli("train t.csv -o m --header --target 1").err
