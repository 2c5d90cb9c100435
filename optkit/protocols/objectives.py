"""The protocol of an objective, and the optional protocols through which it can offer more.

A member that is set to None is treated as if the objective did not have it.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from numpy.random import Generator

from optkit._support.arrays import Array


class _PointFields(NamedTuple):
    x: Array  #: The point itself.
    value: float  #: The function's value there.
    gradient: Array  #: Its gradient there.


class Point(_PointFields):
    """A function's `value` and `gradient` at `x`. It unpacks as `x, value, gradient`."""

    memo: Any = None
    """Intermediate results that save the objective work later, such as a model's predictions at `x`.

    The objective's `Line` sets the memo, which must be plain data. The run passes it back with the point to
    the same objective, and never to another.
    """

    def with_memo(self, memo: Any) -> "Point":
        """Return a copy of this point that carries `memo`."""
        point = Point(*self)
        point.memo = memo
        return point


@runtime_checkable
class Objective(Protocol):
    """A function to minimize."""

    def value_and_gradient(self, x: Array, /) -> tuple[float, Array]: ...


@runtime_checkable
class HasTerms(Objective, Protocol):
    """An objective that is the mean of `n_terms` terms."""

    @property
    def n_terms(self) -> int: ...

    def subset(self, rows: Array, /) -> Objective:
        """The mean of the terms at `rows`, a NumPy vector of indices that may repeat."""


@runtime_checkable
class HasValue(Objective, Protocol):
    """An objective whose value is computed without its gradient. A run then calls these members alone."""

    def value_only(self, x: Array, /) -> float:
        """The value at x, which is a copy and may be changed."""

    @property
    def gradient_only(self) -> Any:
        """A function of x that returns the gradient, or "2-point", "3-point" or "cs" for differences.

        The run takes those within its bounds and budgets, and lets searches try steps by their values alone.
        """


@runtime_checkable
class HasHessianProduct(Objective, Protocol):
    """An objective that can multiply its Hessian at x by a vector."""

    def hessian_product(self, x: Array, vector: Array, /) -> Array: ...


class Line(Protocol):
    """An objective along the line x + step·direction."""

    def __call__(self, step: float, /) -> tuple[float, float]:
        """The value and the slope at `step`."""

    def point(self, step: float, /) -> Point:
        """Return the point at `step`, with its value and its full gradient vector."""


@runtime_checkable
class HasLine(Objective, Protocol):
    """An objective that is cheaper to evaluate along a line than at arbitrary points."""

    def line(self, start: Point, direction: Array, /) -> Line | None:
        """Return the objective restricted to the line, or None if that would save no work."""


@dataclass(frozen=True)
class CurvatureRequest:
    """A piece's request for a model of the Hessian. An objective may ignore every field but `point`."""

    point: Point  #: Where the Hessian is wanted.
    rough: bool = False
    """If true, a cheap model such as a diagonal is enough. It should cost about as much as one step."""
    heading: Array | None = None
    """The Newton step, which is given when the model will be used to bound the gap f − f*.

    Curvature that vanishes within a few such steps makes the optimum seem nearer than it is. Leave that
    curvature out of the model if you can.
    """
    exact: bool = False
    """If true, the run is converging slowly, so build the model from all the data and not from a sample."""


@dataclass(frozen=True)
class Curvature:
    """A positive definite model M of the Hessian at a point."""

    solve: Callable[[Array], Array]  #: A function that takes a vector v and returns M⁻¹v.
    bound: Callable[[Array], float] | None = None
    """A function that takes the gradient g at any point and returns a bound on f − f* there.

    For example, the bound is ‖g‖² / 2μ if f is strongly convex with the constant μ.
    """
    safety: float | None = 2.5
    """The gap f − f* is assumed to be at most this multiple of gᵀM⁻¹g / 2.

    None means that the gap cannot be estimated from M.
    """
    passes: float = 1.0  #: The number of passes over the data that it took to build the model.
    passes_per_solve: float = 0.0  #: The number of passes that one call of `solve` takes.
    cost: float | None = None
    """The time that building the model took, measured in steps, if not `Traits.curvature_cost`."""


