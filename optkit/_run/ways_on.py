"""Ways down that a method does not find by itself, as from a plateau or from a maximum on a bound."""

import math
from typing import NamedTuple

import numpy as np

from optkit._objectives.view import View
from optkit._run.probing import LEAST_SHARE, generic, inside, sizes
from optkit._support.arrays import max_abs, namespace
from optkit.protocols import Array, Point

# When a probe is lower, these multiples of its step are tried for as long as the value keeps falling.
STRIDES = (10.0, 1e2, 1e3, 1e4)
# The steps away from a bound that are tried, as multiples of the first probe's length, until one lowers the
# value.
RELEASES = (1.0, 30.0, 1000.0)
# The moves that look for the edge of a plateau. RETREATS are fractions of the way back to the start, and
# DETOURS are relative moves in a random direction.
RETREATS, DETOURS = (0.5, 0.75, 0.9, 0.97, 1.0), (1e-3, -1e-3, 0.1, -0.1, 1.0, -1.0)
# A variable that has grown by this factor, from its start or from 1, may be on its way to infinity.
RUNAWAY = 1e4
# The shares of their size at which such variables are tried.
SHRINKINGS = (0.5, 1e-2, 1e-4, 1e-6)


class Plateau(NamedTuple):
    edge: Point | None = None
    """A lower point from which the run can go on."""


def followed(problem: View, point: Point, lower: Point) -> Point:
    """The lowest point on the way from `point` through `lower`, in ever longer strides."""
    step = lower.x - point.x
    for stretch in STRIDES:
        further = _usable(problem, inside(problem, point.x + stretch * step))
        if not (further and -math.inf < further.value < lower.value):
            break
        lower = further
    return lower


def way_off_bounds(problem: View, point: Point, noise: float) -> Point | None:
    """A lower point, if some variable on a bound has a slope that leads inwards just beside it."""
    xp, box, (x, value, gradient) = namespace(point.x), problem.space.box, point
    if box is None:
        return None
    sides = xp.astype(x == box.lower, x.dtype) - xp.astype(x == box.upper, x.dtype)
    sides = xp.where(box.holds(x, gradient), sides, xp.zeros_like(x))
    if max_abs(sides) == 0:
        return None
    lengths = xp.minimum(xp.maximum(xp.abs(x), sizes(problem, 0 * x) / LEAST_SHARE), box.upper - box.lower)
    inwards = problem.meter.precision ** (1 / 4) * sides * lengths
    loose = sides * problem.evaluate(box.clip(x + inwards)).gradient < 0
    for share in RELEASES if bool(xp.any(loose)) else ():
        other = problem.value(place := box.clip(xp.where(loose, x + share * inwards, x)))
        if other < value - noise:
            return _usable(problem, place)
        if not other <= value + noise:
            break
    return None


def plateau(problem: View, point: Point, flat: Array, alone: bool, noise: float) -> Plateau | None:
    """Move the `flat` variables far from `point`, to tell a plateau from variables that are unused.

    Return a `Plateau` if a move finds a lower value. Also return one if the function stays level and the flat
    variables are `alone`, which means that no other variable has a slope or a curvature. Otherwise return
    None.
    """
    xp, space, (x, value, _) = namespace(point.x), problem.space, point
    zeros, lengths = xp.zeros_like(x), xp.maximum(xp.abs(x), xp.ones_like(x))
    back = xp.where(flat, space.start - x, zeros)
    aside = generic(np.random.default_rng(0), xp.where(flat, lengths, zeros))
    retreats = [x + share * back for share in RETREATS if max_abs(back) > 0]
    places = [inside(problem, place) for place in retreats + [x + share * aside for share in DETOURS]]
    values = [problem.value(place) for place in places]
    if lower := [k for k, other in enumerate(values) if -math.inf < other < value - noise]:
        if alone and not retreats:  # The run began here, which the caller should be told.
            return Plateau()
        return Plateau(_usable(problem, places[min(lower, key=values.__getitem__)]))
    level = [abs(other - value) <= noise for other in values[len(retreats) :]]
    # A sum of losses can be level at its minimum of zero, and a bound can cut a detour short. In these cases,
    # report a plateau only if every detour is level and the variables have not moved from the start.
    if value == 0 or (space.box and bool(xp.any((x == space.box.lower) | (x == space.box.upper)))):
        return Plateau() if alone and all(level) and not retreats else None
    return Plateau() if alone and any(level[-4:]) else None


def asymptote(problem: View, point: Point, noise: float) -> Plateau | None:
    """Test variables that have grown huge, and may be heading for an asymptote.

    Return a `Plateau` with a lower point if shrinking them lowers the value, or one without if doubling them
    does not raise it. Otherwise return None.
    """
    xp, (x, value, _), start = namespace(point.x), point, problem.space.start
    if not bool(xp.any(xp.abs(x) > RUNAWAY * xp.maximum(xp.abs(start), xp.ones_like(x)))):
        return None
    grown = xp.abs(x) > RUNAWAY * xp.where(start == 0, xp.ones_like(x), xp.abs(start))
    grown = grown & (inside(problem, 2 * x) == 2 * x)
    if not bool(xp.any(grown)):
        return None
    places = [inside(problem, xp.where(grown, share * x, x)) for share in (2.0, *SHRINKINGS)]
    values = [problem.value(place) for place in places]
    if lower := [k for k in range(1, len(values)) if -math.inf < values[k] < value - noise]:
        return Plateau(_usable(problem, places[min(lower, key=values.__getitem__)]))
    return Plateau() if values[0] <= value + noise else None


def _usable(problem: View, x: Array) -> Point | None:
    point = problem.evaluate(x)
    return point if math.isfinite(max_abs(point.gradient)) else None
