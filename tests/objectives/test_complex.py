"""Complex variables, which a run holds as pairs of reals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optkit
from optkit import minimize

TARGET = np.array([[1 + 2j, -3j], [0.5, 2 - 1j]])


def distance(z, target=TARGET):
    return (abs(z - target) ** 2).sum()


def slopes(z):
    return 2 * (z - TARGET)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("jac", [None, slopes])
def test_the_result_has_the_shape_and_the_dtype_of_the_start(jac, dtype):
    result = minimize(distance, np.zeros((2, 2), dtype), jac=jac)
    assert result.success
    assert result.x.dtype == result.jac.dtype == dtype
    assert_allclose(result.x, TARGET, atol=1e-4)


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_differences_pytorch_and_jax_give_the_same_gradient(library):
    xp, jac = pytest.importorskip(library), "3-point" if library == "numpy" else "autodiff"
    start, target = xp.asarray(np.full((2, 2), 1j)), xp.asarray(TARGET)
    assert_allclose(
        optkit.Function(distance, jac, (target,)).value_and_gradient(start)[1], slopes(1j), atol=1e-5
    )
    assert_allclose(minimize(distance, start, (target,), jac=jac).x, TARGET, atol=1e-4)


def test_python_numbers_and_real_arrays_may_stand_beside_complex_ones():
    assert_allclose(minimize(lambda z: abs(z[0] - 2j) ** 2, 1j).x, [2j], atol=1e-6)
    start = {"gain": np.ones(1), "wave": np.zeros((2, 2), complex), "phase": 1j}
    x = minimize(lambda p: distance(p["wave"]) + (p["gain"][0] - 2) ** 2 + abs(p["phase"] + 1j) ** 2, start).x
    assert x["gain"].dtype == float
    assert_allclose([x["gain"][0], x["wave"][0, 0], x["phase"]], [2, 1 + 2j, -1j], atol=1e-6)


def test_the_conjugate_gradient_fails_the_check():
    assert optkit.check_gradient(distance, slopes, np.full((2, 2), 1j))
    assert not optkit.check_gradient(distance, lambda z: slopes(z).conj(), np.full((2, 2), 1j))


class WithWeights(optkit.Function):
    l1_weights, penalty, proximal_step = np.zeros((2, 2)), lambda *_: 0.0, lambda _, z, step: z


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"bounds": [(0, 1)] * 4}, "take no bounds"),
        ({"jac": "cs"}, "needs real variables"),
        ({"fun": WithWeights(distance, slopes)}, 'method="panoc"'),
        ({"fun": optkit.LinearObjective(np.eye(3), [0, 1, 1]), "x0": np.zeros(4, complex)}, "real numbers"),
    ],
)
def test_what_needs_real_variables_is_refused(change, text):
    with pytest.raises((TypeError, ValueError), match=text):
        minimize(**{"fun": distance, "x0": np.zeros((2, 2), complex)} | change)
