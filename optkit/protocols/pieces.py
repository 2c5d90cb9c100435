"""The pieces of a method, and the values that pass between them."""

import math
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

from numpy.random import Generator

from optkit._support.arrays import Array
from optkit._support.tuples import Extras
from optkit.protocols.objectives import Objective, Point
from optkit.protocols.problem import Problem


class Declarations(Protocol):
    """What a piece may say of itself. Every attribute is optional, and a wrapper should pass them on."""

    needs: tuple[type, ...]  #: The protocols that the objective must offer.
    keeps_bounds: bool
    """Whether it keeps x within bounds. The default is false for a direction rule, and true for others."""
    handles_prox: bool | type
    """Whether a direction rule takes the proximal step of `HasProx`, or a protocol that this requires."""
    suited_search: "LineSearch"
    """The search that an `Optimizer` gives this direction rule if it is given none."""
    estimates_gap: bool
    """Whether it gives the gap of a linear model, so that an estimator's `tol` stands for `gap_tol`."""
    beta: Callable[..., float]
    """A conjugate gradient rule's formula. The option `beta` can replace such a rule."""


# Gradient estimators: on which function is this step taken, and what is its gradient?


class Move(NamedTuple):
    """The point at which the last step ended, or the starting point before the first step."""

    x: Array  #: The point itself.
    point: Callable[[], Point]
    """A function that evaluates at `x` the objective on which the last step was taken.

    Before the first step, it evaluates the whole objective.
    """
    failed: bool = False
    """True if the line search found no acceptable step. The estimator should then change the function."""
    metric: "Metric | None" = None  #: The metric in which the step was taken.


class _EstimateFields(NamedTuple):
    objective: Objective  #: The function on which the next step is taken, called the local objective.
    point: Point  #: Its value and gradient at the start of the step.
    state: Any = None  #: What the piece is given at its next call.
    checkpoint: Point | None = None  #: Another name for `whole`.
    restart: bool = False  #: If true, the run discards the direction rule's state.
    gradient: Array | None = None  #: The gradient to give the direction rule, if not `point.gradient`.
    gap: float | None = None  #: A bound on f − f* at `whole`, which overrides `Metric.gap`.


class Estimate(Extras, _EstimateFields):  # type: ignore[misc]
    """A gradient estimator's answer, which gives the function on which the next step is taken."""

    def __new__(
        cls,
        objective: Objective,
        point: Point,
        state: Any = None,
        checkpoint: Point | None = None,
        restart: bool = False,
        gradient: Array | None = None,
        gap: float | None = None,
        *,
        whole: Point | None = None,
        final: bool = False,
    ) -> Self:
        self = tuple.__new__(cls, (objective, point, state, whole or checkpoint, restart, gradient, gap))
        if final:
            self.final = final
        return self

    def _replace(self, **changes: Any) -> Self:
        return super()._replace(
            **{"checkpoint" if name == "whole" else name: changes[name] for name in changes}
        )

    whole: Point | None = _EstimateFields.checkpoint
    """The value and gradient of the whole objective, if the estimator has just evaluated it.

    That ends an iteration, and is shown to the stopping rule. It is the fourth field of the tuple.
    """
    final: bool = False
    """If true, the estimator has moved x to `point` by itself. No step is taken, and it is asked again."""
    problem: Problem = None  # type: ignore[assignment]
    """The whole objective, which the run sets for the preconditioner. It is not a field of the tuple."""
    rng: Generator = None  # type: ignore[assignment]
    """The run's random generator, which is set in the same way."""


@runtime_checkable
class GradientEstimator(Protocol):
    """The piece that chooses the function on which each step is taken, such as a minibatch.

    It is responsible for any sampling, snapshots and epochs, and must draw all its random numbers from `rng`.
    """

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator, /) -> Estimate: ...


# Preconditioners: in which metric?


