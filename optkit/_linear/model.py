"""How sums over rows become a linear model's objective: the mean, the penalties and the intercept."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optkit._linear.centring import Centring
from optkit._linear.rows.base import HostArray, Rows
from optkit._support.arrays import inner, namespace
from optkit.losses import Loss
from optkit.protocols import Array


class Model(NamedTuple):
    rows: Rows
    loss: Loss
    scale: float  #: The factor that turns a weighted sum over the rows into a mean.
    l2: float
    intercept_l2: float
    fit_intercept: bool
    outputs: int = 0
    """The number of rows of x, one for each class, under a multiclass loss. It is 0 if x is a vector."""
    centring: Centring | None = None  #: Set if `rows` are centred, so that x must be converted for them.

    @property
    def size(self) -> int:
        """The number of parameters of one prediction."""
        return self.rows.shape[1] + self.fit_intercept

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.outputs, self.size) if self.outputs else (self.size,)

    @property
    def free_intercept(self) -> bool:
        """Whether there is an intercept that has no l2 penalty."""
        return self.fit_intercept and not self.intercept_l2

    @property
    def ridge(self) -> HostArray:
        """The penalty's curvature in each parameter of one prediction."""
        return 2 * self.penalize(np.ones(self.size))  # type: ignore[no-any-return]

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

    def evaluate(self, x: Array) -> tuple[float, Array]:
        return self.finish(x, *self.rows.sums(self.loss, self.extend(x)))

    def hessian_product(self, x: Array, vector: Array, probe: Array | None = None) -> Array:
        """Return the Hessian times `vector`. x and `probe` must already have been passed through `extend`."""
        total = self.rows.hessian_product(self.loss, x, self.extend(vector), probe)
        return self.finish(vector, 0.0, total)[1]

    def finish(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """The objective and its gradient, from the sums of the loss and of its gradient."""
        pull, gradient = self.penalize(x), self.scale * gradient[..., : self.size]
        gradient = self.centring.gradient(gradient, -1) if self.centring else gradient
        return self.scale * value + inner(x, pull), gradient + 2 * pull


@dataclass(frozen=True)
class L1Penalty:
    """strength·‖x‖₁ over the first `count` parameters of each prediction, which may exclude the intercept."""

    strength: float
    count: int
    positive: bool = False  #: Whether those parameters must not be negative.

    def __call__(self, x: Array) -> float:
        xp = namespace(x)
        return self.strength * float(xp.sum(xp.abs(x[..., : self.count])))

    def proximal_step(self, x: Array, step: float) -> Array:
        xp, amount = namespace(x), step * self.strength
        penalized = x[..., : self.count]
        shrunk = penalized - xp.clip(penalized, None if self.positive else -amount, amount)
        return shrunk if self.count == x.shape[-1] else xp.concat([shrunk, x[..., -1:]], axis=-1)

    def weights(self, shape: tuple[int, ...]) -> HostArray:
        weights = np.full(shape, self.strength)
        weights[..., self.count :] = 0.0
        return weights
