"""The protocol of a stopping rule, what the rule is told, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from optkit._support.arrays import Array
from optkit.protocols.objectives import Point
from optkit.protocols.problem import Problem


@dataclass(frozen=True)
class Criteria:
    """The caller's tolerances. Each is None if it was not given."""

    gtol: float | None = None  #: On the norm of the gradient.
    ftol: float | None = None  #: On the relative decrease of the value in one iteration.
    fallback_ftol: float | None = None  #: On that decrease, for a run that cannot meet `gtol`, as at a kink.
    xrtol: float | None = None  #: On the relative length of a step.
    gap_tol: float | None = None  #: On the relative gap.
    tol: float | None = None  #: The default of `gtol`.


@dataclass(slots=True)
class Iteration:
    """The input of a stopping rule, which describes the start of the run or the end of an iteration."""

    problem: Problem  #: The whole objective.
    criteria: Criteria  #: The caller's tolerances.
    nit: int
    """The number of iterations so far. It is the same as at the last call if the gradient was refined."""
    point: Point  #: The whole objective at the iterate.
    gradient_norm: float  #: The norm of the gradient there, projected if there are bounds or a proximal step.
    start_value: float  #: The value at the start of the run.
    failed: bool  #: Whether the last line search failed.
    stuck: bool  #: Whether the pieces can take no further step from here.
    planned: Array | None  #: The next step, if the direction rule knows its length.
    gap: Callable[[float], float | None]
    """A function that takes the gap that would suffice, and returns a bound on f − f* or None."""


class Ending(NamedTuple):
    """Why a run ended, as its result reports it."""

    reason: str  #: A short name of the cause, for programs to read.
    message: str  #: The cause in words.
    status: int = 0  #: It is 0 for a success and 2 for a failure.


class Verdict(NamedTuple):
    """A stopping rule's answer. With nothing but a `state`, the run goes on."""

    state: Any = None  #: What the piece is given at its next call.
    ending: Ending | None = None  #: If given, the run ends for this reason.
    restart: Point | None = None  #: If given, the next iteration moves x to this point without a line search.
    refine: bool = False
    """If true, the run changes from forward to central differences, and asks the rule again."""
    best: Point | None = None  #: With an `ending`, the point to report in place of the run's own choice.


@runtime_checkable
class StoppingRule(Protocol):
    """The piece that decides after each iteration whether the run ends, and why.

    It may evaluate the problem. Those evaluations count, but never become the result by themselves.
    """

    def verdict(self, state: Any, iteration: Iteration, /) -> Verdict: ...
