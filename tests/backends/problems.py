"""Problems that the tests of every backend share."""

import numpy as np
import scipy.sparse

import optkit
from optkit._support.arrays import namespace, to_host
from tests.linear_problems import classification

LOSSES = ["squared", "logistic", "squared_hinge", "hinge"]
FORMS = ["dense", "csr"]


class PseudoHuber:
    """A user's own loss, with no curvature method."""

    def value(self, z, y):
        return namespace(z).sqrt(1 + (z - y) ** 2)

    def derivative(self, z, y):
        return (z - y) / self.value(z, y)


def data(form="dense", n=300, d=5, dtype=np.float64):
    """Half the entries are zero, and so are some whole rows."""
    X, y = classification(n, d)
    X = (X * (np.random.default_rng(1).random(X.shape) < 0.5)).astype(dtype)
    return scipy.sparse.csr_array(X) if form == "csr" else X, y


def short_run(method):
    """Options for a few steps of `method`, with more than one epoch if it has epochs."""
    try:
        optkit.methods.get(method).replace(inner_steps=4)
    except ValueError:
        return {"maxiter": 4}
    return {"maxiter": 2, "inner_steps": 12 if method == "slbfgs" else 4}


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(to_host(actual), expected, rtol=tolerance, atol=tolerance)
