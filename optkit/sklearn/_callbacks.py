"""The callbacks that scikit-learn, from version 1.9, sets on an estimator or hands down from a search."""

from collections.abc import Callable
from typing import Any

Listener = Callable[[Any, Any], Any]
"""Called with the weights and intercepts after each iteration. It returns true to end the fit."""


def with_set_callbacks(
    estimator: Any, work: Callable[[Listener | None], None], X: Any, y: Any, weights: Any, **attributes: Any
) -> None:
    """Do `work` as a task with a subtask for each iteration. `attributes` are those known before the fit."""
    if not getattr(estimator, "_skl_callbacks", None):
        work(None)
        return
    from sklearn.callback import with_callbacks

    metadata = None if weights is None else {"sample_weight": weights}
    data = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}

    def fit(estimator: Any) -> None:
        def listener(coef: Any, intercept: Any) -> Any:
            fitted = {"coef_": coef, "intercept_": intercept, **attributes}
            subtask = task.subcontext(task_name="iteration").call_on_fit_task_begin(**data)
            return subtask.call_on_fit_task_end(**data, reconstruction_attributes=fitted)

        context = estimator._init_callback_context(max_subtasks=estimator.max_iter)
        task = context.call_on_fit_task_begin(**data)
        work(listener)
        task.call_on_fit_task_end(**data, reconstruction_attributes={})

    with_callbacks(fit)(estimator)