@runtime_checkable
class HasCurvature(Objective, Protocol):
    """A convex objective that can solve linear systems with a model of its Hessian.

    CGVR uses the model as its preconditioner, and to estimate the gap on which the run stops.
    """

    def curvature_model(self, request: CurvatureRequest, /) -> Curvature:
        """Return the model of the Hessian that `request` describes.

        The same request must always give the same model, because a resumed run repeats the request.
        """


@runtime_checkable
class HasGap(Objective, Protocol):
    """An objective that can bound its own gap f − f*, for example by duality or by strong convexity."""

    def gap_bound(self, point: Point, wanted: float, /) -> float | tuple[float, float]:
        """Return a bound on f − f* at `point`, or a pair of the bound and the passes over the data it took.

        A run calls this after each iteration at which no piece estimates the gap, and ends if the bound is at
        most `wanted`. If the bound clearly cannot be that small, return infinity without computing it.
        """


class DualRequest(NamedTuple):
    """A request from `optkit.gradients.DualAscent` for one round of ascent on the dual problem."""

    x: Array  #: The current iterate.
    state: Any
    """The `Dual.state` of the last round, or None before the first round. It must not be modified."""
    gap: float  #: The round ends once its own estimate of the relative gap is below this.
    passes: float  #: The round also ends once it has made this many passes over the data.
    rng: Generator  #: The run's random generator.
    report: Callable[[float], None]
    """Call this with the number of passes as they are made. It ends the run if the time limit has passed."""


class Dual(NamedTuple):
    """The result of one round of ascent on the dual problem."""

    x: Array  #: The minimizer of the Lagrangian.
    floor: float  #: The dual objective, a lower bound on f*.
    gap: float  #: The estimate of the gap that was compared with `DualRequest.gap`. No stopping test uses it.
    passes: float  #: The number of passes that was compared with `DualRequest.passes`.
    state: Any = None  #: The multipliers, as plain data.


@runtime_checkable
class HasDual(Objective, Protocol):
    """A convex objective that can maximize its dual, for example by coordinate ascent on the multipliers."""

    def dual_ascent(self, request: DualRequest, /) -> Dual | None:
        """Run one round of ascent, or return None if steps on the primal objective would do better."""


@runtime_checkable
class HasSmoothing(Objective, Protocol):
    """A convex objective whose kinks can be smoothed, which `optkit.gradients.Smoothing` makes use of."""

    @property
    def kinked(self) -> bool: ...

    def smoothed(self, width: float, /) -> Objective:
        """Return the objective with each term replaced by its Moreau envelope of this `width`.

        The result is smooth, is nowhere above the objective, and is jointly convex in x and `width`.
        """


@runtime_checkable
class HasProx(Objective, Protocol):
    """A sum f + h, where f is smooth and h is a convex penalty, or the indicator of a convex set.

    `value_and_gradient` gives the value of f + h, and the gradient of f alone. It needs a direction rule
    whose `handles_prox` is true, which returns a p such that x + p is the result of a proximal step. The line
    search tries no step size above 1, and is given g·p + h(x + p) − h(x) as the slope.
    """

    def penalty(self, x: Array, /) -> float:
        """Return h(x). If h is the indicator of a set, return 0 for every x."""

    def proximal_step(self, x: Array, step: float, /) -> Array:
        """Return the z that minimizes step·h(z) + ‖z − x‖² / 2. For a set, that is the projection of x."""


@dataclass(frozen=True, kw_only=True)
class HessianBlock:
    """The Hessian of f restricted to a few variables.

    All vectors are NumPy arrays of float64. Only `matrix` is required.
    """

    matrix: Callable[[], Array]  #: A function that returns the block as a dense matrix.
    matrix_cost: float = 0.0
    """The time to form and factor the matrix, measured in calls of `product`.

    It is infinite if the matrix is too large to form.
    """
    product: Callable[[Array], Array] | None = None
    """A function that multiplies the block by a vector.

    If this and `diagonal` are both given, a method can avoid forming the matrix.
    """
    diagonal: Callable[[], Array] | None = None  #: A function that returns the block's diagonal.
    descend: Callable[[Array, Array, Array, Array, Any], tuple[Array, Array, float]] | None = None
    """A function that does some coordinate descent, called as `descend(x, gradient, weights, added, rng)`.

    It lowers Σ weights·|x| plus the quadratic that has this gradient at x, and the block with `added` on its
    diagonal as Hessian. It returns the new x, the gradient there, and its cost in calls of `product`.
    """
    passes: float = 1.0  #: The number of passes over the data that one call of any of these functions takes.


