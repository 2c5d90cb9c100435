"""How good predictions are."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import norm

from optkit._training.classes import positive_classes
from optkit.losses import Poisson


def class_metrics(
    predicted: NDArray[Any], scores: Iterable[NDArray[Any]], truth: NDArray[Any], n_classes: int
) -> dict[str, float | None]:
    """Accuracy, and the mean of each problem's AUC. `scores` has all rows' scores for one problem at a time.

    Classes are numbered from 0. A row whose true class is −1 counts as wrong, and is left out of the AUC.
    """
    known, problems = truth >= 0, zip(scores, positive_classes(n_classes), strict=True)
    areas = [auc(column[known], truth[known] == positive) for column, positive in problems]
    defined = [area for area in areas if area is not None]
    mean_area = float(np.mean(defined)) if defined else None
    return {"accuracy": float(np.mean(predicted == truth)), "auc": mean_area}


def rmse(predicted: NDArray[Any], y: NDArray[Any]) -> float:
    return float(norm(predicted - y, check_finite=False)) / math.sqrt(len(y))


def poisson_deviance(scores: NDArray[Any], y: NDArray[Any]) -> float | None:
    """The mean deviance of counts whose means are exp(scores). None if a count is negative."""
    return 2 * float(np.mean(Poisson().value(scores, y))) if y.min() >= 0 else None


def auc(scores: NDArray[Any], positive: NDArray[np.bool_]) -> float | None:
    """The chance that a positive row outscores a negative one, a tie counting half.

    None if either kind of row is absent.
    """
    positives, negatives = np.sort(scores[positive]), np.sort(scores[~positive])
    if not len(positives) or not len(negatives):
        return None
    beaten = np.searchsorted(negatives, positives, "left")
    beaten_or_tied = np.searchsorted(negatives, positives, "right")
    return float(beaten.mean() + beaten_or_tied.mean()) / (2 * len(negatives))