class Metric(NamedTuple):
    """A preconditioner's answer, which is a positive definite matrix M that approximates the Hessian."""

    solve: Callable[[Array], Array]  #: A function that takes a vector v and returns M⁻¹v.
    state: Any = None  #: What the piece is given at its next call.
    restart: bool = False  #: True if M has changed. The run then discards the direction rule's state.
    step: float | None = None
    """The expected step size along −M⁻¹g. It is 1 if M has the scale of the Hessian."""
    gap: float | None = None
    """A cautious estimate of the gap f − f* at this point.

    Infinity means that the run has not converged yet. None leaves the decision to the other stopping tests.
    """


@runtime_checkable
class Preconditioner(Protocol):
    """The piece that supplies the metric M for the step that `estimate` describes."""

    def metric(self, state: Any, estimate: Estimate, /) -> Metric: ...


# Direction rules: which way?


class _PositionFields(NamedTuple):
    x: Array  #: The current iterate.
    gradient: Array  #: The estimator's gradient there.
    precondition: Callable[[Array], Array]  #: The function v ↦ M⁻¹v, or with no preconditioner the identity.
    problem: Problem  #: The objective, which also gives Hessian products and proximal steps.
    rng: Generator  #: The run's random generator.
    bounds: tuple[Array, Array] | None = None
    """The pair (lower, upper), or None. A run accepts bounds only if the rule's `keeps_bounds` is true."""


class Position(Extras, _PositionFields):  # type: ignore[misc]
    """The input of a direction rule."""

    last_step: float = 0.0
    """The step size that the last search accepted, or 0 if there was none. It is not a field of the tuple."""
    value: float = math.nan
    """The value at `x` of the function on which the step is taken. It is not a field of the tuple."""


_NO_DIAGNOSTICS: Mapping[str, float] = {}  # A dict, because it is saved with a run's state.


class _DirectionFields(NamedTuple):
    vector: Array  #: The search direction.
    state: Any = None  #: What the piece is given at its next call.
    step: float | None = None  #: The expected t, if the rule knows it. It is 1 for a quasi-Newton direction.
    diagnostics: Mapping[str, float] = _NO_DIAGNOSTICS
    """Named numbers, such as β, that are reported in `Step.diagnostics` and in the result's `history`.

    An entry named "gap" is taken as a bound on f − f*, and overrides `Metric.gap`.
    """


class Direction(Extras, _DirectionFields):  # type: ignore[misc]
    """A direction rule's answer. A search then chooses a number t, and the step is t·vector by default."""

    max_step: float = math.inf  #: The largest t that the search may try.
    path: Callable[[float], tuple[Array, Array]] | None = None
    """For a curved step, the function t ↦ (point, its derivative in t). At 0 those must be x and `vector`."""
    decrease: Callable[[float], float] | None = None
    """A function that takes t and returns the decrease that the rule's model predicts."""

    def __new__(
        cls,
        vector: Array,
        state: Any = None,
        step: float | None = None,
        diagnostics: Mapping[str, float] = _NO_DIAGNOSTICS,
        *,
        max_step: float = math.inf,
        path: Callable[[float], tuple[Array, Array]] | None = None,
        decrease: Callable[[float], float] | None = None,
    ) -> Self:
        self = tuple.__new__(cls, (vector, state, step, diagnostics))
        if path or decrease or max_step != math.inf:
            self.max_step, self.path, self.decrease = max_step, path, decrease
        return self


@runtime_checkable
class DirectionRule(Protocol):
    """The piece that turns gradients into search directions.

    If a line search fails, the run calls the rule again with None as its state. If the stopping rule moves x
    or has the gradient refined, the rule keeps its state and sees a `last_step` of 0.
    """

    def direction(self, state: Any, position: Position, /) -> Direction: ...


@runtime_checkable
class HasInverseHessian(DirectionRule, Protocol):
    """A direction rule that builds a model of the inverse Hessian."""

    def inverse_hessian(self, state: Any, precondition: Callable[[Array], Array], x: Array, /) -> Any:
        """Build the result's `hess_inv` from the rule's last state. `x` gives the size and the backend."""


