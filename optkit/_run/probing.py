"""What the checks of a point share: the sizes of the variables, and the rounding error of values."""

import math

import numpy as np

from optkit._objectives.view import View
from optkit._support.arrays import like, namespace
from optkit.protocols import Array, Point

# A variable counts as zero below this share of its starting size. With a smaller share, a singular minimum at
# 0 takes more steps.
LEAST_SHARE = 1e-2
# The noise is measured from the fourth differences of this many values along a line. More values measure it
# better.
SAMPLES = 8
# The relative spacing of those values, as a power of the precision. While too few of them differ, the spacing
# is multiplied by WIDENING, at most MOST_WIDENINGS times.
SPACING, WIDENING, MOST_WIDENINGS = 0.6, 100.0, 5
# The error is taken to be this many standard deviations.
SAFETY = 8.0
# The size of the function's terms is estimated from its change when each variable moves by this share of its
# size, or of 1 if that is more.
FAR = 1e-2


def sizes(problem: View, x: Array) -> Array:
    """The size of each variable, against which its changes are measured. It is never zero."""
    xp, typical = namespace(x), (problem.differenced or problem.space).typical
    return xp.maximum(xp.abs(x), like(LEAST_SHARE * typical, x))


def inside(problem: View, x: Array) -> Array:
    return problem.space.box.clip(x) if problem.space.box else x


def generic(rng: np.random.Generator, scale: Array) -> Array:
    """A vector in no special direction, each entry of which is between half and all of its `scale`."""
    shares = rng.uniform(-0.5, 0.5, scale.shape[0])
    return like(shares + np.copysign(0.5, shares), scale) * scale


def measured_error(problem: View, point: Point) -> float:
    """The rounding error of values near `point` (Moré and Wild, 2011); 0 if it is too large to be rounding.

    A value's own size is a poor guide to it. Where large terms cancel, as they may when the least value is
    zero, the error is that of the terms.
    """
    x, box, precision, xp = point.x, problem.space.box, problem.meter.precision, namespace(point.x)
    signs = generic(np.random.default_rng(0), xp.ones_like(x))
    if box is not None:
        signs = xp.where(box.upper - x > x - box.lower, xp.abs(signs), -xp.abs(signs))

    def value_at(step: Array) -> float:
        return problem.value(inside(problem, x + step))

    spacing = precision**SPACING * signs * sizes(problem, x)
    for _ in range(MOST_WIDENINGS + 1):
        values = np.array([value_at(k * spacing) for k in range(1, SAMPLES + 1)])
        if np.unique(values).size > SAMPLES // 2:
            break
        spacing = WIDENING * spacing
    error = SAFETY * math.sqrt(np.mean(np.diff(values, 4) ** 2) / math.comb(8, 4))
    largest = max(float(np.max(np.abs(values))), abs(point.value))
    if error <= math.sqrt(precision) * largest:  # It is in proportion to the values.
        return error and error * abs(point.value) / largest
    change = abs(value_at(FAR * signs * xp.maximum(xp.abs(x), xp.ones_like(x))) - point.value)
    return error if error <= math.sqrt(precision) * change < math.inf else 0.0
