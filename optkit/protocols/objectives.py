"""An objective, and what more it may offer. A member that is None counts as absent."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from numpy.random import Generator

from optkit._support.arrays import Array


class _PointFields(NamedTuple):
    x: Array
    value: float
    gradient: Array


class Point(_PointFields):
    """A function's `value` and `gradient` at `x`. It unpacks into these three."""

    memo: Any = None
    """What the objective's line knows here that spares work later, such as a model's predictions.

    It is plain data. The objective that set it gets it back with the point, and no other does.
    """

    def with_memo(self, memo: Any) -> "Point":
        """The same point, carrying `memo`."""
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
class HasHessianProduct(Objective, Protocol):
    """An objective that multiplies its Hessian at x by a vector."""

    def hessian_product(self, x: Array, vector: Array, /) -> Array: ...


class Line(Protocol):
    """An objective along the line x + step·direction."""

    def __call__(self, step: float, /) -> tuple[float, float]:
        """The value and the slope at `step`."""

    def point(self, step: float, /) -> Point:
        """The position, value and whole gradient at `step`."""


@runtime_checkable
class HasLine(Objective, Protocol):
    """An objective that is cheaper to evaluate along a line than at any point."""

    def line(self, start: Point, direction: Array, /) -> Line | None:
        """The restriction to the line, or None where it would save nothing."""


@dataclass(frozen=True)
class CurvatureRequest:
    """Which model of the Hessian a piece wants. An objective may heed `point` alone."""

    point: Point
    rough: bool = False
    """A model that costs about one step will do, such as a diagonal."""
    heading: Array | None = None
    """Newton's step, given when the model is to certify the gap.

    Curvature that is gone a few such steps ahead makes the optimum look nearer, so leave it out if you can.
    """
    exact: bool = False
    """The run is slow to converge, so make the model from all the data and not from a sample."""


@dataclass(frozen=True)
class Curvature:
    """A positive definite model M of the Hessian at a point."""

    solve: Callable[[Array], Array]
    """v ↦ M⁻¹v."""
    bound: Callable[[Array], float] | None = None
    """gradient ↦ a bound on f − f* that holds at any point, such as ‖g‖² / 2μ under strong convexity."""
    safety: float | None = 2.5
    """f − f* is taken to be at most this multiple of gᵀM⁻¹g / 2. None says that M is no guide to it."""
    passes: float = 1.0
    """The passes over the data that making the model took."""
    passes_per_solve: float = 0.0
    cost: float | None = None
    """How many steps take as long as making this model did, if that is not `Traits.curvature_cost`."""


@runtime_checkable
class HasCurvature(Objective, Protocol):
    """A convex objective that can solve with its Hessian. It gets CGVR's preconditioner and gap test."""

    def curvature_model(self, request: CurvatureRequest, /) -> Curvature:
        """The same request must give the same model: a resumed run asks for it again."""


@runtime_checkable
class HasGap(Objective, Protocol):
    """An objective that bounds its own distance from the optimum, by duality or by strong convexity."""

    def gap_bound(self, point: Point, wanted: float, /) -> float | tuple[float, float]:
        """A bound on f − f* at `point`; or that, and the passes over the data that finding it took.

        A run asks after each iteration at which no piece gives a gap, and ends if the bound is at most
        `wanted`. Where that is plainly out of reach, answer infinity and spend nothing.
        """


class DualRequest(NamedTuple):
    """What `optkit.gradients.DualAscent` asks of an objective: one round of ascent."""

    x: Array
    """Where the run is."""
    state: Any
    """`Dual.state` of the last round, which must not be changed; None before the first."""
    gap: float
    """The round ends once its own estimate of the relative gap is below this."""
    passes: float
    """It also ends once it has made this many passes over the data."""
    rng: Generator
    report: Callable[[float], None]
    """Reports passes as they are made. The run may end in it, out of time."""


class Dual(NamedTuple):
    """Where a round of ascent ended."""

    x: Array
    """The minimizer of the Lagrangian."""
    floor: float
    """The dual objective, a lower bound on f*."""
    gap: float
    """The estimate that was compared with `DualRequest.gap`. No run stops on it."""
    passes: float
    """The figure that was compared with `DualRequest.passes`."""
    state: Any = None
    """The multipliers, as plain data."""


@runtime_checkable
class HasDual(Objective, Protocol):
    """A convex objective that can maximize its dual, as by sweeps over one multiplier at a time."""

    def dual_ascent(self, request: DualRequest, /) -> Dual | None:
        """None where steps on the objective itself would do better."""


@runtime_checkable
class HasSmoothing(Objective, Protocol):
    """A convex objective whose kinks can be rounded off, as `optkit.gradients.Smoothing` does."""

    @property
    def kinked(self) -> bool: ...

    def smoothed(self, width: float, /) -> Objective:
        """The Moreau envelope of each term: a smooth minorant, convex jointly in x and `width`."""


