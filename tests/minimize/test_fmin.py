"""SciPy's older calls."""

import inspect

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from tests.smooth_problems import START, Recorder, rosen, rosen_der

each_unbounded = pytest.mark.parametrize("name", ["fmin_bfgs", "fmin_cg"])


@pytest.mark.parametrize("name", ["fmin_l_bfgs_b", "fmin_bfgs", "fmin_cg"])
def test_the_parameters_and_their_defaults_are_scipys(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (optkit, scipy.optimize))
    assert [each for each in ours if each in theirs] == list(theirs)
    assert all(ours[each].default == theirs[each].default for each in theirs.keys() - {"iprint", "disp"})


@each_unbounded
@pytest.mark.parametrize("full_output", [False, True])
@pytest.mark.parametrize("retall", [False, True])
def test_the_return_values_have_scipys_form(name, full_output, retall):
    ours, theirs = (
        getattr(m, name)(rosen, [START], rosen_der, full_output=full_output, retall=retall, disp=False)
        for m in (optkit, scipy.optimize)
    )
    assert type(ours) is type(theirs)
    if retall:
        assert_array_equal([ours[-1][0], ours[-1][-1]], [START, ours[0]])
        ours, theirs = ours[:-1], theirs[:-1]
    assert [np.shape(each) for each in ours] == [np.shape(each) for each in theirs]
    assert_allclose(ours[0], 1, atol=1e-4)


@each_unbounded
def test_counts_and_flags_are_true(name):
    fun, jac = Recorder(rosen), Recorder(rosen_der)
    *_, calls, gradients, flag = getattr(optkit, name)(fun, START, jac, full_output=True, disp=False)
    assert (calls, gradients, flag) == (len(fun.points), len(jac.points), 0)
    assert getattr(optkit, name)(rosen, START, maxiter=2, full_output=True, disp=False)[-1] == 1
    assert getattr(optkit, name)(lambda x: np.nan, START, full_output=True, disp=False)[-1] == 3


@each_unbounded
def test_a_summary_is_printed_and_a_failure_warns(name, capsys):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxiter"):
        getattr(optkit, name)(rosen, START, maxiter=2)
    out, err = capsys.readouterr()
    assert "Iterations: 2" in out
    assert not err


@pytest.mark.parametrize(
    "call",
    [
        {"func": lambda x, shift: (rosen(x - shift), rosen_der(x - shift))},
        {"func": lambda x, shift: rosen(x - shift), "fprime": lambda x, shift: rosen_der(x - shift)},
        {"func": lambda x, shift: rosen(x - shift), "approx_grad": True},
        {"func": lambda x, shift: rosen(x - shift), "approx_grad": True, "epsilon": 1e-7, "m": 5},
    ],
)
def test_lbfgsb_takes_each_source_of_gradients(call):
    call = call | {"x0": np.float32(START), "args": (1.0,), "bounds": [(None, 1.5), (None, None)]}
    x, value, details = optkit.fmin_l_bfgs_b(**call)
    assert details.keys() == scipy.optimize.fmin_l_bfgs_b(**call)[2].keys()
    assert (details["warnflag"], x.dtype, value) == (0, np.float64, rosen(x - 1))
    assert_allclose(x, [1.5, 1.25], atol=1e-4)


def test_lbfgsb_keeps_to_scipys_three_flags():
    def flag(fun, **settings):
        return optkit.fmin_l_bfgs_b(fun, START, rosen_der, **settings)[2]["warnflag"]

    assert (flag(rosen, maxfun=5), flag(lambda x: np.nan), flag(lambda x: -rosen(x))) == (1, 2, 2)


def test_factr_and_pgtol_end_lbfgsb():
    loose, tight = (optkit.fmin_l_bfgs_b(rosen, START, rosen_der, factr=f, pgtol=1e-9)[2] for f in (1e12, 0))
    assert "ftol" in loose["task"]
    assert np.abs(tight["grad"]).max() <= 1e-9


def interrupted(x):
    if x[0] > 0:
        raise KeyboardInterrupt
    return rosen(x)


@pytest.mark.parametrize(
    "call",
    [
        lambda: optkit.fmin_bfgs(interrupted, START),
        lambda: optkit.fmin_cg(interrupted, START),
        lambda: optkit.fmin_l_bfgs_b(interrupted, START, approx_grad=True),
        lambda: scipy.optimize.minimize(interrupted, START, method=optkit.methods.get("CG")),
        lambda: scipy.optimize.basinhopping(
            interrupted, START, niter=2, minimizer_kwargs={"method": optkit.methods.get("BFGS")}
        ),
    ],
)
def test_ctrl_c_reaches_a_caller_that_has_no_status_for_it(call):
    with pytest.raises(KeyboardInterrupt):
        call()


def test_ctrl_c_in_a_direct_call_returns_the_best_point():
    result = optkit.minimize(interrupted, START)
    assert (result.status, result.reason, result.fun) == (98, "interrupted", rosen(result.x))


def test_an_array_of_args_is_unpacked_as_in_scipy():
    x = optkit.fmin_l_bfgs_b(
        lambda x, a, b: (x[0] - a) ** 2 + b, [0.0], args=np.array([1, 2]), approx_grad=True
    )[0]
    np.testing.assert_allclose(x, 1, atol=1e-5)
