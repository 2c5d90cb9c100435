import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import optkit
from optkit._cli import comparison
from optkit.io import read_libsvm

no_drawing = pytest.mark.usefixtures("_no_drawing")


def test_it_writes_the_traces_and_the_plots(cli, monkeypatch):
    monkeypatch.setattr(comparison, "_DOTS_PER_INCH", 30)
    ended = cli("compare two.svm -o new/runs --max-iter 2")
    assert (ended.status, ended.err) == (0, "")
    traces = pd.read_csv("new/runs/traces.csv")
    assert set(traces.method) == {"cgvr", "cgvr-paper", "svrg", "slbfgs", "sgd", "CG", "L-BFGS", "gd"}
    assert traces.iteration.max() == 2
    for name in "logistic.png", "logistic-passes.png", "logistic-time.png":
        assert name in ended.out
        assert imread(f"new/runs/{name}").std() > 0


@no_drawing
def test_gaps_are_measured_from_the_optimum_and_not_from_the_best_run(cli):
    cli("compare two.svm -o runs --methods gd --losses squared --l2 0.1 --penalize-intercept --scale minmax")
    X, y = read_libsvm("two.svm")
    X = X.toarray()
    A = np.column_stack([2 * (X - X.min(axis=0)) / np.ptp(X, axis=0) - 1, np.ones(len(y))])
    w = np.linalg.solve(A.T @ A / len(y) + 0.1 * np.eye(4), A.T @ y / len(y))
    optimum = np.mean((A @ w - y) ** 2) + 0.1 * w @ w
    traces = pd.read_csv("runs/traces.csv")
    assert traces.optimum[0] == pytest.approx(optimum, rel=1e-11)
    assert traces.gap[1] == pytest.approx(traces.fun[1] / optimum - 1, rel=1e-5)


@no_drawing
def test_methods_and_losses_are_listed_with_commas_or_spaces_and_stop_at_the_limit(cli):
    cli("compare two.svm -o runs --methods GD,cg gd --losses hinge logistic --max-passes 9 -q")
    runs = pd.read_csv("runs/traces.csv").groupby(["loss", "method"], sort=False).passes
    assert list(runs.max().index) == [(loss, name) for loss in ("hinge", "logistic") for name in ("gd", "CG")]
    assert (runs.nth(-2) < 9).all()
    assert (runs.max() >= 9).all()


@no_drawing
def test_a_trace_is_the_run_that_minimize_makes(cli):
    cli("compare two.svm -o runs --methods sgd --step-size 1e-4 --seed 3 --max-iter 3")
    options = {"step_size": 1e-4, "seed": 3, "maxiter": 3}
    result = optkit.minimize(optkit.LinearObjective(*read_libsvm("two.svm")), method="sgd", options=options)
    assert list(pd.read_csv("runs/traces.csv").fun) == pytest.approx(result.history.fun)


@no_drawing
def test_a_method_that_diverges_is_reported_beside_the_others(cli):
    ended = cli("compare counts.svm -o runs --losses squared --methods svrg,cgvr --step-size 10")
    assert [line.split()[-1] for line in ended.out.splitlines()[3:5]] == ["diverged", "converged"]


@no_drawing
def test_of_several_classes_the_commonest_is_set_against_the_rest(cli):
    ended = cli("compare three.csv -o runs --methods cgvr")
    commonest = pd.read_csv("three.csv").colour.mode()[0]
    assert f"class {commonest} against the rest" in ended.err
    assert f"class {commonest} against the rest" in ended.out


@no_drawing
def test_no_optimum_is_claimed_where_there_is_none(cli):
    Path("separable.svm").write_text("1 1:1\n1 1:2\n-1 1:-1\n-1 1:-3\n")
    ended = cli("compare separable.svm -o runs --l2 0 --methods gd --max-iter 3")
    assert "could not be established" in ended.err
    assert pd.read_csv("runs/traces.csv").optimum.isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("two.svm -o runs --methods cgvr,svgr", "Did you mean 'svrg'"),
        ("two.svm -o runs --losses hinje", "Did you mean 'hinge'"),
        ("two.svm -o runs --methods CG --step-size 1", "--step-size applies to none"),
        ("two.svm -o three.csv", "not a folder"),
        ("absent.svm -o runs", "absent.svm"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing_behind(cli, options, message):
    assert message in cli(f"compare {options}").error
    assert not os.path.exists("runs")


def test_a_time_limit_that_leaves_nothing_to_plot_is_named(cli):
    assert "raise --max-time" in cli("compare two.svm -o runs -q --methods cgvr --max-time 1e-9").error
    assert not os.listdir("runs")


def test_the_data_is_never_overwritten(cli):
    Path("two.svm").rename("traces.csv")
    assert "would overwrite the input" in cli("compare traces.csv -o . --format libsvm").error
