"""The kernels against the plain array code."""

import numpy as np
import pytest
import scipy.sparse

from optkit import losses
from optkit._linear.rows.array import ArrayRows
from optkit._linear.rows.compiled import CompiledRows


class LogCosh:
    def value(self, z, y):
        return np.logaddexp(z - y, y - z)

    def derivative(self, z, y):
        return np.tanh(z - y)

    def curvature(self, z, y):
        return 1 - np.tanh(z - y) ** 2


def scrambled_csr(X):
    """Unsorted 64-bit indices, with every entry split in two."""
    A = scipy.sparse.csr_array(np.column_stack([X, X])[:, ::-1] / 2)
    A = scipy.sparse.csr_array((A.data, (-1 - A.indices) % X.shape[1], A.indptr), shape=X.shape)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


FORMS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "csr": scipy.sparse.csr_array,
    "scrambled csr": scrambled_csr,
}
LOSSES = [
    losses.Squared(),
    losses.Logistic(),
    losses.SquaredHinge(),
    losses.Hinge(),
    losses.Hinge(0.5),
    LogCosh(),
]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("subset", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_kernels_agree_with_array_code(form, subset):
    rng = np.random.default_rng(0)
    n, d = 20_003, 23
    X = FORMS[form](rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.1))
    y, weights = rng.choice(np.int8([-1, 1]), n), rng.random(n) if subset else None
    compiled, plain = CompiledRows(X, y, weights), ArrayRows(X, y, weights)
    if subset:
        first, second = rng.integers(n, size=15_001), rng.integers(15_001, size=14_002)
        compiled, plain = compiled.take(first).take(second), plain.take(first).take(second)
    x, p = rng.standard_normal((2, d + 1))
    for loss in LOSSES:
        close(np.hstack(compiled.sums(loss, x)), np.hstack(plain.sums(loss, x)))
        close(compiled.hessian_product(loss, x, p), plain.hessian_product(loss, x, p))
        close(compiled.gram(loss, x, p), plain.gram(loss, x, p))
        close(compiled.moments(loss, x)[0], plain.moments(loss, x)[0])
        if form != "scrambled csr":  # The kernel squares duplicates one by one, which a preconditioner may.
            close(compiled.moments(loss, x)[1], plain.moments(loss, x)[1])
        ours, theirs = compiled.margins(loss, x, p, None), plain.margins(loss, x, p, None)
        close(ours.trial(0.7), theirs.trial(0.7))
        close(np.hstack(ours.at(1.0)[1:]), np.hstack(plain.sums(loss, x + p)))


def test_the_vectorised_logistic_is_accurate_over_its_whole_range():
    loss, y = losses.Logistic(), np.ones(1, dtype=np.int8)
    rows = CompiledRows(np.ones((1, 1)), y, None)
    for z in np.concatenate([np.linspace(-700, 700, 701), np.linspace(-3, 3, 601), [1e-300, -1e300, 1e300]]):
        value, gradient = rows.sums(loss, np.array([z, 0.0]))
        assert value == pytest.approx(np.logaddexp(0, -z), rel=1e-15, abs=0)
        assert gradient[0] == pytest.approx(loss.derivative(np.array([z]), y)[0], rel=1e-15, abs=0)
