"""What only SciPy can solve is handed to SciPy."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, OptimizeResult

import optkit
from optkit import minimize
from tests.smooth_problems import START, rosen, rosen_der

ON_A_LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}


@pytest.mark.parametrize(
    "call",
    [
        {"method": "nelder-mead", "options": {"xatol": 1e-2}},
        {"method": "Powell", "bounds": [(-2, 0.5), (-2, 2)], "tol": 1e-3},
        {"method": "trust-exact", "jac": rosen_der, "hess": scipy.optimize.rosen_hess},
        {"constraints": ON_A_LINE},
        {"constraints": [ON_A_LINE], "jac": "3-point"},
        {"constraints": LinearConstraint([1, 1], ub=1), "method": "SLSQP"},
    ],
)
def test_the_answer_is_scipys_and_says_so(call):
    ours, theirs = (library.minimize(rosen, START, **call) for library in (optkit, scipy.optimize))
    assert (ours.library, ours.nfev) == ("scipy", theirs.nfev)
    assert_array_equal(ours.x, theirs.x)


def test_no_constraints_are_none_to_hand_over():
    assert {minimize(rosen, START, constraints=none).library for none in (None, (), [], {})} == {"optkit"}


def test_scipy_warns_of_constraints_that_its_method_ignores():
    with pytest.warns(RuntimeWarning, match="cannot handle constraints"):
        assert minimize(rosen, START, method="BFGS", constraints=ON_A_LINE).library == "scipy"


def test_a_custom_method_gets_any_option():
    def method(fun, x0, seed, **_):
        return OptimizeResult(x=x0 + seed)

    assert_allclose(minimize(rosen, [0, 0], method=method, options={"seed": 3}).x, 3)


def test_minimize_can_take_scipys_place(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "minimize", minimize)
    assert scipy.optimize.minimize(rosen, START, method="Nelder-Mead").success


@pytest.mark.parametrize("cause", [{"method": "Nelder-Mead"}, {"method": "SLSQP", "constraints": ON_A_LINE}])
@pytest.mark.parametrize(
    ("call", "text"),
    [
        ({"fun": optkit.Function(rosen)}, "takes no Function"),
        ({"x0": {"a": np.ones(2)}}, "one vector"),
        ({"x0": [np.ones(2), np.ones(3)]}, "one vector"),
        ({"x0": None}, "one vector"),
        ({"jac": "autodiff"}, "jac='autodiff'"),
        ({"jac": optkit.CentralDifferences()}, "jac="),
        ({"backend": "cupy"}, "NumPy alone"),
        ({"options": {"checkpoint": "run.npz"}}, "no option 'checkpoint'"),
        ({"options": {"maxtime": 1}}, "no option 'maxtime'"),
    ],
)
def test_what_only_optkit_understands_is_refused(cause, call, text):
    with pytest.raises(ValueError, match=f"handed to scipy.optimize.minimize, which .*{text}"):
        minimize(**{"fun": rosen, "x0": START, **cause, **call})
