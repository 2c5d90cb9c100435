"""What becomes of each kind of column, in training and at prediction."""

import warnings
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import issparse

from optkit._training.choices import Choices
from optkit._training.dataset import read_dataset
from optkit._training.design import Design
from optkit._training.encodings import Category, Ignored, Number
from optkit._training.matching import read_in_memory, read_like
from optkit.io import DataFileError

pytestmark = pytest.mark.filterwarnings("error")

PEOPLE = "sex,age,y\nm,1,0\nf,NA,0\nm,8,1\nf,9,1\n"
MOMENTS = [datetime(2023, 12, 20) + timedelta(hours=7 * n) for n in range(150)]


def dense(X):
    return X.toarray() if issparse(X) else X


@pytest.fixture
def column(write):
    """Read a table that has the given cells in its first column, and a text column beside them."""

    def column(cells, name="x", **choices):
        rows = (f'"{cell}",{"ab"[at % 2]},{at % 2}\n' for at, cell in enumerate(cells))
        return read_dataset(write(f"{name},side,y\n" + "".join(rows)), Choices(**choices))

    return column


def test_text_is_one_hot_and_a_missing_number_is_filled_and_flagged(write):
    data = read_dataset(write(PEOPLE))
    assert data.schema.encoded_names == ["sex=f", "sex=m", "age", "age is missing"]
    assert issparse(data.X)
    assert_allclose(dense(data.X), [[0, 1, 1, 0], [1, 0, 6, 1], [0, 1, 8, 0], [1, 0, 9, 0]])


def test_scaling_centres_the_numbers_and_leaves_the_ones(write):
    X = dense(Design(read_dataset(write("c,x,y\na,0,0\nb,4,1\na,0,1\nb,4,0\n")), "standard").X)
    assert X.tolist() == [[1, 0, -1], [0, 1, 1]] * 2


def test_a_table_of_numbers_is_taken_as_it_is_even_with_an_identifier(write):
    data = read_dataset(write("id,x,y\n1,5,0\n2,7,1\n3,6,1\n"))
    assert data.schema.is_plain
    assert data.X.tolist() == [[1, 5], [2, 7], [3, 6]]


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("PassengerId", range(5), "identifier"),
        ("order_id", [f"A{n}" for n in range(5)], "identifier or free text"),
        ("x", [f"Person {n}" for n in range(30)], "identifier or free text"),
        ("x", ["", "NA", "?"], "empty"),
        ("x", ["same"] * 4, "constant"),
    ],
)
def test_a_column_that_tells_nothing_about_new_rows_is_left_out(column, name, cells, reason):
    assert column(cells, name).schema.encodings[0] == Ignored(reason)


@pytest.mark.parametrize(("name", "cells"), [("paid", range(30)), ("store_id", [1, 2, 1, 2])])
def test_numbers_that_only_resemble_an_identifier_are_kept(column, name, cells):
    assert dense(column(cells, name).X)[:, 0].tolist() == list(cells)


def test_an_option_overrides_each_guess(column):
    assert column([3, 4, 3], kinds=[("x", "category")]).schema.encodings[0] == Category(["3", "4"])
    assert column([1, 2, 3], "id", kinds=[("id", "number")]).schema.encodings[0] == Number(2)
    assert column([1, 2, 3], kinds=[(0, "ignored")]).schema.encoded_names == ["side=a", "side=b"]
    assert dense(column([19700102, 19700201], kinds=[("x", "date")]).X)[:, 0].tolist() == [1, 31]
    assert column([1, -200, 3, "unknown"], missing=["-200", "Unknown"]).schema.encodings[0] == Number(2, True)


@pytest.mark.parametrize("line", [2, 5, 300])
def test_a_stray_word_among_numbers_is_missing_and_the_warning_gives_its_line(column, line):
    cells = [2] * 300
    cells[line - 2] = "two"
    with pytest.warns(UserWarning, match=f"'two' on line {line}.*--categorical"):
        encoding = column(cells).schema.encodings[0]
    assert (encoding.kind, encoding.indicator, encoding.fill) == ("number", True, pytest.approx(2))


