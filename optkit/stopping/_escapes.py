"""Ways down that a method does not find by itself, as from a plateau or from a maximum on a bound."""

import math

import numpy as np

from optkit._objectives.accuracy import LEAST_SHARE, irregular
from optkit._objectives.box import Box, inside
from optkit._support.arrays import dot, max_abs, namespace
from optkit.protocols import Array, CurvatureRequest, Point, Problem, Verdict
from optkit.stopping._outcomes import Outcome

# When a probe is lower, these multiples of its step are tried for as long as the value keeps falling.
STRIDES = (10.0, 1e2, 1e3, 1e4)
# The moves that look for the edge of a plateau. RETREATS are the shares that are kept of the way from the
# start, or from zero, and DETOURS are relative moves in a random direction.
RETREATS, DETOURS = (0.5, 0.25, 0.1, 1e-2, 1e-4, 1e-6), (1e-3, -1e-3, 0.1, -0.1, 1.0, -1.0)
# A variable that has grown by this factor, from its start or from 1, may be on its way to infinity.
RUNAWAY = 1e4

_PLATEAU = Verdict(ending=Outcome.PLATEAU)


def followed(problem: Problem, point: Point, lower: Point) -> Point:
    """The lowest point on the way from `point` through `lower`, in ever longer strides."""
    step = lower.x - point.x
    for stretch in STRIDES:
        further = _usable(problem, inside(problem, point.x + stretch * step))
        if not (further and -math.inf < further.value < lower.value):
            break
        lower = further
    return lower


def way_off_bounds(problem: Problem, point: Point, noise: float) -> Point | None:
    """A lower point, if some variable on a bound has a slope that leads inwards just beside it."""
    if problem.bounds is None:
        return None
    xp, box, (x, value, gradient) = namespace(point.x), Box(*problem.bounds), point
    sides = xp.astype(x == box.lower, x.dtype) - xp.astype(x == box.upper, x.dtype)
    sides = xp.where(box.holds(x, gradient), sides, xp.zeros_like(x))
    if max_abs(sides) == 0:
        return None
    lengths = xp.minimum(xp.maximum(xp.abs(x), problem.sizes(0 * x) / LEAST_SHARE), box.upper - box.lower)
    inwards = problem.precision ** (1 / 4) * sides * lengths
    loose = sides * problem.evaluate(box.clip(x + inwards)).gradient < 0
    for share in (1.0, *STRIDES[:-1]) if bool(xp.any(loose)) else ():
        other = problem.value(place := box.clip(xp.where(loose, x + share * inwards, x)))
        if other < value - noise:
            return _usable(problem, place)
        if not other <= value + noise:
            break
    return None


def way_by_model(problem: Problem, point: Point, nit: int) -> Point | None:
    """A clearly lower point along the Newton step of the objective's own model of its Hessian.

    That sees along valleys which are too narrow for differences. It may cost as much as the run so far.
    """
    rough = problem.run_traits.curvature_cost > nit
    step = -problem.curvature_model(CurvatureRequest(point, rough)).solve(point.gradient)
    return fall_along(problem, point, step, -dot(point.gradient, step), problem.noise(point.value))


def fall_along(problem: Problem, point: Point, step: Array, promise: float, noise: float) -> Point | None:
    """A clearly lower point on a `step`, over which the slope at its start would lower f by `promise`."""
    enough = max(problem.run_traits.gap_enough * abs(point.value), noise)
    for share in (1.0, *RETREATS):
        if not share * promise > enough:
            break
        place = inside(problem, problem.proximal_step(point.x + share * step, 0.0))
        if problem.value(place) < point.value - enough:
            return _usable(problem, place)
    return None


def plateau(problem: Problem, point: Point, flat: Array, alone: bool, noise: float) -> Verdict | None:
    """Move the `flat` variables far from `point`, to tell a plateau from variables that are unused.

    Ask for a restart if a move finds a lower value. Report a plateau if the function stays level and the flat
    variables are `alone`, which means that no other variable has a slope or a curvature.
    """
    xp, bounds, (x, value, _) = namespace(point.x), problem.bounds, point
    zeros, lengths = xp.zeros_like(x), xp.maximum(xp.abs(x), xp.ones_like(x))
    back = xp.where(flat, problem.start - x, zeros)
    aside = irregular(np.random.default_rng(0), xp.where(flat, lengths, zeros))
    retreats = [x + (1 - share) * back for share in RETREATS if max_abs(back) > 0]
    places = [inside(problem, place) for place in retreats + [x + share * aside for share in DETOURS]]
    values = [problem.value(place) for place in places]
    if lower := [k for k, other in enumerate(values) if -math.inf < other < value - noise]:
        if alone and not retreats:  # The run began here, which the caller should be told.
            return _PLATEAU
        return _towards(problem, places[min(lower, key=values.__getitem__)])
    level = [abs(other - value) <= noise for other in values[len(retreats) :]]
    # A sum of losses can be level at its minimum of zero, and a bound can cut a detour short. In these cases,
    # report a plateau only if every detour is level and the variables have not moved from the start.
    if value == 0 or (bounds and bool(xp.any((x == bounds[0]) | (x == bounds[1])))):
        return _PLATEAU if alone and all(level) and not retreats else None
    return _PLATEAU if alone and any(level[-4:]) else None


def asymptote(problem: Problem, point: Point, noise: float) -> Verdict | None:
    """Test variables that have grown huge, and may be heading for an asymptote.

    Ask for a restart if shrinking them lowers the value, and report a plateau if doubling does not raise it.
    """
    xp, (x, value, _), start = namespace(point.x), point, problem.start
    if not bool(xp.any(xp.abs(x) > RUNAWAY * xp.maximum(xp.abs(start), xp.ones_like(x)))):
        return None
    grown = xp.abs(x) > RUNAWAY * xp.where(start == 0, xp.ones_like(x), xp.abs(start))
    grown = grown & (inside(problem, 2 * x) == 2 * x)
    if not bool(xp.any(grown)):
        return None
    places = [inside(problem, xp.where(grown, share * x, x)) for share in (2.0, *RETREATS)]
    values = [problem.value(place) for place in places]
    if lower := [k for k in range(1, len(values)) if -math.inf < values[k] < value - noise]:
        return _towards(problem, places[min(lower, key=values.__getitem__)])
    return _PLATEAU if values[0] <= value + noise else None


def _towards(problem: Problem, x: Array) -> Verdict:
    return Verdict(restart=point) if (point := _usable(problem, x)) else _PLATEAU


def _usable(problem: Problem, x: Array) -> Point | None:
    point = problem.evaluate(x)
    return point if math.isfinite(max_abs(point.gradient)) else None
