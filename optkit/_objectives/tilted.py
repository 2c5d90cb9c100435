"""A function plus a linear term: the form that every variance correction takes."""

from dataclasses import dataclass, field

from optkit._objectives.differences import hessian_product
from optkit._objectives.lines import line_of
from optkit._support.arrays import dot
from optkit.protocols import Array, Line, Objective, Point


@dataclass(eq=False, repr=False)
class Corrected:
    """A minibatch plus the linear term that makes its value and gradient at `anchor.x` those of `anchor`.

    With a snapshot (x₀, f(x₀), u) as the anchor, this is f_S(x) + (u − ∇f_S(x₀))·x up to a constant, and
    its gradient is the SVRG estimate. Its first use evaluates the minibatch at the anchor.

    Parameters
    ----------
    batch
        A subset of the objective's terms.
    anchor
        The point to agree with.
    """

    batch: Objective
    anchor: Point
    _known_excess: Point | None = field(default=None, init=False)

    @property
    def _excess(self) -> Point:
        """What the minibatch lacks at the anchor."""
        if self._known_excess is None:
            x, value, gradient = self.anchor
            own_value, own_gradient = self.batch.value_and_gradient(x)
            self._known_excess = Point(x, value - own_value, gradient - own_gradient)
        return self._known_excess

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.batch.value_and_gradient(x)
        return value + self._lift(x), gradient + self._excess.gradient

    def evaluate(self, x: Array) -> Point:
        return Point(x, *self.value_and_gradient(x))

    def hessian_product(self, x: Array, vector: Array) -> Array:
        own = getattr(self.batch, "hessian_product", None)
        return own(x, vector) if own else hessian_product(self.batch, x, vector)

    def line(self, start: Point, direction: Array) -> Line:
        lift, tilt = self._lift(start.x), self._excess.gradient
        untilted = Point(start.x, start.value - lift, start.gradient - tilt).with_memo(start.memo)
        return _TiltedLine(line_of(self.batch, untilted, direction), tilt, lift, direction)

    def _lift(self, x: Array) -> float:
        return self._excess.value + dot(self._excess.gradient, x - self.anchor.x)


class _TiltedLine:
    def __init__(self, line: Line, tilt: Array, lift: float, direction: Array) -> None:
        self._line = line
        self._tilt = tilt
        self._lift = lift
        self._rate = dot(tilt, direction)

    def __call__(self, step: float) -> tuple[float, float]:
        value, slope = self._line(step)
        return value + self._lift + step * self._rate, slope + self._rate

    def point(self, step: float) -> Point:
        x, value, gradient = point = self._line.point(step)
        return Point(x, value + self._lift + step * self._rate, gradient + self._tilt).with_memo(point.memo)