@pytest.mark.parametrize("cells", ["0000000ab", "234567JQ" * 2])
def test_numbers_among_several_codes_are_categories_with_a_warning(column, cells):
    with pytest.warns(UserWarning, match="read as categories"):
        assert column(cells).schema.encodings[0] == Category(sorted(set(cells)))


def test_text_that_starts_below_the_first_rows_is_still_a_category(column):
    assert column([""] * 200 + ["u", "v"] * 5).schema.encodings[0] == Category(["u", "v", None])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,200.50", "($3)", "-$4"], [1200.5, -3, -4]),
        (["12,5 %", "3%", "0"], [12.5, 3, 0]),
        (["1 kg", "2.5kg", "7 kg"], [1, 2.5, 7]),
        (["5-", "(6)", "7"], [-5, -6, 7]),
        (["１．５", "2", "3"], [1.5, 2, 3]),
        (["TRUE", "false", "true"], [1, 0, 1]),
    ],
)
def test_amounts_with_a_unit_are_numbers(column, cells, values):
    assert dense(column(cells).X)[:, 0].tolist() == values


def test_ordinals_are_categories(column):
    assert column(["3rd"] * 8 + ["1st", "2nd"]).schema.encodings[0] == Category(["1st", "2nd", "3rd"])


def test_spellings_of_a_category_are_one_level_but_short_codes_stay_apart(column):
    levels = (
        column(["Male", "male ", "Male", "Ｍale", "Bb", "BB", "Bb", "BB", "?", "NA"])
        .schema.encodings[0]
        .levels
    )
    assert levels == ["BB", "Bb", "Male", None]


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: t.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
        lambda t: t.strftime("%d/%m/%Y %H:%M"),
        lambda t: f"{t.month}/{t.day}/{t:%y %I:%M %p}",
        lambda t: t.strftime("%d.%m.%Y %H:%M"),
        lambda t: t.strftime("%Y/%m/%d %H:%M"),
        lambda t: t.strftime("%a, %d %b %Y %H:%M:%S GMT"),
        lambda t: t.strftime("%B %d, %Y %H:%M"),
        lambda t: (t + timedelta(hours=5.5)).replace(tzinfo=timezone(timedelta(hours=5.5))).isoformat(),
    ],
)
def test_every_spelling_of_a_date_gives_the_same_features(column, spell):
    assert_array_equal(dense(column(map(spell, MOMENTS)).X), dense(column(MOMENTS).X))


def test_a_date_gives_a_trend_and_the_parts_that_have_enough_rows(column):
    data = column(MOMENTS)
    first = dict(zip(data.schema.encoded_names, dense(data.X)[0], strict=True))
    assert list(data.schema.encodings[0].parts) == ["month", "weekday"]
    assert {name: value for name, value in first.items() if value} == {
        "x": (MOMENTS[0] - datetime(1970, 1, 1)).days,
        "x month=12": 1,
        f"x weekday={MOMENTS[0].isoweekday()}": 1,
        "side=a": 1,
    }


def test_the_order_of_day_and_month_is_never_guessed_silently_and_is_remembered(column, write):
    with pytest.warns(UserWarning, match="--date-order"):
        assert dense(column(["01/02/1970", "01/03/1970"]).X)[:, 0].tolist() == [1, 2]
    assert dense(column(["01/02/1970", "01/03/1970"], date_order="dmy").X)[:, 0].tolist() == [31, 59]
    schema = column(["01/02/1970", "13/02/1970"]).schema
    assert dense(read_like(write("x,side\n01/03/1970,a\n"), schema).X)[0, 0] == 59


