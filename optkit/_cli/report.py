"""Measuring a model on a file, and showing the figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._cli.messages import harmless
from optkit._support.warning import warn
from optkit._training.model import TrainedModel
from optkit._training.schema import Dataset

Metrics = Mapping[str, float | None]

NAME_WIDTH = 11
# More labels than this, or longer ones, do not fit on a line.
_LABELS_SHOWN, _LONGEST_SHOWN = 6, 40
_STYLES = {
    "accuracy": "accuracy {:.4f}",
    "auc": "AUC {:.4f}",
    "rmse": "RMSE {:.6g}",
    "deviance": "deviance {:.6g}",
}


def measure(path: str, model: TrainedModel, data: Dataset) -> Metrics:
    """The metrics, with a warning if they are lowered by labels that training never saw."""
    X, y, labels = data.X if data.labelled is None else data.X[data.labelled], data.y, model.labels
    if labels is None:
        return model._measure(X, y)
    positions = {label: at for at, label in enumerate(labels.tolist())}
    truth = np.array([positions.get(label, -1) for label in y.tolist()])
    if len(unseen := y[truth < 0]):
        warn(
            f"{path}: {len(unseen):,} of {len(y):,} rows count as wrong, since their labels "
            f"({show_labels(np.unique(unseen))}) are not among the model's ({show_labels(labels)})"
        )
    return model._measure(X, truth)


def show_metrics(metrics: Metrics) -> str:
    return ", ".join(_STYLES[name].format(value) for name, value in metrics.items() if value is not None)


def show_labels(labels: NDArray[Any]) -> str:
    shown = [_show_label(label) for label in labels.tolist()]
    if len(shown) > _LABELS_SHOWN:
        shown[_LABELS_SHOWN - 2 : -1] = ["..."]
    return ", ".join(shown)


def _show_label(label: str | float) -> str:
    return shorten(label) if isinstance(label, str) else str(label).removesuffix(".0")


def shorten(text: str) -> str:
    """A name or a label in a form that fits on a line."""
    text = text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."
    return text if text.isprintable() else repr(text)


def show_lines(lines: Mapping[str, str]) -> str:
    indent = "\n" + " " * NAME_WIDTH
    shown = (name.ljust(NAME_WIDTH) + text.replace("\n", indent) for name, text in lines.items() if text)
    return harmless("\n".join(shown))
