"""What a run learns of how accurate its objective is: the noise of values, and which differences it needs."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from optkit._objectives.box import inside
from optkit._support.arrays import like, namespace
from optkit.protocols import Array, Point, Problem

# The rounding error of a value, in units of its precision. With more, a search takes real rises for noise.
NOISE_ULPS = 16
# A variable counts as zero below this share of its starting size. Less slows a singular minimum at 0.
LEAST_SHARE = 1e-2
# The noise is taken to be this multiple of a sample of it, and a change of value must be this many times what
# the slopes explain to count as such a sample. Less understates the noise, or takes a wrong gradient for it.
MARGIN = 8.0
# Relative jumps above this are a feature of the function, not rounding.
ROUGHEST = 1e-6
# The noise is measured from the fourth differences of SAMPLES values along a line. Their relative spacing is
# the precision to the first of these powers at which most of them differ.
SAMPLES, SPACINGS = 8, (0.6, 0.45, 0.3, 0.15)


@dataclass
class Accuracy:
    precision: float = 0.0
    """The relative precision of values: that of x, or that of their own dtype if it is coarser."""
    double: bool = False
    """Some value was not representable in float32, so the function is known to compute in float64."""
    roughness: float = 0.0
    """The relative noise that line searches have met. It may be a kink, so differences do not heed it."""
    relative_noise: float = 0.0
    absolute_noise: float = 0.0
    central: bool = False
    """Forward differences have taken the run as far as they can, so it takes central ones."""
    typical: Array | None = None
    """The size of each variable, on the host, once differences have shown which starts count as zero."""

    def noise(self, value: float) -> float:
        if not (self.roughness or self.relative_noise or self.absolute_noise):
            return NOISE_ULPS * self.precision * abs(value)
        return max(max(NOISE_ULPS * self.precision, self.roughness) * abs(value), self.measured_noise(value))

    def measured_noise(self, value: float) -> float:
        return max(self.relative_noise * abs(value), self.absolute_noise)

    def coarsen(self, precision: float) -> None:
        self.precision = max(self.precision, precision)

    def learn_precision(self, values: Array) -> None:
        """Infer that the function computes in float32 if several distinct values all fit it exactly."""
        values = values[np.abs(values) < np.finfo(np.float32).max]
        self.double = bool((values.astype(np.float32) != values).any())
        if not self.double and np.unique(values).size > 2:
            self.coarsen(float(np.finfo(np.float32).eps))

    def learn_from_trials(self, trials: list[tuple[float, float, float]], noise: float) -> bool:
        """Raise the noise if a search's (step, value, slope) show more than `noise`. Return whether so."""
        size, largest = abs(trials[0][1]), 0.0
        for (left, before, a), (right, after, b) in pairwise(sorted(trials)):
            jump = abs(after - before)
            if MARGIN * (right - left) * max(abs(a), abs(b)) < jump <= ROUGHEST * size:
                largest = max(largest, jump)
        if largest > noise:
            self.roughness = MARGIN * largest / size
        return largest > noise

    def measure(self, problem: Problem, point: Point) -> float:
        """Measure the noise near `point` (Moré and Wild, 2011). It is 0 if it is too large to be rounding.

        A value's own size is a poor guide to it. Where large terms cancel, as they may when the least value
        is zero, the error is that of the terms, and does not fall with the value.
        """
        x, bounds, xp = point.x, problem.bounds, namespace(point.x)
        signs = irregular(np.random.default_rng(0), xp.ones_like(x))
        if bounds is not None:
            signs = xp.where(bounds[1] - x > x - bounds[0], xp.abs(signs), -xp.abs(signs))

        def value_at(step: Array) -> float:
            return problem.value(inside(problem, x + step))

        for power in SPACINGS:
            spacing = self.precision**power * signs * problem.sizes(x)
            values = np.array([value_at(k * spacing) for k in range(1, SAMPLES + 1)])
            if np.unique(values).size > SAMPLES // 2:
                break
        error = MARGIN * math.sqrt(np.mean(np.diff(values, 4) ** 2) / math.comb(8, 4))
        largest = max(float(np.max(np.abs(values))), abs(point.value))
        if error <= math.sqrt(self.precision) * largest:
            self.relative_noise = max(self.relative_noise, error and error / largest)
            return error and error * abs(point.value) / largest
        far = self.precision ** SPACINGS[-1] * signs * xp.maximum(xp.abs(x), xp.ones_like(x))
        change = abs(value_at(far) - point.value)  # This shows the size of the terms.
        self.absolute_noise = error if error <= math.sqrt(self.precision) * change < math.inf else 0.0
        return self.absolute_noise


def irregular(rng: np.random.Generator, scale: Array) -> Array:
    """A vector in no special direction, each entry of which is between half and all of its `scale`."""
    shares = rng.uniform(-0.5, 0.5, scale.shape[0])
    return like(shares + np.copysign(0.5, shares), scale) * scale
