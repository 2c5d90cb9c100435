"""The calls of the pieces, with a check on what each returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeVar

from numpy.random import Generator

from optkit._objectives.box import inside
from optkit._support.arrays import max_abs
from optkit._support.contracts import check_shape
from optkit.protocols import (
    Approach,
    Array,
    Direction,
    Ending,
    Estimate,
    FirstTrial,
    Iteration,
    Metric,
    Move,
    Point,
    Position,
    Problem,
    SearchResult,
    SearchStatus,
    Verdict,
)

Answer = TypeVar("Answer")

_GO_ON = Verdict()[1:]

# For each answer: how to write one, and a test of its fields.
_ANSWERS: dict[type, tuple[str, Callable[[Any], bool]]] = {
    Estimate: (
        "Estimate(objective, point, state), with a Point as point and as whole",
        lambda answer: (
            hasattr(answer.objective, "value_and_gradient")
            and isinstance(answer.point, Point)
            and (answer.whole is None or isinstance(answer.whole, Point))
        ),
    ),
    Metric: ("Metric(solve, state), with a function as solve", lambda answer: callable(answer.solve)),
    Direction: (
        "Direction(vector, state), with an array as vector and a max_step of at least 0",
        lambda answer: hasattr(answer.vector, "shape") and answer.max_step >= 0,
    ),
    FirstTrial: (
        "FirstTrial(step, state), with a number as step",
        lambda answer: isinstance(answer.step, (float, Real)),
    ),
    SearchResult: (
        "SearchResult(step, status), with a number and a SearchStatus",
        lambda answer: isinstance(answer.status, SearchStatus) and isinstance(answer.step, (float, Real)),
    ),
    Verdict: (
        "Verdict(state, ending, restart), with an Ending or None as ending, and a Point or None as restart",
        lambda answer: (
            (answer.ending is None or isinstance(answer.ending, Ending))
            and (answer.restart is None or isinstance(answer.restart, Point))
            and (answer.best is None or isinstance(answer.best, Point))
        ),
    ),
}


def check_answer(piece: object, method: str, answer: Any, kind: type[Answer]) -> Answer:
    """Return what `piece.method` returned, if it is a well-formed `kind`."""
    form, well_formed = _ANSWERS[kind]
    if isinstance(answer, kind) and well_formed(answer):
        return answer
    found = type(answer).__name__
    if isinstance(answer, tuple):
        found += f"({', '.join(type(field).__name__ for field in answer)})"
    wanted = f"optkit.protocols.{form}"
    raise TypeError(f"{type(piece).__name__}.{method} returned {found}; it must return {wanted}")


@dataclass(slots=True)
class Pieces:
    estimator: Any
    rule: Any
    preconditioner: Any
    pace: Any  #: The piece that chooses first trials, which is the line search if it can.
    line_search: Any
    stop: Any
    trusted: bool = False
    """The first step went well. From then on, the fields of most answers are not checked, to save time."""

    @property
    def kinds(self) -> list[str]:
        return [type(piece).__name__ for piece in (self.estimator, self.rule, self.preconditioner, self.pace)]

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator) -> Estimate:
        estimate: Estimate = self.estimator.estimate(state, problem, move, rng)
        if not (self.trusted and type(estimate) is Estimate):
            check_answer(self.estimator, "estimate", estimate, Estimate)
        for point in () if problem.bounds is None else (estimate.point, estimate.whole):
            if point is not None and point.x is not move.x:
                _check_inside(self.estimator, problem, point)
        return estimate

    def metric(self, *arguments: Any) -> Metric:
        return check_answer(self.preconditioner, "metric", self.preconditioner.metric(*arguments), Metric)

    def direction(self, state: Any, position: Position) -> Direction:
        direction: Direction = self.rule.direction(state, position)
        if not (self.trusted and type(direction) is Direction):
            check_answer(self.rule, "direction", direction, Direction)
        check_shape(self.rule, "the direction", direction.vector, position.gradient)
        if direction.path is not None:
            return direction._replace(path=partial(_on_path, self.rule, direction.path, position.x))
        return direction

    def first_trial(self, state: Any, approach: Approach) -> FirstTrial:
        trial: FirstTrial = self.pace.first_trial(state, approach)
        if not (self.trusted and type(trial) is FirstTrial):
            check_answer(self.pace, "first_trial", trial, FirstTrial)
        return trial

    def search(self, *arguments: Any) -> SearchResult:
        return check_answer(self.line_search, "search", self.line_search.search(*arguments), SearchResult)

    def verdict(self, state: Any, now: Iteration) -> Verdict:
        verdict: Verdict = self.stop.verdict(state, now)
        if type(verdict) is Verdict and verdict[1:] == _GO_ON:
            return verdict
        check_answer(self.stop, "verdict", verdict, Verdict)
        if verdict.refine and not (now.problem.differences and now.problem.differences.forward):
            name = type(self.stop).__name__
            raise ValueError(f"{name} asked to refine a gradient that is no forward difference")
        for point in filter(None, (verdict.restart, verdict.best)):
            _check_inside(self.stop, now.problem, point)
        return verdict


def _on_path(rule: object, path: Callable[[float], Any], x: Array, step: float) -> tuple[Array, Array]:
    if not (isinstance(answer := path(step), tuple) and len(answer) == 2):
        raise TypeError(f"the path of {type(rule).__name__} must return a point and its derivative in t")
    for vector in answer:
        check_shape(rule, "what lies on the path", vector, x)
    return answer


def _check_inside(piece: object, problem: Problem, point: Point) -> None:
    if max_abs(point.x - inside(problem, point.x)) > 0:
        raise ValueError(f"{type(piece).__name__} moved x outside the bounds, which are problem.bounds")
