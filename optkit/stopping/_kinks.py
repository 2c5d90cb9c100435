"""Whether a run has settled at a kink, where no gradient is small."""

import numpy as np
from scipy.optimize import nnls

from optkit._objectives.accuracy import irregular
from optkit._objectives.box import free_sizes, inside
from optkit._support.arrays import dot, like, max_abs, to_host
from optkit.protocols import Array, Point, Problem, Verdict
from optkit.stopping._escapes import STRIDES, followed
from optkit.stopping._optimality import SMOOTH, ZOOM
from optkit.stopping._outcomes import GO_ON, Outcome
from optkit.stopping._quadratic import MOST_VARIABLES
from optkit.stopping._stencil import Stencil

# The directions tried: more finds a way down along more kinks at once.
MOST_DIRECTIONS = 10
# A way down that gains less than this share of the value is not worth going on for.
NEGLIGIBLE = 1e-5
# Gradients cancel if a convex combination is this share of their length. More takes a ridge for a minimum.
CANCELLED = 1e-3


def check_kink(problem: Problem, point: Point, stuck: bool) -> Verdict:
    """Report KINK if the gradient jumps near `point` and no combination of nearby gradients descends.

    Each direction comes from the shortest convex combination of the last one and the gradient found along it
    (Wolfe, 1975). With many kinks, the result is evidence but not proof. If the run is not `stuck`, the test
    ends at the first sign that the function is smooth, and the run goes on.
    """
    x, size = point.x, free_sizes(problem, point)
    mixture, radius, kinked = size * point.gradient, problem.precision ** (1 / 4), False
    for _ in range(MOST_DIRECTIONS):
        if not max_abs(mixture) > 0:
            break
        step = size * mixture * (-radius / max_abs(mixture))
        reached = problem.evaluate(inside(problem, x + step))
        if not kinked:
            nearer = problem.evaluate(inside(problem, x + step / ZOOM))
            far, near = (dot(end.gradient - point.gradient, step) for end in (reached, nearer))
            kinked = near > SMOOTH * far > 0  # On a smooth function, it is far / ZOOM.
        if not (kinked or stuck):
            break
        if reached.value < point.value:
            lowest = followed(problem, point, reached)
            if point.value - lowest.value > NEGLIGIBLE * abs(point.value):
                return Verdict(restart=lowest)
            # This lies beyond the kink that ended the descent.
            reached = problem.evaluate(inside(problem, x + STRIDES[0] * (lowest.x - x)))
        change = size * reached.gradient - mixture
        share = -dot(mixture, change) / (dot(change, change) or 1.0)
        mixture = mixture + min(max(share, 0.0), 1.0) * change
    return Verdict(ending=Outcome.KINK) if kinked else GO_ON


def prove_kink(problem: Problem, point: Point) -> Verdict:
    """Report KINK only if, besides, a convex combination of nearby gradients vanishes.

    This is gradient sampling (Burke, Lewis and Overton, 2005), with samples near the best direction so far.
    """
    (x, value, _), size, rng = point, free_sizes(problem, point), np.random.default_rng(0)
    radius, heading, gradients, length = problem.precision ** (1 / 4), 0 * x, [], 1.0
    if x.shape[0] > MOST_VARIABLES:
        return GO_ON
    aside = problem.evaluate(inside(problem, x + (step := radius * irregular(rng, size))))
    # Noise makes gradients jump too, but it makes the values jump as well.
    jumps = [problem.value(inside(problem, x + sign * step / ZOOM**3)) - value for sign in (1, -1)]
    if not ZOOM**2 * max(map(abs, jumps)) <= abs(aside.value - value):
        return GO_ON
    # A narrow valley makes them jump as well, but its sides rise with the square of the distance.
    rises = [problem.value(inside(problem, x + k * step)) - value for k in (1, -1, 1 / ZOOM, -1 / ZOOM)]
    far, near = sum(rises[:2]), sum(rises[2:])
    if not near > far / ZOOM**1.5:
        return GO_ON
    start = point if max_abs(size * point.gradient) > 0 else point._replace(gradient=aside.gradient)
    if not (found := check_kink(problem, start, stuck=True)).ending:
        return found
    for _ in range(MOST_DIRECTIONS + 4 * x.shape[0]):
        place = inside(problem, x + radius * (heading + irregular(rng, size)))
        if np.isfinite(gradient := to_host(size) * _one_sided_gradient(problem, place)).all():
            gradients.append(gradient / (np.abs(gradient).max() or 1.0))  # Only their directions matter.
            scaled = np.array(gradients).T
            weights = nnls(np.vstack([scaled, np.ones(len(gradients))]), np.append(0 * gradient, 1.0))[0]
            length = np.abs(mixture := scaled @ weights / weights.sum()).max()
            heading = size * like(mixture / -(length or 1.0), x)
            if length <= CANCELLED:
                break
    reached = problem.evaluate(inside(problem, x + radius * heading))
    lowest = followed(problem, point, reached) if reached.value < value else point
    if value - lowest.value > NEGLIGIBLE * abs(value):
        return Verdict(restart=lowest)
    return found if length <= CANCELLED else GO_ON


def _one_sided_gradient(problem: Problem, x: Array) -> Array:
    """Central differences take long steps, and across a kink they give no gradient of either side."""
    if problem.differences is None:
        return to_host(problem.evaluate(x).gradient).astype(float)
    return to_host(Stencil(problem, Point(x, problem.value(x), None)).forward_point().gradient).astype(float)
