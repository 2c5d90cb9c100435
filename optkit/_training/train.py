"""From a data set to a trained model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._training.columns import take_columns, used_columns
from optkit._training.fitting import Fit, Observer, Solver, fit
from optkit._training.model import Parameters, TrainedModel
from optkit._training.scaling import Scaling
from optkit._training.schema import Dataset
from optkit._training.task import Task


def default_scaling(data: Dataset) -> str:
    """No scaling for a file of plain numbers, and standard scaling for a table that had to be encoded."""
    return "none" if data.schema.is_plain else "standard"


def train(
    data: Dataset,
    task: Task,
    solver: Solver,
    *,
    l2: float,
    l1: float,
    scale: str,
    observer: Observer | None = None,
) -> tuple[TrainedModel, Fit]:
    assert data.y is not None
    X, columns, scaling = prepare(data, scale)
    # `Scaling` relies on the intercept being free of the penalty.
    fitted = fit(X, task.targets(data.y), solver, observer, loss=task.loss, l2=l2, l1=l1)
    return make_model(data, task, columns, scaling, fitted.weights, fitted.intercepts, l2=l2, l1=l1), fitted


def make_model(
    data: Dataset,
    task: Task,
    columns: NDArray[np.intp] | None,
    scaling: Scaling,
    weights: NDArray[Any],
    intercepts: NDArray[Any],
    *,
    l2: float,
    l1: float,
) -> TrainedModel:
    """The model whose weights were fitted to what `prepare` returned."""
    if len(weights) == 2:  # Under softmax, only the difference between two classes' scores counts.
        weights, intercepts = np.diff(weights, axis=0), np.diff(intercepts)
    parameters = Parameters(columns, scaling, weights, intercepts)
    return TrainedModel(task.loss, l2, task.labels, data.schema, parameters, l1)


def prepare(data: Dataset, scale: str) -> tuple[Any, NDArray[np.intp] | None, Scaling]:
    """The matrix to fit, the columns of X that it keeps, and how they were scaled."""
    columns = used_columns(data.X) if data.schema.is_plain else None
    X = take_columns(data.X, columns)
    scaling = Scaling.of(X, scale, data.schema.scalable)
    return scaling.apply(X), columns, scaling
