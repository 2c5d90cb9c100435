"""Complex parameters and complex data in `curve_fit` and `fit_curves`, against SciPy on their parts."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from optkit import curve_fit, fit_curves
from optkit._support.arrays import to_host
from tests.backends import cupy_double

T, TRUTH, START = np.linspace(0, 3, 30), [2 - 1j, -0.5 + 2j], [1, -1 + 1.5j]
SIGMA = np.linspace(0.02, 0.1, T.size)


def ringing(t, amplitude, rate, xp=np):
    return amplitude * xp.exp(rate * t)


def analytic(t, amplitude, rate):
    return np.column_stack([np.exp(rate * t), amplitude * t * np.exp(rate * t)])


def by_parts(*arguments):
    return np.hstack([analytic(*arguments), 1j * analytic(*arguments)])


def parts(z):
    return np.concatenate([np.real(z), np.imag(z)], axis=-1)


def noise(*shape):
    return 0.05 * np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]


CURVES = ringing(T, *TRUTH) + noise(3, T.size)


def scipys(y, sigma):
    both = None if sigma is None else np.kron(np.eye(2), sigma) if sigma.ndim == 2 else np.tile(sigma, 2)
    return scipy.optimize.curve_fit(
        lambda t, a, k, b, w: parts(ringing(t, a + 1j * b, k + 1j * w)), T, parts(y), parts(START), both
    )


@pytest.mark.parametrize("jac", [None, analytic, by_parts])
@pytest.mark.parametrize("sigma", [None, SIGMA, np.diag(SIGMA**2) + 1e-4])
def test_the_covariance_is_over_the_real_and_then_the_imaginary_parts(sigma, jac):
    p, pcov = curve_fit(ringing, T, CURVES[0], START, sigma, bounds=(-np.inf, np.inf), jac=jac)
    expected = scipys(CURVES[0], sigma)
    assert_allclose(parts(p), expected[0], atol=1e-5)
    assert_allclose(pcov, expected[1], atol=1e-3 * pcov.max())


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_many_curves_agree_in_any_unit(unit):
    fits = fit_curves(ringing, list(T), unit * CURVES, [unit, START[1]], SIGMA)
    assert fits.success.all()
    for y, p, stderr in zip(CURVES, fits.x / [unit, 1], fits.stderr / [unit, 1, unit, 1], strict=True):
        best, pcov = scipys(y, SIGMA)
        assert_allclose(parts(p), best, atol=1e-5)
        assert_allclose(stderr, np.diag(pcov) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "y", "start"),
    [
        (lambda t, a, w: a * np.exp(1j * w * t), np.exp(2j * T) + noise(T.size), [0.5, 1.8]),
        (lambda t, a: (a * np.exp(2j * t)).real, np.sin(2 * T) + noise(T.size).real, [1j]),
    ],
    ids=["real parameters", "real data"],
)
def test_the_parameters_or_the_data_alone_may_be_complex(model, y, start):
    (p, pcov), fits = curve_fit(model, T, y, start), fit_curves(model, T, [y], start)
    assert p.dtype == fits.x.dtype == np.array(start).dtype
    assert np.abs(model(T, *p) - y).max() < 0.2
    assert_allclose(fits.x[0], p, atol=1e-5)
    assert_allclose(fits.stderr[0], np.diag(pcov) ** 0.5, rtol=1e-4)


def test_a_long_complex_curve_begins_on_samples():
    t, sizes = np.linspace(0, 3, 200_000), []
    y = (2 - 1j) * t + noise(t.size)
    assert_allclose(curve_fit(lambda t, a: sizes.append(t.size) or a * t, t, y, [1j])[0], 2 - 1j, atol=1e-3)
    assert sizes.count(t.size) == 1


@pytest.mark.parametrize("library", ["torch", "cupy"])
def test_they_are_fitted_where_they_are(library):
    with cupy_double.installed() if library == "cupy" else nullcontext():
        xp = pytest.importorskip(library)
        call = (lambda *given: ringing(*given, xp)), xp.asarray(T)
        one, many = (
            curve_fit(*call, xp.asarray(CURVES[0]), START),
            fit_curves(*call, xp.asarray(CURVES), START),
        )
        for p in one[0], many.x[0]:
            assert_allclose(parts(to_host(p)), scipys(CURVES[0], None)[0], atol=1e-5)


@pytest.mark.parametrize(("fit", "y", "name"), [(curve_fit, CURVES[0], "rate"), (fit_curves, CURVES, "p.1.")])
def test_bounds_and_a_complex_sigma_are_refused_and_an_unused_part_is_named(fit, y, name):
    with pytest.raises(ValueError, match="take no bounds"):
        fit(ringing, T, y, START, bounds=(-9, 9))
    with pytest.raises(ValueError, match="sigma must be real"):
        fit(ringing, T, y, START, sigma=SIGMA * (1 + 1j))
    with pytest.warns(OptimizeWarning, match=f"(for|error:) Re {name}"):
        fit(lambda t, amplitude, rate: ringing(t, amplitude, 1j * rate.imag), T, y, START)
