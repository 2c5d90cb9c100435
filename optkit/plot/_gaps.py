"""From the values of runs to their distances from the optimum."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

# Differences below this share of the objective are within the rounding of a long sum.
RESOLUTION = 1e-14


def column(label: str, result: Any, name: str) -> Vector:
    """One column of a result's history, or of a table that is such a history."""
    history = getattr(result, "history", result)
    try:
        return np.atleast_1d(np.asarray(history[name], dtype=float))
    except (KeyError, IndexError, TypeError, ValueError):
        if name != "iteration":
            raise ValueError(
                f"{label!r} has no history of {name!r}. Give results of optkit.minimize, or tables with the "
                "columns of their `history`; scipy.optimize.minimize keeps none."
            ) from None
    # A method that starts on a minibatch has no record of iteration 0.
    length = len(column(label, result, "fun"))
    return np.arange(length, dtype=float) + getattr(result, "nit", length - 1) - (length - 1)


class Gap(NamedTuple):
    """How a value is turned into a gap, and what the axis is then called."""

    reference: float
    unit: float
    floor: float
    label: str

    @classmethod
    def of(cls, runs: Iterable[Vector], optimum: float | None, floor: float | None) -> Self:
        values = np.concatenate(list(runs))
        values = values[np.isfinite(values)]
        if not values.size:
            raise ValueError("there is nothing to plot: no run recorded a finite value")
        least = float(values.min())
        if optimum is not None and not math.isfinite(optimum):
            raise ValueError(f"optimum must be a finite number, not {optimum!r}")
        if optimum:
            gap = cls(optimum, abs(optimum), floor or RESOLUTION, "relative gap $(f - f^*)\\,/\\,|f^*|$")
        else:
            reference = least if optimum is None else 0.0
            above = values[values > reference] - reference
            smallest = max(RESOLUTION * abs(reference), float(above.min()) / 10 if above.size else RESOLUTION)
            label = "$f$ − least value seen" if optimum is None else "gap $f - f^*$"
            gap = cls(reference, 1.0, floor or smallest, label)
        if (least - gap.reference) / gap.unit < -max(gap.floor, RESOLUTION):
            raise ValueError(
                f"{optimum!r} is not the optimum: a run reached {least!r}. "
                "If it is only approximate, give its accuracy as floor."
            )
        return gap._replace(floor=10.0 ** math.ceil(math.log10(gap.floor) - 1e-9))

    def __call__(self, values: Vector) -> Vector:
        with np.errstate(over="ignore"):
            gaps = np.maximum((values - self.reference) / self.unit, self.floor)
        return np.where(np.isfinite(gaps), gaps, np.nan)
