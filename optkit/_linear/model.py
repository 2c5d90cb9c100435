"""How sums over rows become a linear model's objective: the mean, the penalty and the intercept."""

from typing import NamedTuple

from optkit._linear.centring import Centring
from optkit._linear.rows.base import Rows
from optkit._support.arrays import inner, namespace
from optkit.losses import Loss
from optkit.protocols import Array


class Model(NamedTuple):
    rows: Rows
    loss: Loss
    scale: float
    """The factor that turns a weighted sum over the rows into a mean."""
    l2: float
    intercept_l2: float
    fit_intercept: bool
    outputs: int = 0
    """The number of rows of x, one for each class, under a multiclass loss. It is 0 if x is a vector."""
    centring: Centring | None = None
    """Set if `rows` are centred, so that x must be converted for them."""

    @property
    def size(self) -> int:
        """The number of parameters of one prediction."""
        return self.rows.shape[1] + self.fit_intercept

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.outputs, self.size) if self.outputs else (self.size,)

    def extend(self, x: Array) -> Array:
        """Return x in the form that `Rows` takes, with a zero appended if the model has no intercept."""
        xp, x = namespace(x), self.centring.parameters(x) if self.centring else x
        return x if self.fit_intercept else xp.concat([x, xp.zeros_like(x[..., :1])], axis=-1)

    def penalize(self, x: Array) -> Array:
        """Half the penalty's gradient at x."""
        result = self.l2 * x
        if self.fit_intercept and self.intercept_l2 != self.l2:
            result[..., -1] = 0.0
        return result

    def hessian_product(self, x: Array, vector: Array, probe: Array | None = None) -> Array:
        """Return the Hessian times `vector`. x and `probe` must already have been passed through `extend`."""
        total = self.rows.hessian_product(self.loss, x, self.extend(vector), probe)
        return self.finish(vector, 0.0, total)[1]

    def finish(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """The objective and its gradient, from the sums of the loss and of its gradient."""
        pull, gradient = self.penalize(x), self.scale * gradient[..., : self.size]
        gradient = self.centring.gradient(gradient, -1) if self.centring else gradient
        return self.scale * value + inner(x, pull), gradient + 2 * pull
