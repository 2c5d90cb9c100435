"""Whether a run has settled at a kink, where no gradient is small."""

from optkit._objectives.box import Box, inside
from optkit._support.arrays import dot, max_abs, namespace
from optkit.protocols import Point, Problem, Verdict
from optkit.stopping._escapes import STRIDES, followed
from optkit.stopping._optimality import SMOOTH, ZOOM
from optkit.stopping._outcomes import GO_ON, Outcome

# The directions tried: more finds a way down along more kinks at once.
MOST_DIRECTIONS = 10
# A way down that gains less than this share of the value is not worth going on for.
NEGLIGIBLE = 1e-5


def check_kink(problem: Problem, point: Point, stuck: bool) -> Verdict:
    """Report KINK if the gradient jumps near `point` and no combination of nearby gradients descends.

    Each direction comes from the shortest convex combination of the last one and the gradient found along it
    (Wolfe, 1975). With many kinks, the result is evidence but not proof. If the run is not `stuck`, the test
    ends at the first sign that the function is smooth, and the run goes on.
    """
    x, xp, size = point.x, namespace(point.x), problem.sizes(point.x)
    if problem.bounds is not None:
        size = xp.where(Box(*problem.bounds).holds(x, point.gradient), xp.zeros_like(x), size)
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
