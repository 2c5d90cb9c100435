"""Adam (Kingma and Ba, 2015, Algorithm 1)."""

from dataclasses import dataclass

from optkit._support.checks import check_positive
from optkit.protocols import Array, Direction, Position


@dataclass(frozen=True)
class Adam:
    """Adam's direction p = −m / (√v + eps), where m and v are bias-corrected moving averages of g and g².

    With `FixedStep(rate)` it takes the steps of `torch.optim.Adam(lr=rate)`. With a preconditioner, the
    direction is −D·M⁻¹·D·m, where D² = 1 / (√v + eps).

    Parameters
    ----------
    beta1, beta2
        The shares of m and of v that each step keeps, in [0, 1).
    eps
        Variables whose gradients are smaller than this move more slowly.
    """

    beta1: float = 0.9
    beta2: float = 0.999
    eps: float = 1e-8

    def __post_init__(self) -> None:
        if not (0 <= self.beta1 < 1 and 0 <= self.beta2 < 1):
            raise ValueError(f"beta1 and beta2 must lie in [0, 1), not {self.beta1!r} and {self.beta2!r}")
        check_positive("eps", self.eps, required=True)

    def direction(self, state: tuple[Array, Array, int] | None, position: Position) -> Direction:
        gradient, (mean, square, count) = position.gradient, state or (0.0, 0.0, 0)
        mean = self.beta1 * mean + (1 - self.beta1) * gradient
        square, count = self.beta2 * square + (1 - self.beta2) * gradient**2, count + 1
        root = ((square / (1 - self.beta2**count)) ** 0.5 + self.eps) ** 0.5
        vector = position.precondition(mean / root) / root / (self.beta1**count - 1)
        return Direction(vector, (mean, square, count))
