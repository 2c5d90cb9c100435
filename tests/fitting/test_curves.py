"""`curve_fit`, `covariance` and `fit_curves`."""

import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

import optkit
from benchmarks.fitting.fitting_speed import decay, decays
from benchmarks.fitting.least_squares import certified_deviations
from benchmarks.minimize.nist import regressions
from optkit import covariance, curve_fit, fit_curves
from optkit._support.arrays import to_host
from tests.backends import cupy_double
from tests.shared_data import FOLDER, needs_data

T, CURVES, START = decays(12)
Y, SIGMA = CURVES[0], np.linspace(0.02, 0.1, T.size)


@needs_data
def test_nists_certified_standard_deviations_are_met_to_three_digits():
    for each in regressions(FOLDER):
        _, pcov = curve_fit(lambda x, *b, p=each: p.model(np.array(b), x), each.x, each.y, each.starts[1])
        assert_allclose(
            np.diag(pcov) ** 0.5, certified_deviations(FOLDER, each.name), 1e-3, err_msg=each.name
        )


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.1, SIGMA, np.diag(SIGMA**2) + 1e-4])
def test_curve_fit_agrees_with_scipy(sigma, absolute):
    call = (decay, T, np.where(T[3] == T, np.nan, Y), START, sigma, absolute)
    ours, theirs = (fit(*call, nan_policy="omit") for fit in (curve_fit, scipy.optimize.curve_fit))
    assert_allclose(ours[0], theirs[0], atol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "bounds", "named"),
    [
        (lambda t, a, b, c: a * b * t + c, (-9, 9), "for a, b:"),
        (lambda t, a, b, c: (a + b) * t + c, (-np.inf, np.inf), "for a, b:"),
        (lambda t, a, b, c: a * t + c, (-np.inf, np.inf), "for b:"),
        (lambda t, a, b, c: a * t + b * t * t + c, ([0, -9, -9], 9), "for a:"),
    ],
)
def test_a_parameter_that_is_undetermined_or_on_a_bound_is_named_and_has_no_small_error(model, bounds, named):
    with pytest.warns(OptimizeWarning, match=named):
        _, pcov = curve_fit(model, T, Y, [1, -1, 1], bounds=bounds)
    assert np.isinf(np.diag(pcov)).tolist() == [f" {name}" in named for name in "abc"]


@pytest.mark.filterwarnings("ignore:The fit could not be confirmed")
@pytest.mark.parametrize("coarsen", [np.float32, lambda y: y.round(6)])
def test_a_model_of_low_precision_is_fitted_as_far_as_it_allows(coarsen):
    ours, exact = curve_fit(lambda *a: coarsen(decay(*a)), T, Y, START), curve_fit(decay, T, Y, START)
    assert_allclose(ours[0], exact[0], atol=1e-3)
    assert_allclose(ours[1], exact[1], rtol=0.05)


def test_a_fit_that_stalls_says_so():
    with pytest.warns(OptimizeWarning, match="could not be confirmed"):
        curve_fit(lambda t, a, b: a * t + b, T, Y, jac=lambda t, a, b: np.column_stack([-t, t**0]))


def test_bad_data_and_a_spent_budget_are_errors():
    with pytest.raises(ValueError, match="contains nan"):
        curve_fit(decay, T, Y * np.nan, START)
    with pytest.raises(ValueError, match="shape of ydata"):
        curve_fit(decay, T, Y[:, None], START)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, T, Y, START, maxfev=2)


LONG = np.linspace(0, 4, 200_000)


@pytest.mark.parametrize(
    ("model", "most_passes"),
    [
        (lambda t, a, k: a * np.exp(-k * t), 12),
        (lambda t, a, k: a * np.cumsum(np.exp(-k * t)) / 1e5, 40),
        (lambda t, a, k: a * np.exp(-k * LONG), 40),
        (lambda t, a, k: a * np.exp(-k * t) + (a - 2) * t.mean(), 60),
        (lambda t, a, k: a * np.exp(-((3000 * (t - 2) / k) ** 2)), 40),
    ],
    ids=["pointwise", "accumulating", "ignoring xdata", "pointwise at the start", "narrow"],
)
def test_a_long_curve_is_fitted_rightly_whether_or_not_samples_of_it_can_be(model, most_passes):
    y, sizes = model(LONG, 3, 2) + 0.01 * np.random.default_rng(0).standard_normal(LONG.size), []
    p, _, info, *_ = curve_fit(
        lambda t, *p: sizes.append(t.size) or model(t, *p), LONG, y, [2, 1.49], full_output=True
    )
    assert_allclose(p, [3, 2], rtol=2e-3)
    assert_allclose(info["fvec"], model(LONG, *p) - y, atol=1e-12)
    assert sum(sizes) <= most_passes * LONG.size


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_likelihood_and_its_mean_give_the_textbook_errors(unit):
    data = unit * (Y - Y.mean())

    def mean(p, rows=slice(None)):
        return np.mean(np.log(p[1]) + ((data[rows] - p[0]) / p[1]) ** 2 / 2)

    best, expected = [data.mean(), data.std()], np.diag([1, 0.5]) * data.var() / data.size
    for objective in lambda p: data.size * mean(p), optkit.FiniteSum(mean, data.size):
        assert_allclose(covariance(objective, best), expected, atol=1e-4 * expected.max())


