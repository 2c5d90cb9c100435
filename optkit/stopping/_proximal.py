"""A test of whether a point minimizes f + h, where the gradient of f alone does not vanish.

At a minimizer, a proximal gradient step of any size stays where it is. One size cannot show that, since a
size that suits the variable of highest curvature hardly moves the others. So after a first test with that
size, each variable is tested with its own.
"""

import math
from collections.abc import Iterator

import numpy as np

from optkit._objectives.accuracy import irregular
from optkit._support.arrays import max_abs, namespace, norm, to_host
from optkit.protocols import Array, Iteration, Point, Problem, Verdict
from optkit.stopping._optimality import strictness
from optkit.stopping._outcomes import GO_ON, Outcome
from optkit.stopping._trend import Trend
from optkit.stopping._valleys import valley


def seems_stationary(now: Iteration, trend: Trend) -> bool:
    """Whether a step is short whose size is 1 over the curvature along the last step."""
    problem, (x, _, gradient), last = now.problem, now.point, trend.last
    if last is None or not (change := norm(gradient - last.gradient)) > 0:
        return now.gradient_norm == 0
    step = norm(x - last.x) / change or 1.0
    return norm(_move(problem, now.point, step)) <= trend.tolerance(now) * norm(problem.sizes(x))


def check_proximal(now: Iteration, trend: Trend) -> Verdict:
    """End with STATIONARY if no variable wants to move. Otherwise give a lower point, if one is found."""
    problem, point, xp = now.problem, now.point, namespace(now.point.x)
    x, radius = point.x, problem.precision ** (1 / 3)
    # Zeros stay as they are, since they may lie on a kink of the penalty or on the edge of the set.
    sizes = xp.abs(x) / strictness(problem, x, trend.tolerance(now)) if max_abs(x) > 0 else problem.sizes(x)
    aside = irregular(np.random.default_rng(0), radius * sizes)
    probe = problem.evaluate(problem.proximal_step(x + aside, 0.0))
    # The step size with which each variable's change of slope, over a relative move of 1, would move it by 1.
    change = to_host(xp.abs(probe.gradient - point.gradient)).astype(float) / radius
    sizes = np.where(to_host(sizes) > 0, to_host(sizes), to_host(problem.sizes(x)))
    powers = np.round(np.log10(sizes / np.maximum(change, radius * np.abs(to_host(point.gradient)))))
    moves = np.zeros(len(powers))
    for power in np.unique(powers[np.isfinite(powers)]):
        moves = np.where(powers == power, to_host(_move(problem, point, 10.0**power)), moves)
    excess, noise, lowest = abs(moves) / sizes, problem.noise(point.value), point
    if excess.max() > trend.tolerance(now) and not trend.stuck:
        return GO_ON
    # A run that cannot get nearer is as good as at a minimizer, unless one of these steps lowers the value.
    for power in np.unique(powers[excess > trend.tolerance(now)]):
        own = xp.asarray((powers == power).astype(float), dtype=x.dtype, device=x.device)
        lowest = min(lowest, *_ever_longer(problem, point, own, 10.0**power), key=lambda trial: trial.value)
    fall = point.value - lowest.value  # In tiny units, the function's own shape may be measured as noise.
    if fall > noise and (fall > radius * abs(now.start_value) > 0 or fall > problem.measure_noise(point)):
        return Verdict(restart=lowest)
    excess[sizes < problem.precision * to_host(problem.sizes(problem.start))] = 0.0  # Zero, but for rounding.
    tilt = np.nan_to_num(-moves / 10.0**powers) - to_host(point.gradient)
    passed = Verdict(ending=Outcome.STATIONARY) if excess.max() <= problem.precision ** (1 / 4) else GO_ON
    return valley(now, xp.abs(x), change, noise, tilt) or passed


def _ever_longer(problem: Problem, point: Point, own: Array, usual: float) -> Iterator[Point]:
    """The point, and proximal steps from it of all the variables and of those marked in `own`.

    A step that is too short to raise the value shows nothing, so the steps grow until they do, or end.
    """
    yield point
    last = x = point.x
    for power in range(-2, round(-2 * math.log10(problem.precision))):
        whole = x + _move(problem, point, float(usual * 10.0**power))
        trials = [problem.evaluate(problem.proximal_step(x + share * (whole - x), 0.0)) for share in (1, own)]
        yield from (trial for trial in trials if math.isfinite(trial.value))
        level = trials[1].value <= point.value + problem.noise(point.value)
        if power >= 3 and not (level and max_abs(trials[1].x - last) > 0):
            return
        last = trials[1].x


def _move(problem: Problem, point: Point, step: float) -> Array:
    return problem.proximal_step(point.x - step * point.gradient, step) - point.x
