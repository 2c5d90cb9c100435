"""Derivatives by finite differences."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from optkit._support.arrays import epsilon, max_abs, norm
from optkit._support.checks import check_choice, check_positive
from optkit.protocols import Array, Objective

# For each scheme, the power of the precision at which a step balances rounding against truncation.
SCHEMES = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1.0}
# A variable's difference step shrinks with it, down to this share of its starting size. Less suits a variable
# that ends many orders of magnitude smaller than it began, and more suits one that passes through zero.
LEAST_SHARE = 1e-3
# A step grows until the value moves by this many rounding errors. More trades noise for truncation error.
RESOLVED = 100.0
# No step is lengthened beyond this power of the precision, times the size of its variable or 1.
WIDEST = 1 / 5
# A central difference gets two more samples if it is below NEAR_ZERO times the second difference, and that is
# above CLEAR_BEND times the rounding error. Looser limits cost calls and gain digits.
NEAR_ZERO, CLEAR_BEND = 1.0, 1e5
# How often a step may be tried again, longer or away from where the function is not finite.
RETRIES = 3

Sampler: TypeAlias = Callable[[Array, Array], Array]
"""(indices, coordinates) ↦ for each pair, the value with that one variable moved to that coordinate."""


@dataclass(frozen=True)
class CentralDifferences:
    """The gradient (f(x + h·eᵢ) − f(x − h·eᵢ)) / 2h, to pass as `jac`.

    `step` is one absolute h for all variables. The CGVR paper uses 1e-4. By default, each variable gets its
    own h, chosen from its size and the floating-point precision.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        check_positive("step", self.step)


class Site(NamedTuple):
    """Where slopes are wanted. All arrays are flat and on the host."""

    x: Array
    value: float
    scale: Array  #: The scale of each variable, to which its difference step is proportional.
    widest_scale: Array  #: The most that `scale` may be stretched where the value does not respond.
    precision: float
    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    noise: float = 0.0  #: The error of values, where it is more than their precision explains.


def typical_sizes(start: Array) -> Array:
    """Guess each variable's scale from a start on the host, as its magnitude but at most 1.

    An entry that is zero, or whose square underflows, gives no information and gets the scale 1.
    """
    return np.where(start * start == 0, 1.0, np.minimum(np.abs(start), 1.0))


def site_at(x: Array, value: float, typical: Array | float, precision: float) -> Site:
    size = np.abs(x).astype(float)
    # A large variable may be a position, with features far narrower than itself, so its scale lags its size.
    lagging = np.clip(size ** (2 / 3), precision**WIDEST * size, size)
    return Site(x, value, np.maximum(lagging, LEAST_SHARE * typical), np.maximum(size, 1.0), precision)


