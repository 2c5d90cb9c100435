"""The protocol of a sum of squares, and its linear model at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from optkit._support.arrays import Array


@runtime_checkable
class HasResiduals(Protocol):
    """An objective ½‖r(x)‖². It may also have a `jac_sparsity` and a `robust_loss`, as `Residuals` does."""

    def residuals(self, x: Array, /) -> Array: ...

    @property
    def residual_jacobian(self) -> Any:
        """A function of x that returns the Jacobian, or "autodiff", "2-point", "3-point" or "cs"."""


class Linearization(NamedTuple):
    """The model ½‖r + Jp‖² of the objective at x + p. A robust loss weights both r and J."""

    residuals: Array  #: The vector r.
    jacobian: Any  #: An array, a sparse matrix or an operator.
    normal: Any  #: JᵀJ, or None if J is an operator.
    lengths: Array  #: The norms of the columns of J, which for an operator are estimates.
    precision: float  #: The relative error of those columns.
    residuals_at: Callable[[Array], Array]  #: Evaluates another point, with the same weights.

    def product(self, vector: Array) -> Array:
        """JᵀJ·vector."""
        return self.jacobian.T @ (self.jacobian @ vector) if self.normal is None else self.normal @ vector
