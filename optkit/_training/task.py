"""What a file's targets ask for: classes or regression, and with which loss."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit._support.limits import CLASSES
from optkit._support.warning import warn
from optkit._training.classes import class_targets, is_multiclass, positive_classes
from optkit.io._errors import quote

# Up to this many distinct whole numbers are taken for classes: more would take counts and ages for them too.
MOST_CLASSES = 20

REGRESSION_LOSSES = ("squared", "poisson")


class Task(NamedTuple):
    loss: str
    labels: NDArray[Any] | None  #: The sorted labels, or None for regression.

    @property
    def n_problems(self) -> int:
        labels = () if self.labels is None or is_multiclass(self.loss) else self.labels
        return len(positive_classes(len(labels))) or 1

    def targets(self, y: NDArray[Any]) -> Iterable[NDArray[Any]]:
        """The target of each problem."""
        return [y] if self.labels is None else class_targets(y, self.labels, self.loss)


def choose_task(y: NDArray[Any], loss: str | None, name: str = "the target") -> Task:
    """The default `loss` is logistic, or for a measured quantity squared, with a warning."""
    text = y.dtype.kind in "UO"
    if loss == "poisson" and (text or y.min() < 0):
        found = f"text such as {quote(str(y[0]))}" if text else f"the value {y.min():g}"
        raise ValueError(f"{name} has {found}, but the Poisson loss needs counts, which are zero or more")
    if loss and loss in REGRESSION_LOSSES and not text:
        return Task(loss, None)
    labels = np.unique(y)
    whole = not text and bool(((labels == labels.round()) & (abs(labels) <= 2**53)).all())
    labels, count = labels.astype(np.int64) if whole else labels, len(labels)
    first = quote(str(labels[0])) if text else labels[0].item()
    if count == 1:
        raise ValueError(f"{name} is {first} in every row, but training needs two classes")

    many, mostly_unique = count > MOST_CLASSES, 2 * count > len(y)
    found = f"{name} has {count:,} distinct values in {len(y):,} rows"
    if loss is None and not text and count > 2 and (many or mostly_unique or not whole):
        warn(
            f"{found}, from {labels[0]:g} to {labels[-1]:g}, so this is regression with the squared loss. "
            "Give --loss squared to confirm that, or --loss logistic if they are classes."
        )
        return Task("squared", None)
    if count > CLASSES.value:
        others = "--target chooses another column" if text else "--loss squared is regression"
        raise ValueError(f"{found}, more than {CLASSES}. If they are not classes, {others}.")
    if many and text and mostly_unique:
        raise ValueError(
            f"{found}, such as {first}: they are neither numbers nor classes. "
            "Mend them, or choose another column with --target."
        )
    if many and not text and (mostly_unique or not whole):
        raise ValueError(f"{found}, so they are not classes. For regression, give --loss squared.")
    if many and not is_multiclass(loss or "logistic"):
        warn(f"{found}, and a model is trained for each of these classes.")
    return Task(loss or "logistic", labels)