@dataclass(frozen=True, eq=False)
class Differences:
    """One of SciPy's schemes, with the steps that the user chose, if any."""

    scheme: str = "3-point"
    step: Any = None
    relative_step: Any = None
    map: Callable[[Callable[[Array], Any], Iterable[Array]], Iterable[Any]] | None = None
    """Evaluates many points at once."""
    stretch: float = 1.0  #: A factor on the steps that are chosen automatically.
    adaptive: bool = False
    """A run starts with forward differences, and turns to this scheme once their error matters."""

    def __post_init__(self) -> None:
        check_choice("jac", self.scheme, SCHEMES)
        for name, step in (("eps", self.step), ("finite_diff_rel_step", self.relative_step)):
            for entry in np.ravel(step):
                check_positive(name, entry)

    @property
    def automatic(self) -> bool:
        return self.step is None and self.relative_step is None

    def slopes(self, sample: Sampler, site: Site) -> Array:
        """The partial derivatives. No sample lies outside the bounds; a variable that is fixed gets zero."""
        x = site.x
        steps = self._first_steps(site)
        if self.scheme == "cs":
            return sample(np.arange(x.size), x + 1j * steps).imag / steps
        lower, upper = np.full(x.size, site.lower), np.full(x.size, site.upper)
        below, above = x - lower, upper - x
        widest = self.stretch * site.precision**WIDEST * site.widest_scale if self.automatic else steps.copy()
        rounding = self.stretch**2 * max(site.precision * abs(site.value), site.noise)

        def measure(which: Array, offsets: Array) -> tuple[Array, Array]:
            """The offsets as they are after rounding, and the rise of the value at each."""
            moved = np.minimum(np.maximum(x[which] + offsets, lower[which]), upper[which]).astype(x.dtype)
            values = sample(np.tile(which, len(moved)), moved.ravel()).reshape(moved.shape)
            return moved - x[which].astype(float), values - site.value

        slopes, count = np.zeros(x.size), 1 if self.scheme == "2-point" else 2
        pending = np.flatnonzero(below + above > 0)
        for attempt in range(RETRIES + 1):
            step, room = steps[pending], (below[pending], above[pending])
            offsets, rises = measure(pending, offsets_within(step, *room, count))
            slopes[pending] = _slope(offsets, rises)

            if self.automatic and self.scheme == "3-point":
                delicate = _is_delicate(rises, rounding) & (np.minimum(*room) >= 2 * step)
                if delicate.any():  # Richardson's extrapolation cancels the error of order h².
                    which = pending[delicate]
                    error = (_slope(*measure(which, 2 * offsets[:, delicate])) - slopes[which]) / 3
                    slopes[which] -= np.where(np.isfinite(error), error, 0.0)

                slopes[pending[rises.min(axis=0) == 0]] = 0.0  # Level on one side, and no lower on the other.

            change, undefined = np.abs(rises).max(axis=0), ~np.isfinite(rises)
            faint = (change <= RESOLVED * rounding) & (step < widest[pending])
            if not (faint.any() or undefined.any()):
                break
            # Lengthen the step as if the value rose with its square, or by far more if it did not change.
            blind = np.maximum(100.0, (widest[pending] / step) ** (1 / max(RETRIES - attempt, 1)))
            growth = np.where(change > rounding, 3 * np.sqrt(RESOLVED * rounding / change), blind)
            steps[pending] = np.where(faint, np.minimum(growth * step, widest[pending]), step)
            # At the edge of the function's domain, use the other side and a shorter step.
            left, right = (undefined & (offsets < 0)).any(axis=0), (undefined & (offsets > 0)).any(axis=0)
            below[pending[left & ~right & (room[1] > 0)]] = 0
            above[pending[right & ~left & (room[0] > 0)]] = 0
            edge = pending[left | right]
            steps[edge] = widest[edge] = steps[edge] / 100
            pending = pending[faint | left | right]
        return slopes

    def _first_steps(self, site: Site) -> Array:
        given = self.relative_step if self.step is None else self.step
        size = np.maximum(site.scale, np.abs(site.x))
        if given is None:
            scale = site.scale if self.scheme == "3-point" else size
            return self.stretch * site.precision ** SCHEMES[self.scheme] * scale
        given = np.ravel(given).astype(float)
        if given.size not in (1, site.x.size):
            raise ValueError(f"there are {given.size} difference steps for {site.x.size} variables")
        steps = given * (size if self.step is None else np.ones(site.x.size))
        return steps if self.scheme == "cs" else np.maximum(steps, 2 * np.spacing(np.abs(site.x)))


def offsets_within(steps: Array, below: Array, above: Array, count: int) -> Array:
    """`count` rows of offsets, one or two, for variables that have this much room below and above."""
    upwards = (above >= count * steps) | (above >= below)
    near = np.where(upwards, np.minimum(steps, above / count), -np.minimum(steps, below / count))
    if count == 1:
        return near[None]
    central = np.minimum(below, above) >= steps
    return np.array([np.where(central, steps, near), np.where(central, -steps, 2 * near)])


def _is_delicate(rises: Array, rounding: float) -> Array:
    """Mark the central differences that are so close to zero that their truncation error matters."""
    bend = np.abs(rises[0] + rises[1])
    return (np.abs(rises[0] - rises[1]) < NEAR_ZERO * bend) & (bend > CLEAR_BEND * rounding)


def _slope(offsets: Array, rises: Array) -> Array:
    """The slope at 0 of the line or parabola through (0, 0) and the samples."""
    a, b = offsets[0], offsets[-1]
    secant_a, secant_b = rises[0] / a, rises[-1] / b
    return np.where((a == b) | (a == 0), secant_b, secant_a * (b / (b - a)) - secant_b * (a / (b - a)))


def hessian_product(objective: Objective, x: Array, vector: Array) -> Array:
    """∇²f(x)·vector, as a central difference of gradients."""
    length = norm(vector)
    if length == 0:
        return vector
    step = epsilon(x) ** (1 / 3) * max(max_abs(x), 1.0) / length
    above = objective.value_and_gradient(x + step * vector)[1]
    below = objective.value_and_gradient(x - step * vector)[1]
    return (above - below) / (2 * step)
