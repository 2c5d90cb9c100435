import sys

import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot
from matplotlib.figure import Figure

import optkit
from optkit.plot import convergence
from optkit.plot._style import styles


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


def trace(*values):
    steps = np.arange(1.0, len(values) + 1)
    return {"fun": values, "passes": steps, "time": steps / 100}


def curves(panel):
    return {line.get_label(): line for line in panel.get_lines() if line.get_gid() == "run"}


def test_each_epochs_own_gap_is_drawn_against_passes_and_time():
    rng = np.random.default_rng(0)
    objective = optkit.LinearObjective(rng.normal(size=(200, 3)), rng.choice([-1, 1], 200))
    optimum = optkit.minimize(objective).fun
    result = optkit.minimize(objective, method="cgvr-paper", options={"maxiter": 4})
    by_passes, by_time = convergence({"paper": result}, optimum).axes
    assert (np.diff(result.history.fun) > 0).any()
    assert curves(by_passes)["paper"].get_ydata() == pytest.approx(result.history.fun / optimum - 1)
    assert np.array_equal(curves(by_passes)["paper"].get_xdata(), result.history.passes)
    assert np.array_equal(curves(by_time)["paper"].get_xdata(), result.history.time)
    assert (by_passes.get_yscale(), by_time.get_xlabel()) == ("log", "time (s)")


def test_a_plain_function_is_drawn_against_evaluations_and_an_optimum_of_zero_gives_the_value():
    result = optkit.minimize(scipy.optimize.rosen, [-1.2, 1.0], jac=scipy.optimize.rosen_der)
    panel = convergence(result, 0).axes[0]
    assert panel.get_xlabel() == "evaluations"
    assert "relative" not in panel.get_ylabel()
    assert curves(panel)["run"].get_ydata()[0] == pytest.approx(24.2)


def test_a_negative_optimum_gives_positive_gaps():
    panel = convergence([trace(0.0, -1.0)], -2.0).axes[0]
    assert list(curves(panel)["run-1"].get_ydata()) == [1.0, 0.5]


def test_without_an_optimum_the_axis_does_not_claim_one():
    panel = convergence({"a": trace(3.0, 2.0), "b": trace(3.0, 1.0)}).axes[0]
    assert "least value seen" in panel.get_ylabel()
    assert list(curves(panel)["a"].get_ydata()) == [2.0, 1.0]


def test_gaps_below_the_accuracy_of_the_optimum_rest_on_a_marked_floor():
    panel = convergence({"a": trace(2.0, 1 + 1e-9, 1 - 1e-9)}, 1.0, floor=1e-6).axes[0]
    assert list(curves(panel)["a"].get_ydata()) == [1.0, 1e-6, 1e-6]
    assert panel.get_yticklabels()[0].get_text() == r"$\leq 10^{-6}$"


def test_a_diverged_run_is_named_and_does_not_flatten_the_others(tmp_path):
    runs = {"good": trace(2.0, 1.001), "huge": trace(2.0, 1e300), "nan": trace(2.0, np.nan), "none": trace()}
    figure = convergence(runs, 1.0)
    figure.savefig(tmp_path / "plot.png", dpi=30)
    legend = [text.get_text() for text in figure.axes[1].get_legend().get_texts()]
    assert legend == ["good", "huge (diverged)", "nan (diverged)", "none (no record)"]
    assert figure.axes[0].get_ylim()[1] < 1e4


def test_it_draws_in_the_callers_axes():
    figure = Figure()
    assert convergence([trace(3.0, 2.0)], 1.0, against="iteration", axes=figure.subplots()) is figure
    assert list(curves(figure.axes[0])["run-1"].get_xdata()) == [0, 1]
    assert not pyplot.get_fignums()


def test_no_two_curves_differ_in_colour_alone():
    labels = [*optkit.methods.names(), "svrg, 0.1", "svrg, 0.01", "mine"]
    looks = {(look["marker"], look["linestyle"]) for look in styles(labels).values()}
    assert len(looks) == len(labels)


def test_a_method_looks_the_same_in_every_figure():
    assert styles(["sgd"])["sgd"] == styles(["mine", "cgvr", "sgd"])["sgd"]


@pytest.mark.parametrize(
    ("results", "arguments", "message"),
    [
        ({}, {}, "nothing to plot"),
        ([trace(np.nan)], {}, "no run recorded a finite value"),
        ([trace(2.0, 0.5)], {"optimum": 1.0}, "not the optimum: a run reached 0.5"),
        ([trace(2.0)], {"optimum": np.nan}, "finite"),
        ([trace(2.0)], {"against": "pases"}, "Did you mean 'passes'"),
        ([trace(2.0)], {"floor": 0}, "floor must be"),
        ([trace(2.0)], {"axes": Figure().subplots()}, "1 axes were given for 2 panels"),
        ({"theirs": scipy.optimize.OptimizeResult(fun=1.0)}, {}, "'theirs' has no history"),
    ],
)
def test_what_cannot_be_drawn_truthfully_is_refused(results, arguments, message):
    with pytest.raises(ValueError, match=message):
        convergence(results, **arguments)
    assert not pyplot.get_fignums()


def test_without_matplotlib_plotting_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        convergence([trace(2.0)])
