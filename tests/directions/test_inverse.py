"""The models of the inverse Hessian."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from optkit.directions._secants import Secants
from tests.smooth_problems import rosen, rosen_der


def updated(first, pairs):
    for s, y in pairs:
        turn = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        first = turn @ first @ turn.T + np.outer(s, s) / (s @ y)
    return first


def run(method, **options):
    options = {"maxiter": 8, "maxcor": 3, "return_all": True, **options}
    return optkit.minimize(rosen, np.zeros(5), method=method, jac=rosen_der, options=options)


@pytest.mark.parametrize("memory", [3, None])
def test_secants_are_the_updates_of_their_latest_diagonal(memory):
    points = np.random.default_rng(0).standard_normal((9, 5))
    pairs = list(
        zip(np.diff(points, axis=0), np.diff(points * [1, 2, 3, 4, 50] + points**3, axis=0), strict=True)
    )
    model = Secants.empty(np.ones(5))
    for s, y in pairs:
        model = model.added(s, y, memory=memory)
    inverse = updated(np.diag(model.gamma * model.diagonal), pairs[-(memory or 8) :])
    assert_allclose(model.matrix(), inverse)
    assert_allclose(model.compressed().matrix(), inverse)
    assert_allclose(model.descent(points[0]), -inverse @ points[0])
    assert model.diagonal.argmin() == 4


@pytest.mark.parametrize(
    ("method", "options"),
    [("L-BFGS-B", {}), ("L-BFGS", {}), ("L-BFGS", {"preconditioner": lambda v: v / [1, 2, 3, 4, 5]})],
)
def test_hess_inv_has_the_last_pairs_and_meets_the_secant_equation(method, options):
    result = run(method, **options)
    inverse, points = result.hess_inv, np.array(result.allvecs[-4:])
    assert_array_equal(inverse.sk, np.diff(points, axis=0))
    assert_array_equal(inverse.yk, np.diff([rosen_der(x) for x in points], axis=0))
    assert_allclose(inverse @ inverse.yk[-1], inverse.sk[-1], atol=1e-12)


def test_hess_inv_is_the_identity_before_any_step():
    inverse = run("L-BFGS-B", maxiter=0).hess_inv
    assert inverse.sk.shape == inverse.yk.shape == (0, 5)
    assert_array_equal(inverse.todense(), np.eye(5))


@pytest.mark.parametrize("method", ["L-BFGS-B", "L-BFGS"])
def test_hess_inv_pickles_as_its_pairs_under_a_public_name(method):
    inverse = run(method).hess_inv
    vars(inverse).setdefault("_xp", np)  # SciPy 1.18 keeps a module there.
    stored = pickle.dumps(inverse)
    assert b"optkit.directions._" not in stored
    assert b"scipy" not in stored
    assert_array_equal(pickle.loads(stored).todense(), inverse.todense())
