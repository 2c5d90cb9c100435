"""From a data set to the matrix that is fitted, and from the weights of that matrix to a model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._training.columns import take_columns, used_columns
from optkit._training.model import Parameters, TrainedModel
from optkit._training.scaling import Scaling
from optkit._training.schema import Dataset
from optkit._training.task import Task


class Design:
    """`X` holds the `columns` of a data set that are in use, after `scaling`."""

    def __init__(self, data: Dataset, scale: str) -> None:
        self._schema = data.schema
        self.columns = used_columns(data.X) if data.schema.is_plain else None
        X = take_columns(data.X, self.columns)
        self.scaling = Scaling.of(X, scale, data.schema.scalable)
        self.X = self.scaling.apply(X)

    def model(self, task: Task, weights: NDArray[Any], intercepts: Any, l2: float, l1: float) -> TrainedModel:
        """The model with these weights of `X`. `Scaling` relies on the intercepts having no penalty."""
        if len(weights) == 2:  # Under softmax, only the difference between two classes' scores counts.
            weights, intercepts = np.diff(weights, axis=0), np.diff(intercepts)
        parameters = Parameters(self.columns, self.scaling, weights, intercepts)
        return TrainedModel(task.loss, l2, task.labels, self._schema, parameters, l1)
