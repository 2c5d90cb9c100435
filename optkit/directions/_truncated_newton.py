"""Newton's step within a radius, by truncated conjugate gradients (Steihaug, 1983).

The iterates of conjugate gradients grow in length, so they form one path that serves every radius. It is
computed only as far as a search asks, so a rejected step seldom costs another Hessian product.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from optkit._support.arrays import dot
from optkit.linesearch import TrustRegion
from optkit.protocols import Array, Direction, Position

# The solve ends at a relative residual of at most this. A smaller one takes fewer steps and more products.
LOOSEST = 0.1
# The most products in one solve, for each variable. Rounding makes an ill-conditioned solve need over one.
PRODUCTS_PER_VARIABLE = 3
# The legs of the path that are kept, each of two vectors. A radius before them takes its products again.
KEPT_LEGS = 12


@dataclass(frozen=True)
class TruncatedNewton:
    """The path from x towards Newton's step, on which t is the distance from x in the preconditioner's norm.

    It is the rule of a trust-region method, and needs only products with the Hessian. Those come from `hess`,
    `hessp`, the objective or differences of gradients. It follows negative curvature as far as the radius.
    """

    suited_search: ClassVar = TrustRegion()

    def direction(self, largest: float | None, position: Position) -> Direction:
        scaled = position.precondition(position.gradient)
        size = math.sqrt(max(dot(position.gradient, scaled), 0.0))
        if not 0 < size < math.inf:
            return Direction(-scaled, largest)
        largest = max(largest or 0.0, size)
        path = _Path(position, scaled, size, min(LOOSEST, math.sqrt(size / largest)))
        return Direction(scaled / -size, largest, path=path.at, decrease=path.decrease)


class _Leg(NamedTuple):
    """A straight part of the path, start + τ·heading for τ from 0 to `end`."""

    start: Array
    heading: Array
    lengths: tuple[float, float, float]
    """The inner products start·start, start·heading and heading·heading, in the preconditioner's norm."""
    model: tuple[float, float, float]
    """The decrease at the start, its rate in τ there, and the curvature along the heading."""
    end: float

    def squared_length(self, tau: float) -> float:
        return self.lengths[0] + tau * (2 * self.lengths[1] + tau * self.lengths[2])

    def decrease(self, tau: float) -> float:
        return self.model[0] + tau * (self.model[1] - tau * self.model[2] / 2)


class _Path:
    def __init__(self, position: Position, scaled: Array, size: float, tolerance: float) -> None:
        self._position, self._goal = position, tolerance * size * tolerance * size
        self._first = _Leg(0 * scaled, -scaled, (0.0, 0.0, size * size), (0.0, size * size, 0.0), math.inf)
        self._rewind()

    def _rewind(self) -> None:
        self._residual = self._position.gradient
        self._products = PRODUCTS_PER_VARIABLE * self._residual.shape[0]
        self._next: _Leg | None = self._first
        self._legs: deque[_Leg] = deque(maxlen=KEPT_LEGS)

    def at(self, radius: float) -> tuple[Array, Array]:
        leg, tau = self._locate(radius)
        speed = radius / (leg.lengths[1] + tau * leg.lengths[2]) if 0 < tau < leg.end else 0.0
        return self._position.x + (leg.start + tau * leg.heading), speed * leg.heading

    def decrease(self, radius: float) -> float:
        leg, tau = self._locate(radius)
        return leg.decrease(tau)

    def _locate(self, radius: float) -> tuple[_Leg, float]:
        squared = radius * radius
        if self._legs and self._legs[0].lengths[0] > squared:
            self._rewind()
        while self._next is not None and self._next.lengths[0] <= squared:
            self._extend(self._next)
        leg = next(leg for leg in reversed(self._legs) if leg.lengths[0] <= squared)
        room, (_, across, heading) = squared - leg.lengths[0], leg.lengths
        root = across + math.sqrt(across * across + heading * room)
        return leg, min(room / root if root > 0 else 0.0, leg.end)

    def _extend(self, leg: _Leg) -> None:
        """One iteration of conjugate gradients."""
        position, (decrease, rate, _) = self._position, leg.model
        product = position.problem.hessian_product(position.x, leg.heading)
        curvature = dot(leg.heading, product)
        curvature = curvature if math.isfinite(curvature) else 0.0
        tau = rate / curvature if curvature > 0 else math.inf
        leg, following = leg._replace(model=(decrease, rate, curvature), end=tau), None
        if tau < math.inf and self._products > 1:
            self._residual, self._products = self._residual + tau * product, self._products - 1
            scaled = position.precondition(self._residual)
            if self._goal < (squared := dot(self._residual, scaled)) < math.inf:
                beta, (_, across, heading) = squared / rate, leg.lengths
                across, heading = beta * (across + tau * heading), squared + beta * beta * heading
                start, model = leg.start + tau * leg.heading, (leg.decrease(tau), squared, 0.0)
                lengths = leg.squared_length(tau), across, heading
                following = _Leg(start, beta * leg.heading - scaled, lengths, model, math.inf)
        self._next = following
        self._legs.append(leg)
