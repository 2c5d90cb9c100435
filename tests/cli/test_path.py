from pathlib import Path

import pandas as pd
import pytest


def test_the_plot_is_saved(cli):
    assert cli("path two.svm -o fits --count 2 -q") == (0, "", "")
    assert Path("fits/path.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("_no_drawing")
@pytest.mark.parametrize(
    ("name", "loss", "metric"),
    [("two.svm", "logistic", "accuracy"), ("three.csv", "softmax", "auc"), ("counts.svm", "squared", "rmse")],
)
def test_each_fit_on_the_path_is_the_one_that_train_gives(cli, name, loss, metric):
    ended = cli(f"path {name} -o fits --count 4 --scale standard --test {name}")
    fits = pd.read_csv("fits/path.csv")
    assert f"{loss} loss" in ended.out
    assert len(fits) == 4
    assert fits["nonzero_weights"][0] == 0 < fits["nonzero_weights"][3]
    trained = cli(f"train {name} -o m --loss {loss} --scale standard --json --l1 {fits['l1'][1]}").json
    assert trained["objective"] == pytest.approx(fits["objective"][1], rel=1e-5)
    assert trained["train"][metric] == pytest.approx(fits[f"test_{metric}"][1], rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("three.csv -o fits --loss logistic", "needs --loss softmax"),
        ("two.svm -o fits --ratio 2", "between 0 and 1"),
        ("two.svm -o three.csv", "is not a folder"),
    ],
)
def test_a_mistake_is_one_line(cli, arguments, message):
    assert message in cli(f"path {arguments}").error
