"""From classes to the problems that fit them, and from their scores back to classes.

A class is known by its position among the sorted labels. A multiclass loss makes one problem, with a column
of scores for each class. Any other loss sets each class against the rest, in a problem with one column; two
classes then make a single problem, in which the second is positive.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, log_softmax

from optkit._linear.objective import LOSSES
from optkit.losses import Loss


def is_multiclass(loss: str | Loss) -> bool:
    return getattr(LOSSES.get(loss) if isinstance(loss, str) else loss, "multiclass", False)


def class_targets(y: NDArray[Any], labels: NDArray[Any], loss: str | Loss) -> Iterable[NDArray[Any]]:
    """The targets of each problem, which are −1 and +1 unless the loss is multiclass.

    Each of the sorted `labels` must occur in y, and others have no weight.
    """
    if is_multiclass(loss):
        return [np.minimum(np.searchsorted(labels, y), len(labels) - 1)]
    return (np.where(y == labels[at], np.int8(1), np.int8(-1)) for at in positive_classes(len(labels)))


def positive_classes(n_classes: int) -> range:
    """The class that each problem sets against the rest."""
    return range(1, 2) if n_classes == 2 else range(n_classes)


def predicted_classes(scores: NDArray[Any]) -> NDArray[np.intp]:
    return np.asarray(_for_each_class(scores).argmax(axis=1))


def class_log_probabilities(scores: NDArray[Any], loss: str | Loss) -> NDArray[Any]:
    """From softmax, or from normalized logistic probabilities. A lone score is always a log-odds."""
    joint = is_multiclass(loss) and scores.shape[1] > 1
    return np.asarray(log_softmax(scores if joint else log_expit(_for_each_class(scores)), axis=1))


def _for_each_class(scores: NDArray[Any]) -> NDArray[Any]:
    return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
