"""The objective as a run presents it to the pieces."""

from typing import Any, Protocol

from optkit._support.arrays import Array
from optkit.protocols.objectives import (
    HasCurvature,
    HasHessianProduct,
    HasProx,
    HasSmoothing,
    HasTerms,
    HasTraits,
    Point,
)
from optkit.protocols.residuals import Linearization


class FiniteDifferences(Protocol):
    """How a run takes a gradient by differences. Steps, lengths, indices and coordinates are NumPy arrays."""

    @property
    def forward(self) -> bool:
        """Whether they are forward differences, which a stopping rule can have refined to central ones."""

    @property
    def automatic(self) -> bool:
        """Whether the caller left the steps to the run."""

    def lengths(self, x: Array, /) -> Array:
        """The scale of each variable's step, for x on the host."""

    def forward_steps(self, x: Array, /) -> Array: ...

    def sample(self, x: Array, indices: Array, coordinates: Array, /) -> Array:
        """For each index, or row of indices, the value with those variables moved to their coordinates."""


class Problem(HasTerms, HasHessianProduct, HasCurvature, HasSmoothing, HasProx, HasTraits, Protocol):
    """The objective as a run presents it to the pieces.

    Its methods take and return flat vectors, and count their work in the run's totals.

    Unless the user's objective supplies them, Hessian products come from finite differences, the penalty is
    zero, and the traits have their defaults. The other members work only if that objective offers them.

    A piece may keep in its state anything that these methods return, such as a subset.
    """

    @property
    def source(self) -> Any:
        """The user's own objective, on which a piece can call the methods of a protocol that you define.

        The run does not see such calls, so report their work with `count`.
        """

    def offers(self, protocol: type, /) -> bool:
        """Whether the user's objective has the members of `protocol`."""

    def count(self, passes: float, /) -> None:
        """Add passes over this problem's terms to the run's count. This ends the run if its time is up."""

    def evaluate(self, x: Array, /) -> Point: ...

    def queued(self, x: Array, /) -> tuple[float | Array, Array]:
        """`value_and_gradient`, except that a subset's value may stay on a device, as a 0-d array."""

    def value(self, x: Array, /) -> float:
        """The value at x, with no gradient if the objective has `HasValue`."""

    def linearized(self, x: Array, /) -> Linearization:
        """The model at x of a `HasResiduals`. It costs nothing where the gradient was just taken."""

    def export(self, x: Array, /) -> Any:
        """A copy of a flat vector in the structure, shape and dtype of x0."""

    @property
    def start(self) -> Array: ...

    @property
    def bounds(self) -> tuple[Array, Array] | None: ...

    @property
    def l1_weights(self) -> Array: ...

    @property
    def differences(self) -> FiniteDifferences | None:
        """None if the gradient is exact."""

    @property
    def precision(self) -> float:
        """The relative precision of values: that of x, or that of their own dtype if it is coarser."""

    def noise(self, value: float, /) -> float:
        """The error of a value of this size, as far as the run has learned it."""

    def measure_noise(self, point: Point, /) -> float:
        """Measure the error of values near `point`, in about ten evaluations. The run learns from it."""

    def sizes(self, x: Array, /) -> Array:
        """The size of each variable, against which its changes are measured. It is never zero."""

    def subset(self, rows: Array, /) -> "Problem": ...

    def smoothed(self, width: float, /) -> "Problem": ...
