"""Losses for `LinearObjective`: functions of a row's prediction z = x·w + b and its target y."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, runtime_checkable

from optkit._support.arrays import namespace
from optkit.protocols import Array

__all__ = ["Hinge", "Logistic", "Loss", "Poisson", "Softmax", "Squared", "SquaredHinge"]

# Above this prediction, exp(z) is continued by a parabola. Higher up, the gradient's square could overflow.
LARGEST_EXPONENT = 100.0


@runtime_checkable
class Loss(Protocol):
    """A convex function of z, applied entry by entry to float64 vectors of the run's backend.

    A loss may also define `curvature(z, y)`, its second derivative, which is otherwise computed by finite
    differences. If it sets `classifies = True`, y must have two classes, which are passed to the loss as −1
    and +1. If it sets `least_target`, any target below that number is refused.

    With `multiclass = True`, the model makes a prediction for each of K classes. Then z has shape (K, n) and
    y numbers the classes from 0. `value` has shape (n,), and `derivative` has the shape of z. Two optional
    methods also return the shape of z: `curvature` gives the diagonal of each row's Hessian, and
    `curvature_product(z, y, v)` gives that Hessian times v. The loss must depend only on the differences
    between a row's predictions, and its mixed second derivatives must not be positive.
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
    """The squared error (z − y)², which gives ridge regression."""

    def value(self, z: Array, y: Array) -> Array:
        return (z - y) ** 2

    def derivative(self, z: Array, y: Array) -> Array:
        return 2 * (z - y)

    def curvature(self, z: Array, y: Array) -> Array:
        return namespace(z).full_like(z, 2.0)


@dataclass(frozen=True)
class Logistic:
    """The logistic loss ln(1 + exp(−y·z))."""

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
    """The squared hinge loss max(0, 1 − y·z)²."""

    classifies: ClassVar[bool] = True

    def value(self, z: Array, y: Array) -> Array:
        return _positive_part(1 - y * z) ** 2

    def derivative(self, z: Array, y: Array) -> Array:
        return -2 * y * _positive_part(1 - y * z)

    def curvature(self, z: Array, y: Array) -> Array:
        return 2 * _indicator(y * z < 1, z)


@dataclass(frozen=True)
class Hinge:
    """The hinge loss max(0, 1 − y·z).

    `width` smooths its corner: where m = 1 − y·z lies between 0 and `width`, the loss is m² / (2·width).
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
        rounded = _positive_part(shortfall) / self.width
        return xp.where(shortfall > self.width, xp.ones_like(shortfall), rounded)


@dataclass(frozen=True)
class Poisson:
    """Half the deviance of a count y with mean exp(z): exp(z) − y·z + y·ln(y) − y.

    Above z = 100, a mean of 10⁴³, the exponential is continued by its Taylor polynomial of degree two. The
    loss therefore stays finite, smooth and convex however far a start or a trial step overshoots.
    """

    least_target: ClassVar[float] = 0.0

    def value(self, z: Array, y: Array) -> Array:
        xp = namespace(z)
        mean, excess = self._capped(z)
        log_ratio = z - xp.log(xp.where(y > 0, y, xp.ones_like(y)))
        # Near its minimum the loss is far smaller than its terms, which would cancel for a large count.
        near = (xp.abs(log_ratio) < 1) & (y > 0)
        error = xp.where(near, y * xp.expm1(xp.where(near, log_ratio, xp.zeros_like(z))), mean - y)
        return error - y * log_ratio + mean * excess * (1 + excess / 2)

    def derivative(self, z: Array, y: Array) -> Array:
        mean, excess = self._capped(z)
        return mean * (1 + excess) - y

    def curvature(self, z: Array, y: Array) -> Array:
        return self._capped(z)[0]

    def _capped(self, z: Array) -> tuple[Array, Array]:
        """The exponential of z or of the cap, whichever is less, and how far z is above the cap."""
        xp = namespace(z)
        capped = xp.where(z > LARGEST_EXPONENT, xp.full_like(z, LARGEST_EXPONENT), z)
        return xp.exp(capped), z - capped


@dataclass(frozen=True)
class Softmax:
    """The softmax loss ln Σₖ exp(zₖ) − z_y, which gives multinomial logistic regression."""

    multiclass: ClassVar[bool] = True

    def value(self, z: Array, y: Array) -> Array:
        xp, own = namespace(z), self._own_class(z, y)
        below = z - xp.max(z, axis=0)
        own_below = xp.sum(own * below, axis=0)
        # log1p adds the 1 that the largest term contributes, so that a tiny loss keeps its precision.
        return xp.log1p(xp.sum((1 - own) * xp.exp(below), axis=0) + xp.expm1(own_below)) - own_below

    def derivative(self, z: Array, y: Array) -> Array:
        own = self._own_class(z, y)
        others = (1 - own) * self._probabilities(z)
        return others - own * namespace(z).sum(others, axis=0)

    def curvature(self, z: Array, y: Array) -> Array:
        xp, own, probabilities = namespace(z), self._own_class(z, y), self._probabilities(z)
        others = (1 - own) * probabilities
        return others * (1 - others) + own * probabilities * xp.sum(others, axis=0)

    def curvature_product(self, z: Array, y: Array, vector: Array) -> Array:
        xp, probabilities = namespace(z), self._probabilities(z)
        relative = vector - xp.sum(self._own_class(z, y) * vector, axis=0)
        return probabilities * (relative - xp.sum(probabilities * relative, axis=0))

    def _probabilities(self, z: Array) -> Array:
        xp = namespace(z)
        powers = xp.exp(z - xp.max(z, axis=0))
        return powers / xp.sum(powers, axis=0)

    def _own_class(self, z: Array, y: Array) -> Array:
        """1 where a prediction is for its row's own class, and 0 elsewhere."""
        classes = namespace(z).arange(z.shape[0], dtype=y.dtype, device=z.device)
        return _indicator(classes[:, None] == y, z)
