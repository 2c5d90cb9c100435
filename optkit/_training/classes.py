"""From classes to the problems that fit them, and from their scores back to classes.

A class is known by its position among the sorted labels. A multiclass loss makes one problem, with a column
of scores for each class. Any other loss sets each class against the rest, in a problem with one column; two
classes then make a single problem, in which the second is positive.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, log_softmax

from optkit._linear.objective import LOSSES
from optkit.losses import Loss


def is_multiclass(loss: str | Loss) -> bool:
    return getattr(LOSSES.get(loss) if isinstance(loss, str) else loss, "multiclass", False)


def class_targets(y: NDArray[Any], labels: NDArray[Any], loss: str | Loss) -> Iterable[NDArray[Any]]:
    """The targets of each problem. Each of the sorted `labels` must occur in y, and others have no weight."""
    if is_multiclass(loss):
        return [np.minimum(np.searchsorted(labels, y), len(labels) - 1)]
    return one_against_rest(y, labels)


def positive_classes(n_classes: int) -> range:
    """The class that each problem sets against the rest."""
    return range(1, 2) if n_classes == 2 else range(n_classes)


def one_against_rest(y: NDArray[Any], labels: NDArray[Any]) -> Iterator[NDArray[np.int8]]:
    """The targets, −1 and +1, of each problem."""
    for positive in positive_classes(len(labels)):
        yield np.where(y == labels[positive], np.int8(1), np.int8(-1))


def predicted_classes(scores: NDArray[Any]) -> NDArray[np.intp]:
    classes: NDArray[np.intp] = _for_each_class(scores).argmax(axis=1)
    return classes


def class_log_probabilities(scores: NDArray[Any], loss: str | Loss = "logistic") -> NDArray[Any]:
    """The log-probabilities of the classes, from softmax or from normalized logistic probabilities."""
    if is_multiclass(loss):
        return np.asarray(log_softmax(scores, axis=1))
    return np.asarray(log_softmax(log_expit(_for_each_class(scores)), axis=1))


def _for_each_class(scores: NDArray[Any]) -> NDArray[Any]:
    return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
