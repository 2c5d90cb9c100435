"""What a run counts and learns as it evaluates its objective."""

import math
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

from optkit._objectives.space import Space
from optkit.protocols import Array, Point


class BudgetSpent(BaseException):
    """Ends a run from inside an evaluation. A piece's `except Exception` must not swallow it."""

    def __init__(self, option: str) -> None:
        self.option = option


@dataclass
class Budget:
    max_values: float = math.inf
    deadline: float = math.inf


@dataclass
class Meter:
    precision: float = 0.0
    """The relative precision of values: that of x, or that of their own dtype if it is coarser."""
    careful: bool = False
    """Forward differences have taken the run as far as they can, so central ones are wanted."""
    typical: Array | None = None
    """The size of each variable, on the host, once differences have shown which starts count as zero."""
    double: bool = False
    """Some value was not representable in float32, so the function is known to compute in float64."""
    noise: float = 0.0
    """The error of values, where it was measured to be more than their precision explains."""
    values: int = 0
    gradients: int = 0
    products: int = 0
    """The objective's own Hessian products."""
    passes: float = 0.0
    rounds: int = 0
    lowest: Point | None = None

    def coarsen(self, precision: float) -> None:
        self.precision = max(self.precision, precision)


class Account(NamedTuple):
    """Where the whole objective, or a subset or smoothing of it, reports its work."""

    meter: Meter
    budget: Budget = Budget()
    space: Space | None = None
    share: float = 1.0
    """Its share of the terms."""
    whole: bool = True

    def charge(self, values: int = 0, gradients: int = 0, sweeps: float = 0.0) -> None:
        """Count work that is about to be done, or raise if the budget does not cover it."""
        meter, budget = self.meter, self.budget
        if meter.values + values > budget.max_values:
            raise BudgetSpent("maxfun")
        if budget.deadline < math.inf and meter.values and perf_counter() > budget.deadline:
            raise BudgetSpent("maxtime")
        meter.values += values
        meter.gradients += gradients
        meter.passes += sweeps * self.share

    def note(self, x: Array, value: float, gradient: Array | None = None) -> None:
        """Record the point if it is the lowest seen so far on the whole objective."""
        lowest = self.meter.lowest
        if self.whole and (
            lowest is None
            or -math.inf < value < lowest.value
            or (value == lowest.value and gradient is not None)
        ):
            self.meter.lowest = Point(x, value, gradient)
