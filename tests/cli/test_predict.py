import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from optkit.sklearn import LinearClassifier


def test_predictions_are_the_users_labels_and_agree_with_the_estimator(cli):
    cli("train three.csv -o m")
    summary = cli("predict m three.csv -o p --json").json
    frame = pd.read_csv("three.csv")
    X, y = frame[["a", "b", "c"]], frame["colour"]
    classifier = LinearClassifier().fit(X, y)
    assert Path("p").read_text(encoding="utf-8").splitlines() == classifier.predict(X).tolist()
    assert summary["accuracy"] == classifier.score(X, y)
    for option, method in (
        ("--scores", classifier.decision_function),
        ("--probabilities", classifier.predict_proba),
    ):
        assert_allclose(np.loadtxt(cli("predict m three.csv", option).out.splitlines()), method(X), atol=1e-5)


def test_two_classes_give_one_number_a_line_and_the_summary_stays_out_of_the_pipe(cli):
    cli("train two.svm -o m")
    labels, scores, chances = (
        cli(f"predict m two.svm {option}") for option in ("", "--scores", "--probabilities")
    )
    z = np.array(scores.out.splitlines(), float)
    assert labels.out.splitlines() == np.where(z > 0, "1", "-1").tolist()
    assert_allclose(np.array(chances.out.splitlines(), float), 1 / (1 + np.exp(-z)))
    assert "probability of 1" in chances.err
    assert cli("predict m two.svm --scores --json").json["predictions"] == z.tolist()


def test_columns_are_matched_by_name_and_the_target_may_be_absent(cli):
    cli("train three.csv -o m --scale standard")
    frame = pd.read_csv("three.csv").assign(note="text")
    frame[["c", "note", "a", "b"]].to_csv("shuffled.csv", index=False)
    frame[["a", "c"]].to_csv("short.csv", index=False)
    expected = cli("predict m three.csv --json").json["predictions"]
    shuffled = cli("predict m shuffled.csv --json").json
    assert shuffled["predictions"] == expected
    assert "accuracy" not in shuffled
    assert "no column 'b'" in cli("predict m short.csv").error
    assert optkit.load_model("m").predict(frame.iloc[:, ::-1]).tolist() == expected


def test_a_pipe_gets_utf_8_whatever_the_locale(cli, monkeypatch):
    pipe = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(pipe, "ascii"))
        assert cli("train three.csv -o m").status == cli("predict m three.csv").status == 0
    stream.flush()
    assert "grün" in pipe.getvalue().decode().splitlines()


def test_gaps_in_the_target_stop_the_metrics_but_not_the_predictions(cli):
    cli("train three.csv -o m")
    Path("gaps.csv").write_text("a,b,c,colour\n3,50,0,rot\n3,50,0,\n")
    ended = cli("predict m gaps.csv")
    assert ended.out == "rot\nrot\n"
    assert "line 3" in ended.err
    assert "accuracy" not in ended.err


@pytest.mark.parametrize("base", [0, 1])
def test_a_narrower_or_wider_file_keeps_the_columns_of_training(cli, base):
    Path("train.svm").write_text(f"1 {base}:1\n0 {base + 1}:1\n1 {base + 2}:1\n0 {base + 1}:2\n")
    Path("narrow.svm").write_text(f"0 {base + 1}:1\n")
    Path("wide.svm").write_text(f"0 {base + 1}:1 99:5\n")
    cli("train train.svm -o m")
    model = optkit.load_model("m")
    for name in "narrow.svm", "wide.svm":
        assert_array_equal(model.decision_function(name), model.weights[:, 1] + model.intercepts)
        assert cli("predict m", name).out == "0\n"


def test_labels_that_training_never_saw_are_reported(cli):
    cli("train two.svm -o m")
    Path("other.svm").write_text("1 1:3 2:50\n0 1:-3 2:50\n")
    ended = cli("predict m other.svm --json")
    assert (ended.json["accuracy"], ended.json["auc"]) == (0.5, None)
    assert "labels (0) are not among the model's (-1, 1)" in ended.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("m two.svm --probabilities", "need the logistic loss"),
        ("two.svm m", "two.svm: this is not a model file"),
        ("m two.svm -o m", "would overwrite"),
        ("m two.svm -o two.svm", "would overwrite"),
    ],
)
def test_a_mistake_is_one_line(cli, arguments, message):
    cli("train two.svm -o m --loss squared_hinge")
    assert message in cli(f"predict {arguments}").error


@pytest.mark.parametrize("name", ["p.csv", "P.TSV"])
def test_a_label_stays_one_cell_of_text_in_a_file_for_a_spreadsheet(cli, name):
    cells = {"=1+1": "'=1+1", "@A1": "'@A1", "-2+3": "'-2+3", "+x": "'+x", "-1": "-1", "-": "-", "a": "a"}
    cells |= {"a,=1+1": '"a,=1+1"', '=T("x")': '"\'=T(""x"")"'}
    pd.DataFrame({"x": [f"level {n}" for n in range(9)] * 2, "y": [*cells] * 2}).to_csv("t.csv", index=False)
    cli("train t.csv -o m --text-labels --loss softmax")
    for options, expected in {name: cells.values(), f"{name} --exact-labels": cells, "p.txt": cells}.items():
        assert cli(f"predict m t.csv -o {options}").status == 0
        assert Path(options.split()[0]).read_text().splitlines() == [*expected] * 2


def test_a_model_remembers_that_quotation_marks_are_text(cli):
    Path("t.csv").write_text("size,y\n" + '"Big,a\n15",b\n' * 3)
    assert cli("train t.csv -o m --no-quoting --json").json["rows"] == 6
    assert cli("predict m t.csv -q") == (0, "a\nb\n" * 3, "")
