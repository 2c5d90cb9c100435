"""A user's finite sum on every backend: the same steps, and few waits for a device."""

import numpy as np
import pytest

from optkit import FiniteSum, minimize
from optkit._objectives.space import Space
from optkit._objectives.view import View
from optkit._support.arrays import beside, namespace
from optkit.preconditioners._fisher import information
from tests.backends.problems import PseudoHuber, assert_close, data


def terms_of(X, y, form="pair", wall=np.inf):
    """The value is infinite where x is longer than `wall`."""
    xp, loss = namespace(X), PseudoHuber()

    def terms(x, rows):
        batch, targets = (xp.take(array, beside(rows, X), axis=0) for array in (X, y))
        z = batch @ x
        value = xp.where(x @ x > wall**2, np.inf, xp.mean(loss.value(z, targets)))
        return value, loss.derivative(z, targets) @ batch / len(rows)

    class Own:
        def __init__(self, rows):
            self.rows, self.n_terms = rows, len(rows)

        def subset(self, rows):
            return Own(self.rows[rows])

        def value_and_gradient(self, x):
            return terms(x, self.rows)

    if form == "apart":
        return FiniteSum(lambda *given: terms(*given)[0], y.shape[0], lambda *given: terms(*given)[1])
    return Own(np.arange(y.shape[0])) if form == "class" else FiniteSum(terms, y.shape[0], jac=True)


def run(X, y, start, method="qnvr", form="pair", wall=np.inf, **options):
    return minimize(terms_of(X, y, form, wall), start, method=method, options=options)


@pytest.mark.parametrize("method", ["qnvr", "cgvr"])
def test_short_epochs_take_the_same_steps(device, method):
    arrays, options = (*data(n=400, d=80), np.zeros(80)), {"maxiter": 2, "inner_steps": 9}
    result, expected = run(*map(device.put, arrays), method, **options), run(*arrays, method, **options)
    assert device.holds(result.x)
    assert result.nfev == expected.nfev > 32
    assert_close(result.x, expected.x, 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_long_epochs_make_as_much_progress_on_a_device(ledger, dtype):
    import cupy

    arrays = [array.astype(dtype) for array in (*data(n=400, d=8), np.zeros(8))]
    result, expected = (run(*map(put, arrays), maxiter=2, inner_steps=24) for put in (cupy.asarray, np.array))
    best = run(*arrays).fun
    assert result.x.dtype == dtype
    assert result.fun - best < 2 * (expected.fun - best) < 0.6 * (result.history.fun[0] - best)


@pytest.mark.parametrize(("form", "steps"), [("pair", 96), ("apart", 32), ("class", 32)])
def test_an_epoch_waits_for_the_device_a_few_times_however_long_it_is(ledger, form, steps):
    import cupy

    result = run(
        *map(cupy.asarray, (*data(n=400, d=8), np.zeros(8))), form=form, maxiter=1, inner_steps=steps
    )
    assert result.nfev > 3 * steps
    assert ledger.waits < 80  # For two epochs, the opening of the run, and a line search.


def test_the_blocks_of_a_model_of_the_hessian_share_one_wait(ledger):
    import cupy

    start = cupy.zeros(40)
    problem = View.of(terms_of(*map(cupy.asarray, data(n=400, d=40))), Space.of(start))
    points = [problem.evaluate(x) for x in (start, start + 0.1)]
    ledger.reset()
    information(problem, *points, 1.0, np.random.default_rng(0))
    assert problem.meter.values > 100
    assert ledger.waits < 10


def test_a_device_undoes_the_steps_that_leave_the_domain(ledger):
    import cupy

    arrays = *data(n=400, d=8), np.zeros(8)
    options = {"wall": 0.01, "maxiter": 1, "inner_steps": 12}
    result, expected = run(*map(cupy.asarray, arrays), **options), run(*arrays, **options)
    assert result.history.fun[0] - result.fun > 0.5 * (expected.history.fun[0] - expected.fun) > 0


def test_a_subclass_that_overrides_the_evaluation_is_not_bypassed_on_a_device(ledger):
    import cupy

    class Counted(FiniteSum):
        def value_and_gradient(self, x):
            calls.append(self.n_terms)
            return super().value_and_gradient(x)

    calls, terms = [], Counted(lambda x, rows: ((x - 1) @ (x - 1), 2 * (x - 1)), 100, jac=True)
    assert minimize(terms, cupy.zeros(2), options={"maxiter": 1, "inner_steps": 5}).nfev == len(calls) > 8