@runtime_checkable
class HasL1(HasProx, Protocol):
    """A sum f + Σ weights·|x| with a convex f, which `optkit.directions.ProximalNewton` minimizes."""

    @property
    def l1_weights(self) -> Array:
        """The weights, in the shape of x. A variable whose weight is 0 is not penalized."""


@runtime_checkable
class HasHessianBlock(Objective, Protocol):
    """A convex objective whose Hessian is cheaper to compute for a few variables than for all of them."""

    def hessian_block(self, x: Array, variables: Array, /) -> HessianBlock:
        """Return the Hessian of f at x, restricted to `variables`.

        Here x is a flat vector. `variables` holds indices in increasing order, and x is 0 at all others.
        """


@runtime_checkable
class HasCentring(Objective, Protocol):
    """An objective whose Hessian is far better conditioned in other, linearly related variables."""

    def centred(self) -> tuple[Objective, Any]:
        """Return the objective in those variables and a conversion, or itself and None.

        The conversion has the `shape` of x, and `parameters(x, sign=1)` converts x, or with −1 converts back.
        """


@dataclass(frozen=True, kw_only=True)
class Traits:
    """Hints from an objective on how a run should treat it. Every field is optional."""

    start: Callable[[Array | None], tuple[Array, Any]] | None = None
    """A function that takes x0, or None, and returns the starting point and the dtype of the result.

    The starting point has the precision in which the run should work, and may be a structure of arrays. If x0
    is itself a structure, the run uses it as it is and does not call this function.
    """
    gap_tol: float = 1e-6  #: The default tolerance on the relative gap (f − f*) / |f|.
    gap_enough: float = 1e-6
    """The relative gap that still counts as a success if the run can make no more progress."""
    curvature_cost: float = 2.0
    """The time to build a `curvature_model` that is not rough, measured in steps.

    It is infinite if the objective has no such model.
    """
    sample_limit: float = math.inf
    """The largest number of terms that a method should sample, for data that is slow to fetch."""
    least_batch: int = 1
    """The minibatch size below which an evaluation gets hardly any faster, as overhead dominates it."""
    running: Callable[[], AbstractContextManager[object]] = nullcontext
    """A function that returns the context manager inside which the run takes its steps.

    The context may select a device, for example, or limit the number of threads.
    """
    rounds: Callable[[], int] | None = None
    """A function that returns how many times this thread has waited for remote workers so far.

    The number of waits during the run is reported as `result.rounds`.
    """
    review: Callable[[Array, Array], str | None] | None = None
    """A function that inspects the solution, and returns a warning for the user or None.

    It is called when a run has converged or stalled, and is given x in the working precision, and x rounded
    to the dtype of the result.
    """
    moved: Callable[[Callable[[Any], Any]], Objective] | None = None
    """A function that copies the objective to another backend, for `minimize(backend=...)`.

    It is given a function `send`, and returns a copy of the objective with `send` applied to each array.
    """
    keeps_lists: bool = False
    """If true, a list of arrays in x0 stays a list, even where its arrays could be stacked into one."""
    on_host: Callable[[], tuple[Objective, Callable[[Array], Array]] | None] | None = None
    """A function that lets a run keep its vectors on the host while the data stays on a device.

    It returns a version of the objective that takes NumPy vectors, and a function that sends results back to
    the device. A method with `host_vectors` runs on that version. Return None if that would be no faster.
    """


@runtime_checkable
class HasTraits(Objective, Protocol):
    """An objective that gives hints, as `Traits`, on how a run should treat it."""

    @property
    def run_traits(self) -> Traits: ...