def test_a_later_file_may_have_other_spellings_unseen_categories_and_another_order(write):
    schema = read_dataset(write(PEOPLE)).schema
    with pytest.warns(UserWarning, match=r"did not see.*'Sex' \(1\)"):
        X = read_like(write("age;note;Sex\n2,5;hi;F\n;;x\n"), schema).X
    assert dense(X).tolist() == [[1, 0, 2.5, 0], [0, 0, 6, 1]]


def test_a_gap_that_training_did_not_have_gets_the_mean(write):
    schema = read_dataset(write("a,b,y\n1,2,0\n3,6,1\n")).schema
    with pytest.warns(UserWarning, match=r"training mean.*'b' \(1\)"):
        assert read_like(write("a,b\n5,\n"), schema).X.tolist() == [[5, 4]]
    assert read_in_memory([[5, np.nan]], schema).tolist() == [[5, 4]]


def test_rows_for_a_model_of_plain_numbers_may_hold_what_its_file_could(write):
    choices = Choices(kinds=[("name", "ignored")], missing=["-9"])
    schema = read_dataset(write("name,a,b,y\nAl,1,true,0\nBo,3,false,1\n"), choices).schema
    assert schema.is_plain
    assert read_in_memory([["Cy", "1,000.5", "true"]], schema).tolist() == [[1000.5, 1]]
    assert read_in_memory([[-9, 0]], schema).tolist() == [[2, 0]]


@pytest.mark.parametrize("spelling", ["-99,9", "-99.9"])
def test_a_missing_number_may_be_spelled_with_either_decimal_mark(write, spelling):
    data = read_dataset(write("x;y\n1,5;0\n-99,9;1\n2,5;1\n"), Choices(missing=[spelling]))
    assert data.X.tolist() == [[1.5, 0], [2, 1], [2.5, 0]]


def test_a_column_may_be_chosen_twice(write):
    data = read_dataset(write(PEOPLE), Choices(columns=["sex", "sex"]))
    assert dense(data.X)[0].tolist() == [0, 1, 0, 1]


def test_a_data_frame_and_plain_rows_give_the_features_of_the_file(write):
    data = read_dataset(path := write(PEOPLE))
    rows = [["m", 1], ["f", None], ["m", 8.0], ["f", "9"]]
    for source in pd.read_csv(path).iloc[:, ::-1], rows:
        assert_array_equal(dense(read_in_memory(source, data.schema)), dense(data.X))


@pytest.mark.parametrize("header", ["", "cap,odour,kind\n", "Fungi,,\n\ncap,odour,kind\n"])
def test_a_table_of_nothing_but_text_keeps_all_its_rows(write, header):
    data = read_dataset(write(header + "flat,none,e\nbell,foul,p\n\nflat,foul,p\nbell,none,e\n" * 2))
    assert data.y.tolist() == [*"eppeeppe"]
    assert data.schema.feature_names == (["cap", "odour"] if header else None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c,a,b,y\n,kg,m,\nu,1,2,no\nv,3,4,yes\n", "line 2: the row has no numbers"),
        ("c,a,b,y\n,,m,\nu,1,2,no\nv,3,4,yes\n", "line 2: the row has no numbers"),
        ("c,a,b,y\nu,1,2,no\nc,a,b,y\nv,3,4,yes\n", "line 3: the row has no numbers"),
        ("c,a,y\nu,1,0\nv,,1\nu,2,1\nTotal,3,2\n", "line 5: the last row holds totals"),
        ("c;a;y\nu;1,5;0\nv;2.5;1\nu;3,5;1\n", "line 3, column 'a': '2.5' is not a number with ','"),
        ("c,y\nu,\nv,NaN\n", "the target has no values"),
    ],
)
def test_a_row_that_is_not_data_is_refused(write, text, message):
    with pytest.raises(DataFileError, match=message):
        read_dataset(write(text))


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ("yes no yes YES NA no", "no yes"),
        ("Setosa setosa Setosa setosa other other", "other setosa"),
        ("EU NA AS NA EU AS", "AS EU NA"),
        ("None Low None High", "High Low None"),
        ("a A a A", "A a"),
        ("+ - + -", "+ -"),
    ],
)
def test_slips_and_gaps_in_labels_are_not_classes_but_codes_are(write, labels, classes):
    path = write("x,y\n" + "".join(f"{at},{label}\n" for at, label in enumerate(labels.split())))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = np.unique(read_dataset(path).y).tolist()
    assert found == classes.split()
    assert bool(caught) == (found != sorted(set(labels.split())))


