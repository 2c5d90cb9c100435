"""scikit-learn's checks of an estimator, as the parameters of a test."""

import pytest
from sklearn.utils.estimator_checks import estimator_checks_generator

# This slow check repeats the one for sparse arrays. The drawn problems give every estimator sparse matrices.
REPEATED = "check_estimator_sparse_matrix"


def with_each_check(estimators):
    cases = [
        pytest.param(estimator, check, id=f"{type(estimator).__name__}-{name}")
        for given in estimators
        for estimator, check in estimator_checks_generator(given)
        if (name := getattr(check, "func", check).__name__) != REPEATED
    ]
    return pytest.mark.parametrize(("estimator", "check"), cases)
