"""A trained model with all that it needs to predict from another file."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from optkit._support.strings import strings
from optkit._training.classes import class_log_probabilities, predicted_classes
from optkit._training.columns import take_columns
from optkit._training.matching import read_in_memory, read_like
from optkit._training.metrics import class_metrics, poisson_deviance, rmse
from optkit._training.scaling import Scaling
from optkit._training.schema import Schema

# Scores are made for this many rows times classes at a time: more save calls and take more memory.
_SCORES_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class Parameters:
    """The numbers of a model. `weights` has a row for each problem, and applies to the scaled `columns`."""

    columns: NDArray[np.intp] | None
    """The columns of X that have weights, in rising order. None stands for all."""
    scaling: Scaling
    weights: NDArray[np.float64]
    intercepts: NDArray[np.float64]

    @cached_property
    def unscaled(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return self.scaling.unscale(self.weights, self.intercepts)

    def score_batches(self, X: Any) -> Iterator[NDArray[np.float64]]:
        """The scores of a few rows at a time."""
        X, step = take_columns(X, self.columns), max(_SCORES_AT_ONCE // len(self.weights), 1)
        weights, intercepts = self.unscaled
        for start in range(0, max(X.shape[0], 1), step):
            with np.errstate(over="ignore", invalid="ignore"):
                scores = (X if step >= X.shape[0] else X[start : start + step]) @ weights.T + intercepts
            if not np.isfinite(scores).all():
                row = start + np.argwhere(~np.isfinite(scores))[0, 0]
                raise ValueError(f"row {row + 1} (counted from 1) has a value that is too large, or is NaN")
            yield scores


class TrainedModel:
    """A linear model made by ``optkit train``. Get one from `load_model`.

    Each method accepts the path of a data file, a data frame, or an array of rows. A data frame's columns are
    matched by name. Rows must have the training file's columns, without the target. Give the values as they
    were in that file, since the model itself scales them, fills in missing ones, and encodes text and dates.

    Attributes
    ----------
    loss : str
        The name of the loss.
    l2, l1 : float
        The weights of the penalties.
    labels : ndarray or None
        The sorted labels of the classes, or None for regression.
    """

    l1 = 0.0  # For a pickle from a release that had none.

    def __init__(
        self,
        loss: str,
        l2: float,
        labels: NDArray[Any] | None,
        schema: Schema,
        parameters: Parameters,
        l1: float = 0.0,
    ) -> None:
        self.loss, self.l2, self.l1, self.labels = loss, l2, l1, labels
        self._schema, self._parameters = schema, parameters

    def __repr__(self) -> str:
        task = "regression" if self.labels is None else f"{len(self.labels)} classes"
        penalty = f"l2={self.l2:g}" + f", l1={self.l1:g}" * bool(self.l1)
        return f"<TrainedModel: {self._schema.n_features} features, {task}, {self.loss} loss, {penalty}>"

    @property
    def input_names(self) -> list[str] | None:
        """The columns of the training file other than the target, if it had a header."""
        return None if self._schema.feature_names is None else self._schema.input_names

    @property
    def feature_names(self) -> list[str] | None:
        """A name for each column of `weights`, such as "age" or "sex=f", if the file had a header."""
        return None if self._schema.feature_names is None else self._schema.encoded_names

    @property
    def weights(self) -> NDArray[np.float64]:
        """The weights of the unscaled features.

        With three or more classes there is a row for each class, and otherwise a single row.
        """
        columns, (used, _) = self._parameters.columns, self._parameters.unscaled
        weights = np.zeros((len(used), self._schema.n_features))
        weights[:, slice(None) if columns is None else columns] = used
        return weights

    @property
    def intercepts(self) -> NDArray[np.float64]:
        """The intercept for each row of `weights`."""
        return self._parameters.unscaled[1].copy()

    def predict(self, data: Any) -> NDArray[Any]:
        """A label or a value for each row. Under the Poisson loss it is the expected count, exp(x·w + b)."""
        return self._labelled(self._apply(self._predicted, self._features(data)))

    def decision_function(self, data: Any) -> NDArray[np.float64]:
        """Return the score x·w + b of each row.

        With three or more classes the result has a column for each class, and otherwise it is a vector.
        """
        return self._apply(self._decisions, self._features(data))

    def predict_proba(self, data: Any) -> NDArray[np.float64]:
        """The probability of each of `labels`, for each row. Only for the logistic and softmax losses."""
        self._require_probabilities()
        return self._apply(self._probabilities, self._features(data))

    def _features(self, data: Any) -> Any:
        if isinstance(data, str | os.PathLike):
            return read_like(data, self._schema).X
        return read_in_memory(data, self._schema)

    def _apply(self, function: Callable[[NDArray[np.float64]], NDArray[Any]], X: Any) -> NDArray[Any]:
        return np.concatenate([function(scores) for scores in self._parameters.score_batches(X)])

    def _predicted(self, scores: NDArray[np.float64]) -> NDArray[Any]:
        """The value, or the position of the class among `labels`."""
        if self.loss == "poisson":
            with np.errstate(over="ignore"):
                counts = np.exp(scores[:, 0])
            if np.isinf(counts).any():
                raise ValueError(f"a row's score is {scores.max():.6g}, whose count is too large for float64")
            return counts
        return scores[:, 0] if self.labels is None else predicted_classes(scores)

    def _labelled(self, predicted: NDArray[Any]) -> NDArray[Any]:
        if self.labels is None:
            return predicted
        text = self._schema.text_labels
        return strings(self.labels.tolist(), predicted) if text else self.labels[predicted]

    def _decisions(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _probabilities(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.exp(class_log_probabilities(scores, self.loss)))

    def _require_probabilities(self) -> None:
        if self.loss not in ("logistic", "softmax"):
            raise ValueError(f"probabilities need the logistic loss or softmax, not the loss {self.loss}")

    def _measure(self, X: Any, truth: NDArray[Any]) -> dict[str, float | None]:
        """How well the model predicts `truth`, which for classes holds positions among `labels`."""
        predicted = self._apply(self._predicted, X)
        used, rows = take_columns(X, self._parameters.columns), zip(*self._parameters.unscaled, strict=True)
        scores = (used @ weights + intercept for weights, intercept in rows)  # One problem at a time.
        if self.loss == "poisson":
            return {"rmse": rmse(predicted, truth), "deviance": poisson_deviance(next(scores), truth)}
        if self.labels is None:
            return {"rmse": rmse(predicted, truth)}
        if self.loss == "softmax" and len(self.labels) > 2:  # Rows are ranked by probability.
            totals = self._apply(partial(logsumexp, axis=1), X)
            scores = (column - totals for column in scores)
        return class_metrics(predicted, scores, truth, len(self.labels))
