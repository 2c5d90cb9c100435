"""The command line's softmax, Poisson and l1 models, against scikit-learn's."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor
from sklearn.metrics import mean_poisson_deviance, roc_auc_score

import optkit
from optkit.io import read_libsvm

TIGHT = {"solver": "newton-cholesky", "tol": 1e-10}


def numbers(ended):
    return np.loadtxt(ended.out.splitlines())


def test_softmax_gives_the_multinomial_probabilities(cli):
    frame = pd.read_csv("three.csv")
    y = frame.pop("colour")
    peer = LogisticRegression(C=1 / (2 * 0.01 * 90), **TIGHT).fit(frame, y)
    summary = cli("train three.csv -o m --loss softmax --l2 0.01 --tol 1e-12 --json").json
    probabilities = numbers(cli("predict m three.csv --probabilities"))
    assert_allclose(probabilities, peer.predict_proba(frame), atol=1e-5)
    assert cli("predict m three.csv").out.split() == peer.predict(frame).tolist()
    assert summary["train"]["auc"] == pytest.approx(roc_auc_score(y, probabilities, multi_class="ovr"))
    assert "summed" not in cli("train three.csv -o m --loss softmax").out


def test_softmax_on_two_classes_is_the_logistic_model_at_half_the_penalty(cli):
    cli("train two.svm -o softmax --loss softmax --l2 0.02 --tol 1e-12")
    cli("train two.svm -o logistic --l2 0.01 --tol 1e-12")
    for option in "--scores", "--probabilities":
        ours, expected = (
            numbers(cli(f"predict {name} two.svm {option}")) for name in ("softmax", "logistic")
        )
        assert_allclose(ours, expected, atol=1e-4)


def test_poisson_predicts_counts_and_reports_the_deviance(cli):
    X, y = read_libsvm("counts.svm")
    peer = PoissonRegressor(alpha=2e-4, **TIGHT).fit(X.toarray(), y)
    ended = cli("train counts.svm -o m --loss poisson --tol 1e-12 --json")
    counts = numbers(cli("predict m counts.svm"))
    assert not ended.err
    assert_allclose(counts, peer.predict(X.toarray()), rtol=1e-6)
    assert_allclose(np.exp(numbers(cli("predict m counts.svm --scores"))), counts)
    assert_allclose(optkit.load_model("m").predict(X), counts)
    assert ended.json["train"]["deviance"] == pytest.approx(mean_poisson_deviance(y, counts))
    assert "need the logistic loss" in cli("predict m counts.svm --probabilities").error
    Path("far.svm").write_text("0 2:1e6\n")
    assert "too large" in cli("predict m far.svm").error


@pytest.mark.parametrize(("name", "found"), [("two.svm", "the value -1"), ("three.csv", "text such as")])
def test_poisson_refuses_what_is_not_a_count(cli, name, found):
    assert found in cli(f"train {name} -o m --loss poisson").error


@pytest.mark.usefixtures("_no_drawing")
def test_compare_takes_both_losses(cli):
    Path("t.csv").write_text("c,x,y\n" + "".join(f"{'ab'[n % 2]},{n % 5},{n % 3}\n" for n in range(40)))
    for loss in "softmax", "poisson":
        trained = cli(f"train t.csv -o m --loss {loss} --json").json
        assert cli(f"compare t.csv -o runs --losses {loss} --methods L-BFGS").status == 0
        assert pd.read_csv("runs/traces.csv")["fun"].min() == pytest.approx(trained["objective"])


@pytest.mark.parametrize("l2", [0, 0.05])
def test_l1_gives_the_elastic_nets_weights_and_zeros(cli, l2):
    X, y = read_libsvm("counts.svm")
    peer = ElasticNet(0.25 + l2, l1_ratio=0.25 / (0.25 + l2), tol=1e-12).fit(X.toarray(), y)
    summary = cli(f"train counts.svm -o m --loss squared --l1 0.5 --l2 {l2} --tol 1e-10 --json").json
    model = optkit.load_model("m")
    assert_allclose(model.weights[0], peer.coef_, rtol=1e-5)
    assert (summary["method"], summary["nonzero_weights"], model.l1) == ("prox-newton", 1, 0.5)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "squared_hinge", "poisson"])
def test_l1_drops_the_columns_of_a_table_that_tell_nothing(cli, loss):
    rows = (f"{'ab'[n % 2]},{n % 5},{'uvw'[n % 3]},{n % 3}\n" for n in range(90))
    Path("t.csv").write_text("side,x,kind,y\n" + "".join(rows))
    assert cli(f"train t.csv -o m --loss {loss} --l1 0.01 --json").json["converged"]
    model = optkit.load_model("m")
    kept = {name.partition("=")[0] for name in np.array(model.feature_names)[model.weights.any(axis=0)]}
    assert kept == {"kind"}
