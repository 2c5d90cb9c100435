import numpy as np
import pytest
from sklearn.metrics import accuracy_score, roc_auc_score, root_mean_squared_error

from optkit._training.metrics import auc, class_metrics, rmse


def test_metrics_match_scikit_learn_even_with_ties():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=200)
    scores = (np.eye(3)[y] + rng.normal(size=(200, 3))).round()
    assert class_metrics(scores.argmax(axis=1), scores.T, y, 3) == pytest.approx(
        {"accuracy": accuracy_score(y, scores.argmax(axis=1)), "auc": roc_auc_score(np.eye(3)[y], scores)}
    )
    assert rmse(scores[:, 0], y) == pytest.approx(root_mean_squared_error(y, scores[:, 0]))


def test_one_class_has_no_auc():
    assert auc(np.arange(3.0), np.ones(3, bool)) is None