def test_rows_without_a_label_leave_no_trace(write):
    with pytest.warns(UserWarning, match="no label in 2 of 6 rows.*line 6"):
        data = read_dataset(write(PEOPLE + "x,100,\nm,50,NA\n"))
    assert_array_equal(dense(data.X), dense(read_dataset(write(PEOPLE)).X))


def test_a_target_with_a_unit_is_a_quantity_only_if_it_has_many_values(write):
    data = read_dataset(path := write("x;y\n" + "".join(f"{n};1.{n:03},5 €\n" for n in range(30))))
    assert data.y.tolist() == [1000.5 + n for n in range(30)]
    assert read_like(path, data.schema, None, "measure").y.tolist() == data.y.tolist()
    assert read_dataset(write("x,y\n" + "1,$5\n2,$10\n" * 15)).y[:2].tolist() == ["$5", "$10"]


def test_a_first_row_whose_only_number_is_absent_is_not_taken_for_a_header(write):
    assert len(read_dataset(write("f,,no\nm,1,yes\nf,2,no\nm,3,yes\n")).y) == 4


def test_a_lone_stray_word_at_prediction_is_a_gap_but_a_column_of_words_is_an_error(write):
    schema = read_dataset(write(PEOPLE)).schema
    with pytest.warns(UserWarning, match="'trace' on line 2"):
        assert dense(read_like(write("sex,age\nf,trace\n"), schema).X).tolist() == [[1, 0, 6, 1]]
    with pytest.raises(DataFileError, match="nor is any cell"):
        read_like(write("sex,age\nf,old\nm,young\n"), schema)


@pytest.mark.parametrize("sign", ["$", "£", "€", "US$"])
def test_money_with_three_digits_after_a_comma_is_in_thousands(column, sign):
    cells = [f"{sign}67,349", f"{sign}950", f"-{sign}1,200"]
    assert dense(column(cells).X)[:, 0].tolist() == [67_349, 950, -1200]


@pytest.mark.parametrize(
    "text",
    ['x,y\n"1,659 €",0\n"1,702 €",1\n', 'x,y\n"R$ 5,499",0\n"R$ 5,599",1\n', "x;y\n€1,659;0\n€1,702;1\n"],
)
def test_money_as_it_is_written_with_decimal_commas_stays_ambiguous(write, text):
    with pytest.raises(DataFileError, match="decimal mark or a thousands mark"):
        read_dataset(write(text))


@pytest.mark.parametrize(
    "words", [["Not captured"] * 225, ["Not captured"] * 5000, ["Refused", "Not asked"] * 200]
)
@pytest.mark.parametrize(
    ("kind", "cells"),
    [("number", range(150)), ("number", [f"{n} kg" for n in range(150)]), ("date", MOMENTS)],
)
def test_a_word_in_most_rows_of_numbers_or_dates_is_missing_with_a_warning(column, words, kind, cells):
    with pytest.warns(UserWarning, match=f"'{words[0]}' on line 2, which is not a {kind}"):
        data = column([*words, *cells])
    assert data.schema.encodings[0].kind == kind
    assert dense(data.X)[:, 1].tolist() == [1] * len(words) + [0] * 150


def test_a_frequent_level_among_many_words_or_few_numbers_stays_a_level(column):
    assert len(column(["home"] * 200 + [f"town {n}" for n in range(30)] * 2).schema.encodings[0].levels) == 31
    assert column(["many"] * 200 + ["1", "2"] * 9).schema.encodings[0] == Category(["1", "2", "many"])
