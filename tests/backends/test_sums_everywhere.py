"""A user's finite sum takes the same epochs on every backend."""

import numpy as np
import pytest

from optkit import FiniteSum, minimize
from optkit._support.arrays import beside, namespace
from tests.backends.problems import PseudoHuber, assert_close, data


def run(X, y, start, method):
    xp, loss = namespace(X), PseudoHuber()

    def terms(x, rows):
        batch, targets = (xp.take(array, beside(rows, X), axis=0) for array in (X, y))
        z = batch @ x
        return xp.mean(loss.value(z, targets)), loss.derivative(z, targets) @ batch / len(rows)

    options = {"maxiter": 2, "inner_steps": 24}
    return minimize(FiniteSum(terms, y.shape[0], jac=True), start, method=method, options=options)


@pytest.mark.parametrize("method", ["qnvr", "cgvr"])
def test_epochs_take_the_same_steps(device, method):
    arrays = *data(n=400, d=80), np.zeros(80)
    result, expected = run(*map(device.put, arrays), method), run(*arrays, method)
    assert device.holds(result.x)
    assert result.nfev == expected.nfev > 48
    assert_close(result.x, expected.x, 1e-6)
