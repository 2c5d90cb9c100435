"""A call written for SciPy works unchanged, or is refused with a reason."""

import inspect
import time

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from optkit import minimize
from tests.smooth_problems import START, Recorder, each_method, rosen, rosen_der


@pytest.mark.parametrize("name", ["minimize", "line_search"])
def test_the_parameters_are_scipys(name):
    ours, theirs = (list(inspect.signature(getattr(m, name)).parameters) for m in (optkit, scipy.optimize))
    assert ours[: len(theirs)] == theirs


@each_method
def test_the_result_has_scipys_fields_and_true_counts(method):
    fun, jac = Recorder(rosen), Recorder(rosen_der)
    result = minimize(fun, START, method=method, jac=jac)
    assert result.keys() >= scipy.optimize.minimize(rosen, START, method=method).keys()
    assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))
    assert_array_equal(result.jac, rosen_der(result.x))
    assert len(result.history) == result.nit + 1
    assert result.history.fun[-1] == result.fun
    assert result.message in repr(result)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
@pytest.mark.parametrize("args", [3.0, (3.0,)])
def test_args_reach_the_function_under_every_scheme(jac, args):
    result = minimize(lambda x, shift: rosen(x - shift), START, args, jac=jac)
    assert result.success
    assert_allclose(result.x, 4, atol=1e-3)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
def test_hess_inv_approximates_the_inverse_hessian(method):
    inverse = minimize(rosen, START, method=method, jac=rosen_der).hess_inv
    dense = inverse if method == "BFGS" else inverse.todense()
    assert_allclose(dense, np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2))), rtol=0.1)
    assert_allclose(inverse @ np.ones(2), dense.sum(axis=1))


def test_an_exact_hess_inv0_solves_a_quadratic_in_one_step():
    weights = np.array([1.0, 50.0, 900.0])
    options = {"hess_inv0": np.diag(1 / weights), "gtol": 1e-9}
    assert (
        minimize(lambda x: (weights @ x**2 / 2, weights * x), np.ones(3), jac=True, options=options).nit == 1
    )


@each_method
@pytest.mark.parametrize(
    ("options", "word"),
    [({"gtol": 1e-2, "norm": 2}, "gtol"), ({"ftol": 1e-4}, "ftol"), ({"xrtol": 1e-2}, "xrtol")],
)
def test_a_loose_tolerance_ends_the_run_early(method, options, word):
    loose, full = (minimize(rosen, START, (), method, rosen_der, options=o) for o in (options, None))
    assert loose.success
    assert word in loose.message
    assert loose.nit < full.nit


def test_tol_sets_gtol_unless_that_is_given():
    assert minimize(rosen, START, tol=1e3).nit == 0
    assert minimize(rosen, START, tol=1e3, options={"gtol": 1e-3, "maxiter": None}).nit > 0


@each_method
def test_a_callback_sees_the_gradient_and_may_stop_the_run(method):
    def callback(intermediate_result):
        assert_array_equal(intermediate_result.jac, rosen_der(intermediate_result.x))
        if intermediate_result.nit == 3:
            raise StopIteration

    result = minimize(rosen, START, method=method, jac=rosen_der, callback=callback)
    assert (result.status, result.success, result.nit) == (99, False, 3)


def test_any_other_callback_gets_x_as_return_all_does():
    points = []
    result = minimize(rosen, START, jac=rosen_der, callback=points.append, options={"return_all": True})
    assert_array_equal(result.allvecs, [START, *points])


def test_a_callback_runs_under_the_callers_floating_point_settings():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        minimize(rosen, START, callback=lambda x: x / 0)


def test_disp_shows_progress_and_a_summary(capsys):
    minimize(rosen, START, jac=rosen_der)
    assert capsys.readouterr() == ("", "")
    result = minimize(rosen, START, jac=rosen_der, options={"disp": True})
    out, err = capsys.readouterr()
    assert result.message in out
    assert f"{result.nit} iterations" in err


def test_maxtime_ends_a_run_inside_a_gradient():
    result = minimize(lambda x: time.sleep(0.01) or rosen(x), np.zeros(100), options={"maxtime": 0.03})
    assert "maxtime" in result.message
    assert result.nfev <= 5


def test_an_optimizer_is_a_method_for_scipy():
    method, points = optkit.methods.get("L-BFGS-B"), []
    result = scipy.optimize.minimize(
        lambda x: (rosen(x), rosen_der(x)),
        START,
        method=method,
        jac=True,
        bounds=[(None, 0.5), (None, None)],
        tol=1e-8,
        callback=points.append,
        options={"maxcor": 5},
    )
    assert_allclose(result.x, [0.5, 0.25])
    assert len(points) == result.nit


def test_an_optimizer_serves_basinhopping():
    settings = {"method": optkit.methods.get("BFGS")}
    result = scipy.optimize.basinhopping(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, [1.0], 15, stepsize=2, minimizer_kwargs=settings, rng=0
    )
    assert result.x[0] < -1


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"method": "Nelder-Meed"}, "Did you mean 'Nelder-Mead'"),
        ({"method": 3}, "method must be"),
        ({"method": "CG", "bounds": [(0, 1)] * 2}, "L-BFGS-B"),
        ({"method": "LBFGS"}, "Did you mean 'L-BFGS'"),
        ({"options": {"max_iter": 3}}, "Did you mean 'maxiter'"),
        ({"options": {"dips": True}}, "Did you mean 'disp'"),
        ({"options": {"step_size": 0.1}}, "no option 'step_size'"),
        ({"options": {"beta": "fr"}}, "conjugate gradients"),
        ({"options": {"maxiter": -1}}, "maxiter"),
        ({"options": {"c1": 0.95}}, "c1 < c2"),
        ({"options": {"eps": [1e-8] * 3}}, "3 difference steps"),
        ({"options": {"workers": 0}}, "workers"),
        ({"options": {"hess_inv0": -np.eye(2)}}, "positive definite"),
        ({"options": {"hess_inv0": np.eye(3)}}, "2 variables"),
        ({"jac": "2point"}, "Did you mean '2-point'"),
        ({"jac": np.ones(2)}, "jac must be"),
        ({"jac": True}, r"\(value, gradient\)"),
        ({"jac": lambda x: None}, "None"),
        ({"callback": 3}, "callable"),
        ({"x0": []}, "empty"),
        ({"x0": None}, "x0 is required"),
        ({"fun": lambda x: x}, r"scalar.*\(2,\)"),
        ({"fun": lambda x: (1.0, x)}, "jac=True"),
        ({"fun": lambda x: None}, "real number"),
        ({"fun": lambda x: 1j}, "complex"),
        ({"fun": lambda x: np.abs(x).sum(), "jac": "cs"}, "complex"),
        ({"fun": optkit.Function(rosen), "jac": rosen_der}, "its own gradient"),
        ({"method": "svrg"}, "HasTerms"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_reason(arguments, text):
    with pytest.raises((ValueError, TypeError), match=text):
        minimize(**{"fun": rosen, "x0": START, **arguments})


def test_an_unused_hessian_warns():
    with pytest.warns(RuntimeWarning, match="scipy.optimize.minimize"):
        assert minimize(rosen, START, hess=scipy.optimize.rosen_hess).success


@pytest.mark.parametrize(("maxiter", "nit"), [(10 / 3, 4), (np.float64(3), 3)])
def test_a_limit_need_not_be_whole(maxiter, nit):
    assert minimize(rosen, START, options={"maxiter": maxiter}).nit == nit
    assert minimize(rosen, START, options={"maxfun": maxiter}).nfev == 3