# Line searches: how far?


class _RayFields(NamedTuple):
    phi: Callable[[float], tuple[float, float]]
    """The function step ↦ (value, slope). A NaN or an infinity in either means that the step is too long."""
    value: float  #: The value at step size 0.
    slope: float  #: The slope at step size 0. Unless it is negative, the search must fail.
    first_step: float = 1.0  #: A good step size to try first.
    max_step: float = math.inf  #: The largest step size that the search may try.
    noise: float = 0.0  #: The error of the values. Two that differ by less than this cannot be told apart.


class Ray(Extras, _RayFields):  # type: ignore[misc]
    """The input of a line search, which is the objective along a direction as a function of the step size.

    It deals in scalars only, so a line search works on every backend.
    """

    state: Any = None
    """The state that the search's `first_trial` returned for this step. It is not a field of the tuple."""
    value_at: Callable[[float], float] | None = None
    """A function that takes a step size and returns only the value, or None.

    It is given when a value is far cheaper than `phi`, as with differences. It is not a field of the tuple.
    """
    decrease: Callable[[float], float] | None = None
    """The `Direction.decrease` of this step, or None. It is not a field of the tuple."""


class SearchStatus(Enum):
    """How a line search ended."""

    SUCCESS = "the step meets the search's conditions"
    WITHIN_NOISE = "the slope meets its condition, and the decrease is lost in rounding"
    MAX_STEP = "the function still falls at the largest step allowed"
    UPHILL = "the direction points uphill"
    FLAT = "the slope along the direction is zero"
    UNBOUNDED = "the function fell without limit along the direction"
    NOT_FINITE = "the function is NaN or infinite at the start or at every trial"
    EXHAUSTED = "no trial met the search's conditions"


class _SearchFields(NamedTuple):
    step: float  #: The step size. After a failure it is the lowest trial, or 0 if none was below the start.
    status: SearchStatus = SearchStatus.SUCCESS  #: How the search ended.


class SearchResult(Extras, _SearchFields):  # type: ignore[misc]
    """A line search's answer."""

    state: Any = None  #: If given, the next `first_trial` gets it in place of the one that the last returned.

    def __new__(cls, step: float, status: SearchStatus = SearchStatus.SUCCESS, *, state: Any = None) -> Self:
        self = tuple.__new__(cls, (step, status))
        if state is not None:
            self.state = state
        return self

    @property
    def success(self) -> bool:
        """Whether the step meets the search's conditions."""
        return self.status is SearchStatus.SUCCESS


@runtime_checkable
class LineSearch(Protocol):
    """The piece that chooses the step size along a ray.

    A search that needs to remember earlier steps also defines `first_trial`, as in `HasFirstTrial`.
    """

    def search(self, ray: Ray, /) -> SearchResult: ...


class Approach(NamedTuple):
    """The input of `first_trial`, which describes the line search that is about to begin."""

    estimate: Estimate  #: The gradient estimator's answer for this step.
    precondition: Callable[[Array], Array]  #: The function v ↦ M⁻¹v.
    direction: Array  #: The search direction.
    slope: float  #: The slope along it, at step size 0.
    hint: float | None  #: The step size that the direction rule or the metric expects, if either gives one.
    last_step: float
    """The step size that the last search accepted. It is 0 at the start, and when a search is retried."""
    steps: int  #: The number of steps taken so far.


class FirstTrial(NamedTuple):
    """The answer of `first_trial`, which says where the line search begins."""

    step: float  #: The step size to try first. It becomes the ray's `first_step`.
    state: Any = None  #: It becomes the ray's `state`, and is given to the next `first_trial`.
    retreat: Point | None = None
    """An earlier iterate to which the run must go back, because the steps since then were too long."""


@runtime_checkable
class HasFirstTrial(Protocol):
    """A line search that chooses its own first trial, and can keep a state from one step to the next."""

    def first_trial(self, state: Any, approach: Approach, /) -> FirstTrial: ...
