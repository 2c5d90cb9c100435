"""The pieces of a method, and the values that pass between them."""

import math
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple, Protocol, runtime_checkable

from numpy.random import Generator

from optkit._support.arrays import Array
from optkit._support.tuples import Extras
from optkit.protocols.objectives import Objective, Point, Problem

# Gradient estimators: on which function is this step taken, and what is its gradient?


class Move(NamedTuple):
    """Where the last step ended; before the first step, the start."""

    x: Array
    point: Callable[[], Point]
    """Evaluates, at `x`, the function that the step was taken on (at the start, the whole objective)."""
    failed: bool = False
    """The line search found no acceptable step, so the same function should not be offered again."""
    metric: "Metric | None" = None
    """The metric in which the step was taken."""


class _EstimateFields(NamedTuple):
    objective: Objective
    point: Point
    state: Any = None
    checkpoint: Point | None = None
    restart: bool = False
    gradient: Array | None = None
    gap: float | None = None


class Estimate(Extras, _EstimateFields):  # type: ignore[misc]
    """The function on which the next step is taken.

    Parameters
    ----------
    objective, point
        The function, and its value and gradient at the start of the step.
    checkpoint
        The whole objective, where it was just evaluated. It ends an iteration: stopping tests run there.
    restart
        The direction rule forgets its past.
    gradient
        The gradient for the direction rule, if not `point.gradient`.
    gap
        A bound on f − f* at the checkpoint, which overrides `Metric.gap`.
    """

    problem: Problem = None  # type: ignore[assignment]
    """The whole objective. The run sets this and `rng` for the preconditioner; neither is unpacked."""
    rng: Generator = None  # type: ignore[assignment]


@runtime_checkable
class GradientEstimator(Protocol):
    """Owns sampling, snapshots and epochs. All its random numbers come from `rng`."""

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator, /) -> Estimate: ...


# Preconditioners: in which metric?


class Metric(NamedTuple):
    """A positive definite M, an approximation to the Hessian."""

    solve: Callable[[Array], Array]
    """v ↦ M⁻¹v."""
    state: Any = None
    restart: bool = False
    """M changed, so the direction rule forgets its past."""
    step: float | None = None
    """The step that should suit −M⁻¹g: 1 where M has the Hessian's scale."""
    gap: float | None = None
    """A cautious estimate of f − f* here. Infinity says "not yet"; None leaves stopping to other tests."""


@runtime_checkable
class Preconditioner(Protocol):
    """Supplies the metric for the step that `estimate` describes."""

    def metric(self, state: Any, estimate: Estimate, /) -> Metric: ...


# Direction rules: which way?


class _PositionFields(NamedTuple):
    x: Array
    gradient: Array
    precondition: Callable[[Array], Array]
    problem: Problem
    rng: Generator
    bounds: tuple[Array, Array] | None = None


class Position(Extras, _PositionFields):  # type: ignore[misc]
    """What a direction rule is told.

    Parameters
    ----------
    precondition
        v ↦ M⁻¹v; the identity without a preconditioner.
    bounds
        (lower, upper). Only a rule whose `keeps_bounds` is true is run with bounds.
    """

    last_step: float = 0.0
    """The step size that the last search accepted, or 0 if there was none. It is not unpacked."""
    value: float = math.nan
    """The value at `x` of the function on which the step is taken. It is not unpacked."""


_NO_DIAGNOSTICS: Mapping[str, float] = {}  # A dict, because it is saved with a run's state.


class Direction(NamedTuple):
    """What a direction rule answers."""

    vector: Array
    state: Any = None
    step: float | None = None
    """The step that should suit `vector`, if the rule knows: 1 for a quasi-Newton direction."""
    diagnostics: Mapping[str, float] = _NO_DIAGNOSTICS
    """Numbers for observers, such as β. One named "gap" estimates f − f*, and overrides `Metric.gap`."""


@runtime_checkable
class DirectionRule(Protocol):
    """Turns gradients into search directions. If a search fails, the rule is asked again with no state."""

    def direction(self, state: Any, position: Position, /) -> Direction: ...


@runtime_checkable
class HasInverseHessian(DirectionRule, Protocol):
    """A direction rule that builds a model of the inverse Hessian."""

    def inverse_hessian(self, state: Any, precondition: Callable[[Array], Array], x: Array, /) -> Any:
        """The result's `hess_inv`, from the rule's last state. `x` shows the size and the backend."""


# Line searches: how far?


class _RayFields(NamedTuple):
    phi: Callable[[float], tuple[float, float]]
    value: float
    slope: float
    first_step: float = 1.0
    max_step: float = math.inf
    noise: float = 0.0


class Ray(Extras, _RayFields):  # type: ignore[misc]
    """What a line search is told. It knows no arrays.

    Parameters
    ----------
    phi
        step ↦ (value, slope). Either may be NaN or infinite, which means that the step is too long.
    value, slope
        Those at step 0.
    max_step
        No trial may be longer.
    noise
        Values that differ by less than this cannot be told apart.
    """

    state: Any = None
    """The state that the search's `first_trial` returned for this step. It is not unpacked."""
    value_at: Callable[[float], float] | None = None
    """step ↦ value, where that is far cheaper than `phi`, as with finite differences. It is not unpacked."""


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


class SearchResult(NamedTuple):
    """What a line search answers. After a failure, `step` is its lowest trial, or 0 if none was lower."""

    step: float
    status: SearchStatus = SearchStatus.SUCCESS

    @property
    def success(self) -> bool:
        """The step meets the search's conditions."""
        return self.status is SearchStatus.SUCCESS


@runtime_checkable
class LineSearch(Protocol):
    """Chooses a step along a ray. To remember earlier steps, it adds `first_trial`."""

    def search(self, ray: Ray, /) -> SearchResult: ...


class Approach(NamedTuple):
    """What `first_trial` is told about the step that is about to be searched."""

    estimate: Estimate
    precondition: Callable[[Array], Array]
    direction: Array
    slope: float
    hint: float | None
    """The step that the direction rule or the metric expects."""
    last_step: float
    """The step that the last search accepted; 0 at the start, and when a search is tried again."""
    steps: int
    """The number of steps taken so far."""


class FirstTrial(NamedTuple):
    """What `first_trial` answers."""

    step: float
    """The ray's `first_step`."""
    state: Any = None
    retreat: Point | None = None
    """A checkpoint from which the run must start again, the steps since having been too long."""


@runtime_checkable
class HasFirstTrial(Protocol):
    """A line search that prepares for each step, and may remember earlier ones."""

    def first_trial(self, state: Any, approach: Approach, /) -> FirstTrial: ...
