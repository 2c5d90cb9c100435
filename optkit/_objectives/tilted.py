"""A function plus a linear term: the form that every variance correction takes."""

from dataclasses import dataclass, field

from optkit._objectives.differences import hessian_product
from optkit._objectives.lines import line_of
from optkit._support.arrays import dot
from optkit.protocols import Array, Line, Objective, Point


@dataclass(eq=False, repr=False)
class Corrected:
    """A minibatch objective, corrected by a linear term to match `anchor`'s value and gradient at `anchor.x`.

    If the anchor is a snapshot x₀ with the full gradient u, this is f_S(x) + (u − ∇f_S(x₀))·x plus a
    constant, where f_S is the minibatch. Its gradient is then the SVRG estimate. The minibatch is evaluated
    at the anchor once, when the object is first used.

    Parameters
    ----------
    batch
        A subset of the objective's terms.
    anchor
        The point whose value and gradient the corrected function must match.
    """

    batch: Objective
    anchor: Point
    _known_excess: Point | None = field(default=None, init=False)

    @property
    def _excess(self) -> Point:
        """The anchor's value and gradient, minus those of the minibatch at the same x."""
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
