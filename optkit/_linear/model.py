"""How sums over rows become a linear model's objective: the mean, the penalty and the intercept."""

from typing import NamedTuple

from optkit._linear.rows.base import Rows
from optkit._support.arrays import dot, namespace
from optkit.losses import Loss
from optkit.protocols import Array


class Model(NamedTuple):
    rows: Rows
    loss: Loss
    scale: float
    """Turns a weighted sum over the rows into a mean."""
    l2: float
    intercept_l2: float
    fit_intercept: bool

    @property
    def size(self) -> int:
        return self.rows.shape[1] + self.fit_intercept

    def extend(self, x: Array) -> Array:
        """x as `Rows` takes it, ending in an intercept."""
        return x if self.fit_intercept else namespace(x).concat([x, self.rows.zeros(1)])

    def penalize(self, x: Array) -> Array:
        """Half the penalty's gradient at x."""
        result = self.l2 * x
        if self.fit_intercept and self.intercept_l2 != self.l2:
            result[-1] = 0.0
        return result

    def hessian_product(self, x: Array, vector: Array, probe: Array | None = None) -> Array:
        """The Hessian times `vector`. x and `probe` are extended, as `Rows` takes them."""
        total = self.rows.hessian_product(self.loss, x, self.extend(vector), probe)
        return self.finish(vector, 0.0, total)[1]

    def finish(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """The objective and its gradient, from the sums of the loss and of its gradient."""
        pull = self.penalize(x)
        return self.scale * value + dot(x, pull), self.scale * gradient[: self.size] + 2 * pull
