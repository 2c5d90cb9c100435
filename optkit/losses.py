"""Losses for `LinearObjective`: functions of a row's prediction z = x·w + b and its target y."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, runtime_checkable

from optkit._support.arrays import namespace
from optkit.protocols import Array

__all__ = ["Hinge", "Logistic", "Loss", "Squared", "SquaredHinge"]


@runtime_checkable
class Loss(Protocol):
    """A convex function of z, applied entry by entry to float64 vectors of the run's backend.

    A loss may also define `curvature(z, y)`, its second derivative, which otherwise comes from differences;
    and `classifies = True`, to have two classes checked for and passed as −1 and +1.
    """

    def value(self, z: Array, y: Array, /) -> Array: ...

    def derivative(self, z: Array, y: Array, /) -> Array: ...


def _positive_part(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(values < 0, xp.zeros_like(values), values)


def _indicator(condition: Array, model: Array) -> Array:
    return namespace(model).astype(condition, model.dtype)


@dataclass(frozen=True)
class Squared:
    """(z − y)², which makes ridge regression."""

    def value(self, z: Array, y: Array) -> Array:
        return (z - y) ** 2

    def derivative(self, z: Array, y: Array) -> Array:
        return 2 * (z - y)

    def curvature(self, z: Array, y: Array) -> Array:
        return namespace(z).full_like(z, 2.0)


@dataclass(frozen=True)
class Logistic:
    """ln(1 + exp(−y·z))."""

    classifies: ClassVar[bool] = True

    def value(self, z: Array, y: Array) -> Array:
        xp = namespace(z)
        return _positive_part(-y * z) + xp.log1p(xp.exp(-xp.abs(z)))

    def derivative(self, z: Array, y: Array) -> Array:
        xp = namespace(z)
        tail = xp.exp(-xp.abs(z))
        return -y * xp.where(y * z > 0, tail, xp.ones_like(z)) / (1 + tail)

    def curvature(self, z: Array, y: Array) -> Array:
        xp = namespace(z)
        tail = xp.exp(-xp.abs(z))
        return tail / (1 + tail) ** 2


@dataclass(frozen=True)
class SquaredHinge:
    """max(0, 1 − y·z)²."""

    classifies: ClassVar[bool] = True

    def value(self, z: Array, y: Array) -> Array:
        return _positive_part(1 - y * z) ** 2

    def derivative(self, z: Array, y: Array) -> Array:
        return -2 * y * _positive_part(1 - y * z)

    def curvature(self, z: Array, y: Array) -> Array:
        return 2 * _indicator(y * z < 1, z)


@dataclass(frozen=True)
class Hinge:
    """max(0, 1 − y·z).

    Parameters
    ----------
    width
        Rounds the corner: a shortfall m = 1 − y·z between 0 and `width` costs m² / (2·width).
    """

    width: float = 0.0

    classifies: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.width >= 0:
            raise ValueError(f"width must not be negative, but is {self.width!r}")

    def value(self, z: Array, y: Array) -> Array:
        pull = self._pull(1 - y * z)
        return pull * (1 - y * z - self.width * pull / 2)

    def derivative(self, z: Array, y: Array) -> Array:
        return -y * self._pull(1 - y * z)

    def curvature(self, z: Array, y: Array) -> Array:
        shortfall = 1 - y * z
        return _indicator((shortfall > 0) & (shortfall <= self.width), z) / (self.width or 1.0)

    def _pull(self, shortfall: Array) -> Array:
        if not self.width:
            return _indicator(shortfall > 0, shortfall)
        xp = namespace(shortfall)
        return xp.where(
            shortfall > self.width, xp.ones_like(shortfall), _positive_part(shortfall) / self.width
        )
