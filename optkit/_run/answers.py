"""The check on what a piece returns."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from optkit.protocols import Direction, Estimate, FirstTrial, Metric, Point, SearchResult, SearchStatus

# For each answer: how to write one, and a test of its fields.
_ANSWERS: dict[type, tuple[str, Callable[[Any], bool]]] = {
    Estimate: (
        "Estimate(objective, point, state), with a Point as point and as checkpoint",
        lambda answer: (
            hasattr(answer.objective, "value_and_gradient")
            and isinstance(answer.point, Point)
            and (answer.checkpoint is None or isinstance(answer.checkpoint, Point))
        ),
    ),
    Metric: ("Metric(solve, state), with a function as solve", lambda answer: callable(answer.solve)),
    Direction: (
        "Direction(vector, state), with an array as vector",
        lambda answer: hasattr(answer.vector, "shape"),
    ),
    FirstTrial: (
        "FirstTrial(step, state), with a number as step",
        lambda answer: isinstance(answer.step, (float, Real)),
    ),
    SearchResult: (
        "SearchResult(step, status), with a number and a SearchStatus",
        lambda answer: isinstance(answer.status, SearchStatus) and isinstance(answer.step, (float, Real)),
    ),
}


def check_answer(piece: object, method: str, answer: Any, kind: type) -> None:
    """Require that what `piece.method` returned is a well-formed `kind`."""
    form, well_formed = _ANSWERS[kind]
    if isinstance(answer, kind) and well_formed(answer):
        return
    found = type(answer).__name__
    if isinstance(answer, tuple):
        found += f"({', '.join(type(field).__name__ for field in answer)})"
    raise TypeError(
        f"{type(piece).__name__}.{method} returned {found}; it must return optkit.protocols.{form}"
    )
