"""Every example runs, prints the right answer, and defines a piece that conforms."""

import re
import runpy
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

import optkit
from optkit import directions, testing
from tests.linear_problems import Reference, classification

FOLDER = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(capsys, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        names = runpy.run_path(str(FOLDER / name), run_name="__main__")
        return names, capsys.readouterr().out

    return run


def test_the_custom_beta_solves_rosenbrock_and_always_descends(run):
    names, printed = run("custom_beta.py")
    assert "x = [1. 1.]" in printed
    testing.check_direction_rule(
        directions.ConjugateGradient(names["hybrid"]), descends=True, max_examples=12
    )


def test_the_custom_line_search_solves_rosenbrock_and_passes_its_own_tests(run):
    names, printed = run("custom_line_search.py")
    assert "x = [1. 1.]" in printed
    names["test_it_conforms"]()
    names["test_it_finds_a_step_on_convex_functions"]()


def test_sarah_reaches_the_optimum_that_cgvr_does(run):
    names, printed = run("sarah.py")
    sarah, cgvr = re.findall(r"0\.\d{8}", printed)
    assert "Converged" in printed
    assert sarah == cgvr
    testing.check_gradient_estimator(names["SARAH"](batch_size=2, inner_steps=5), max_examples=6)


def test_the_huber_loss_ignores_the_outliers(run):
    names, printed = run("huber_loss.py")
    assert "Huber: (w, b) = [ 2. -1.  3.]" in printed
    testing.check_loss(names["Huber"]())


def test_the_low_rank_fit_recovers_the_unknown_entries(run):
    names, printed = run("low_rank.py")
    assert "Converged" in printed
    assert float(printed.split()[-1]) < 0.02
    testing.check_objective(names["objective"], names["start"], max_examples=10)


def test_the_finite_sum_is_solved_in_a_fraction_of_the_passes_and_plotted(run, tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    names, printed = run("finite_sum.py", str(tmp_path / "plot.png"))
    default, cgvr, lbfgs = map(int, re.findall(r"within 1e-4 after (\d+)", printed))
    assert 4 * max(default, cgvr) < lbfgs
    assert names["runs"]["qnvr (the default)"].success
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_training_on_a_file_reaches_the_optimum(run, tmp_path):
    X, y = classification(200, 3)
    lines = (f"{label:+.0f} 1:{a} 2:{b} 3:{c}\n" for label, (a, b, c) in zip(y, X, strict=True))
    (tmp_path / "train.svm").write_text("".join(lines))
    names, printed = run("train_on_a_file.py", str(tmp_path / "train.svm"))
    assert f"objective {Reference(X, y).optimum():.6f}" in printed
    assert f"accuracy {np.mean(np.sign(X @ names['w'] + names['b']) == y):.3f}" in printed


def test_the_nonmonotone_search_accepts_rises_and_reaches_the_optimum(run):
    names, _ = run("nonmonotone.py")
    values = names["result"].history.fun
    assert names["rises"] > 0
    assert all(values[i] < values[max(i - 10, 0) : i].max() + 1e-15 for i in range(1, len(values)))
    assert values[-1] == pytest.approx(Reference(scale(names["X"]), 2 * names["y"] - 1, l2=1e-3).optimum())
    testing.check_line_search(names["Grippo"](), testing.armijo, max_examples=10)


def test_the_schedule_sets_every_step_and_nears_the_optimum(run):
    names, printed = run("step_schedule.py")
    reached, optimum = map(float, re.findall(r"0\.\d{5}", printed))
    assert reached < 1.01 * optimum
    steps = islice(names["sgd"].iterate(names["objective"]), 40)
    assert [step.step_size for step in steps] == [10 / (t + 20) for t in range(40)]


def test_the_rule_and_the_callback_see_the_same_accepted_steps(run):
    names, _ = run("accepted_step.py")
    steps = names["steps"]
    assert names["result"].success
    assert [step.diagnostics["last_step"] for step in steps] == [step.step_size for step in steps]
    first_direction = -names["objective"].value_and_gradient(np.zeros(31))[1]
    np.testing.assert_allclose(steps[0].x, steps[0].step_size * first_direction)


def test_newton_cg_takes_few_steps_on_the_callers_products(run):
    result = run("newton_cg.py")[0]["result"]
    assert result.success
    assert result.nit < 15
    assert result.njev < result.nhev  # Differences would take two gradients for each product.


def test_fista_finds_the_lasso_and_its_zeros(run):
    names, _ = run("fista.py")
    expected = Lasso(0.5, tol=1e-14).fit(names["X"], names["y"]).coef_
    assert names["result"].success
    np.testing.assert_allclose(names["result"].x, expected, rtol=1e-6, atol=0)


def test_the_sketch_saves_steps_and_conforms(run):
    names, _ = run("sampled_preconditioner.py")
    assert names["sketched"].nit < names["plain"].nit / 2
    assert names["sketched"].fun == pytest.approx(names["plain"].fun)
    testing.check_preconditioner(names["Sketch"](rank=2), max_examples=6)


def test_an_objective_with_curvature_stops_on_the_gap(run):
    names, printed = run("own_curvature.py")
    slow = optkit.minimize(names["objective"].value_and_gradient, np.zeros(10), method="L-BFGS", jac=True)
    assert "gap" in printed
    assert names["result"].fun == pytest.approx(slow.fun, rel=1e-6)
    assert names["result"].passes < slow.nfev / 2


def test_phase_retrieval_recovers_the_signal(run):
    names, printed = run("phase_retrieval.py")
    assert "Converged" in printed
    np.testing.assert_allclose(names["recovered"], names["signal"], atol=1e-6)


def test_scipys_search_is_checked_through_the_adapter(run):
    _, printed = run("scipy_search.py")
    assert "It meets the strong Wolfe conditions" in printed
    with pytest.raises(testing.ConformanceError, match="curvature"):
        testing.check_line_search(testing.AdaptedSearch(lambda f, g, x, p: 1e-3), testing.strong_wolfe)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_examples_are_tested_and_use_nothing_private(path):
    assert not re.search(r"\._(?!replace\b)[a-z]|import _", path.read_text(encoding="utf-8"))
    tests = (test.read_text(encoding="utf-8") for test in Path(__file__).parent.rglob("test_*.py"))
    assert any(f'"{path.name}"' in test for test in tests)