def test_residuals_and_the_gradient_of_their_likelihood_give_one_covariance():
    A = np.vander(T, 3)
    best, expected = np.linalg.lstsq(A, Y)[0], np.linalg.inv(A.T @ A)
    likelihood = optkit.Function(lambda p: np.sum((A @ p - Y) ** 2) / 2, lambda p: (A @ p - Y) @ A)
    assert_allclose(covariance(likelihood, best), expected, rtol=1e-6)
    for pattern in None, A:
        residuals = optkit.Residuals(lambda p: A @ p - Y, jac_sparsity=pattern)
        assert_allclose(covariance(residuals, best, absolute_sigma=True), expected, rtol=1e-6)


def test_a_likelihood_names_a_parameter_that_is_unused_or_on_a_bound():
    with pytest.warns(OptimizeWarning, match=r"for x\[1\], x\[2\]:"):
        found = covariance(lambda p: (p[0] - 1) ** 2 + p[2], [1, 5, 0], bounds=[(0, None)] * 3)
    assert_allclose(np.diag(found), [0.5, np.inf, np.inf], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("call", [{}, {"sigma": SIGMA, "absolute_sigma": True}, {"bounds": (0, [3, 9, 9])}])
def test_many_curves_get_the_answers_that_each_gets_alone(call):
    fits = fit_curves(decay, T, CURVES, START, **call)
    alone = [curve_fit(decay, T, y, START, **call) for y in CURVES]
    assert fits.success.all()
    assert_allclose(fits.x, [p for p, _ in alone], atol=1e-5)
    assert_allclose(fits.stderr, [np.diag(pcov) ** 0.5 for _, pcov in alone], rtol=1e-4)


def test_one_bad_curve_spoils_no_other():
    curves, starts = CURVES.copy(), np.tile(START, (len(CURVES), 1))
    curves[0, 5], curves[1], starts[2, 1], starts[3, 1] = np.nan, 1e300, -1e3, 1e4
    with pytest.warns(OptimizeWarning, match=r"p\[1\] in 1 curves"):
        fits = fit_curves(decay, T, curves, starts)
    assert fits.status[:4].tolist() == [3, 3, 3, 2]
    assert_array_equal(fits.x[4:], fit_curves(decay, T, CURVES[4:], START).x)


def test_a_negative_limit_on_iterations_is_refused():
    with pytest.raises(ValueError, match="maxiter"):
        fit_curves(decay, T, CURVES, START, maxiter=-1)


def test_memory_does_not_grow_with_the_number_of_curves(monkeypatch):
    monkeypatch.setattr("optkit._fitting.many.BLOCK", 10_000)
    t, curves, start = decays(4000)
    tracemalloc.start()
    fit_curves(decay, t, curves, start, maxiter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < curves.nbytes


def test_tensors_are_fitted_where_they_are():
    torch = pytest.importorskip("torch")
    t, curves = torch.asarray(T), torch.asarray(CURVES)

    def model(t, *p):
        return decay(t, *p, torch)

    fits, (p, pcov) = (
        fit_curves(model, t, curves.float(), START, bounds=(0, 9)),
        curve_fit(model, t, curves[0], START),
    )
    torch.testing.assert_close(fits.x[0], p, rtol=1e-4, atol=0)
    torch.testing.assert_close(fits.stderr[0], pcov.diagonal() ** 0.5, rtol=1e-4, atol=0)


def test_cupy_arrays_are_fitted_where_they_are():
    with cupy_double.installed():
        import cupy

        t, curves = cupy.asarray(T), cupy.asarray(CURVES)

        def model(t, *p):
            return decay(t, *p, cupy)

        fits, (p, pcov) = fit_curves(model, t, curves, START), curve_fit(model, t, curves[0], START)
        assert all(isinstance(each, cupy.ndarray) for each in (fits.x, fits.stderr, p, pcov))
        assert_allclose(to_host(fits.x[0]), to_host(p), atol=1e-5)


def test_a_start_that_is_tiny_by_chance_does_not_hold_a_curve_back():
    assert fit_curves(decay, T, 1e3 * CURVES, [1e3, 1, 1e-9]).success.all()


@needs_data
def test_the_example_finds_nists_values_and_draws_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "sys.argv", ["", str(FOLDER / "nist_nonlinear" / "Hahn1.dat"), str(tmp_path / "fit.png")]
    )
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "thermal_expansion.py"), run_name="__main__")
    assert "b1 = 1.078 ± 0.17" in capsys.readouterr().out
    assert (tmp_path / "fit.png").stat().st_size > 0