@runtime_checkable
class HasProx(Objective, Protocol):
    """A sum f + h, where f is smooth and h is a convex penalty, or the indicator of a convex set.

    `value_and_gradient` gives the value of f + h, and the gradient of f alone. Only a direction rule whose
    `handles_prox` is true is run on it. Such a rule's direction p ends at a point that the proximal step
    gave. A line search goes no further than that, and sees the slope g·p + h(x + p) − h(x).
    """

    def penalty(self, x: Array, /) -> float:
        """h(x). For a set, answer 0."""

    def proximal_step(self, x: Array, step: float, /) -> Array:
        """The z that minimizes step·h(z) + ‖z − x‖² / 2. For a set, the projection of x onto it."""


@dataclass(frozen=True, kw_only=True)
class HessianBlock:
    """The Hessian of f on a few variables. Its vectors are NumPy's, in float64. Only `matrix` is required."""

    matrix: Callable[[], Array]
    """Forms the block."""
    matrix_cost: float = 0.0
    """How many products take as long as forming and factoring the matrix; infinite if it is too large."""
    product: Callable[[Array], Array] | None = None
    """v ↦ the block times v. With `diagonal`, it lets a method do without the matrix."""
    diagonal: Callable[[], Array] | None = None
    descend: Callable[[Array, Array, Array, Array, Any], tuple[Array, Array, float]] | None = None
    """(x, gradient, weights, added, rng) ↦ (x, gradient, the cost in products) after some coordinate descent.

    It lowers Σ weights·|x| plus the quadratic that has this gradient at x, and whose Hessian is the block
    with `added` on its diagonal.
    """
    passes: float = 1.0
    """The passes over the data that each of these takes."""


@runtime_checkable
class HasL1(HasProx, Protocol):
    """A sum f + Σ weights·|x| with a convex f, which `optkit.directions.ProximalNewton` minimizes."""

    @property
    def l1_weights(self) -> Array:
        """The weights, in the shape of x. A variable whose weight is 0 is free."""


@runtime_checkable
class HasHessianBlock(Objective, Protocol):
    """A convex objective whose Hessian is cheaper on a few variables than on all."""

    def hessian_block(self, x: Array, variables: Array, /) -> HessianBlock:
        """The Hessian of f at x, which is flat here, on `variables`: rising indices outside which x is 0."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What an objective says about how it is best run. Every field is optional."""

    start: Callable[[Array | None], tuple[Array, Any]] | None = None
    """x0 or None ↦ the start, in the precision to work in, and the dtype of the result.

    The start may be a structure of arrays. An x0 that is a structure is taken as it is.
    """
    gap_tol: float = 1e-6
    """The default bound on (f − f*) / |f|."""
    gap_enough: float = 1e-6
    """A relative gap that is still a success, if the run can get no closer."""
    curvature_cost: float = 2.0
    """How many steps take as long as a `curvature_model` that is not rough; infinite if there is none."""
    sample_limit: float = math.inf
    """The most terms that a method should choose to sample, where they must be fetched from afar."""
    least_batch: int = 1
    """A subset of fewer terms takes hardly less time than this many, a call's own cost being most of it."""
    running: Callable[[], AbstractContextManager[object]] = nullcontext
    """Makes the context in which steps are taken, such as a device or a limit on threads."""
    rounds: Callable[[], int] | None = None
    """Counts this thread's waits for remote workers so far. The result reports the run's share."""
    review: Callable[[Array, Array], str | None] | None = None
    """(x, x as the result holds it) ↦ what to warn the user of, if anything, when a run ends."""
    moved: Callable[[Callable[[Any], Any]], Objective] | None = None
    """send ↦ a copy of the objective whose arrays went through `send`, for `minimize(backend=...)`."""
    on_host: Callable[[], tuple[Objective, Callable[[Array], Array]] | None] | None = None
    """For data on a device: a twin that takes NumPy vectors, and a function that sends results back.

    A method with `host_vectors` runs on the twin. Answer None where that would be no quicker.
    """


@runtime_checkable
class HasTraits(Objective, Protocol):
    """An objective that knows how it is best run."""

    @property
    def run_traits(self) -> Traits: ...


class Problem(HasTerms, HasHessianProduct, HasCurvature, HasSmoothing, HasProx, HasTraits, Protocol):
    """The objective as a run hands it to the pieces: flat vectors in and out, and all work counted.

    Hessian products fall back on differences, the penalty on zero, and traits on their defaults. The other
    members work where the user's objective offers them.
    A piece's state may hold whatever a problem returns.
    """

    @property
    def source(self) -> Any:
        """The user's objective itself, for a protocol of your own. Report its work with `count`."""

    def offers(self, protocol: type, /) -> bool:
        """Whether the user's objective has the members of `protocol`."""

    def count(self, passes: float, /) -> None:
        """Add passes over this problem's terms to the run's count. The run may end here, out of time."""

    def evaluate(self, x: Array, /) -> Point: ...

    def subset(self, rows: Array, /) -> "Problem": ...

    def smoothed(self, width: float, /) -> "Problem": ...
