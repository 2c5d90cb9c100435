"""The l1 penalty on a linear model's parameters."""

from dataclasses import dataclass

import numpy as np

from optkit._linear.rows.base import HostArray
from optkit._support.arrays import namespace
from optkit.protocols import Array


@dataclass(frozen=True)
class L1Penalty:
    """strength·‖x‖₁ over the first `count` parameters of each prediction, which may exclude the intercept."""

    strength: float
    count: int
    positive: bool = False
    """Whether those parameters must not be negative."""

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
