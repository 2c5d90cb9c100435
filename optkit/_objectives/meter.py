"""What a run counts as it evaluates its objective."""

import math
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

from optkit._objectives.accuracy import Accuracy
from optkit._objectives.space import Space
from optkit.protocols import Array, Point


class BudgetSpent(BaseException):
    """Ends a run from inside an evaluation. A piece's `except Exception` must not swallow it."""

    def __init__(self, option: str) -> None:
        self.option = option


@dataclass
class Meter:
    accuracy: Accuracy
    values: int = 0
    gradients: int = 0
    products: int = 0  #: The objective's own Hessian products.
    passes: float = 0.0
    rounds: int = 0
    lowest: Point | None = None
    """The lowest point that a line search or the gradient estimator has evaluated on the whole objective."""
    probing: bool = False
    """Another piece is at work. It may evaluate points that the method cannot reach, so none is recorded."""
    max_values: float = math.inf
    deadline: float = math.inf


class Account(NamedTuple):
    """Where the whole objective, or a subset or smoothing of it, reports its work."""

    meter: Meter
    space: Space | None = None
    share: float = 1.0  #: Its share of the terms.
    whole: bool = True

    def charge(self, values: int = 0, gradients: int = 0, sweeps: float = 0.0) -> None:
        """Count work that is about to be done, or raise if the budget does not cover it."""
        meter = self.meter
        if meter.values + values > meter.max_values:
            raise BudgetSpent("maxfun")
        if meter.deadline < math.inf and meter.values and perf_counter() > meter.deadline:
            raise BudgetSpent("maxtime")
        meter.values += values
        meter.gradients += gradients
        meter.passes += sweeps * self.share

    def note(self, x: Array, value: float, gradient: Array | None = None) -> None:
        """Record the point if it is the lowest so far."""
        lowest = self.meter.lowest
        if not self.whole or self.meter.probing:
            return
        least = lowest.value if lowest and math.isfinite(lowest.value) else math.inf
        if lowest is None or -math.inf < value < least or (value == lowest.value and gradient is not None):
            self.meter.lowest = Point(x, value, gradient)
