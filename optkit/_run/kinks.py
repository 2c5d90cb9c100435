"""Whether a run has settled at a kink, where no gradient is small."""

from optkit._objectives.view import View
from optkit._support.arrays import dot, max_abs, namespace
from optkit.protocols import Array, Point

# Across a kink, a probe this many times nearer keeps this share of the change in slope. On a smooth function
# it keeps the inverse of the first number.
NEARER, KEPT = 30.0, 0.2
# The directions tried: more finds a way down along more kinks at once.
MOST_DIRECTIONS = 10
# A way down that gains less than this share of the value is not worth going on for.
NEGLIGIBLE = 1e-5


def has_settled(problem: View, point: Point, size: Array) -> bool:
    """Whether the gradient jumps beside `point`, and no mixture of the gradients around shows a way down.

    Each direction is the shortest mixture of the last one with the gradient that it ran into (Wolfe, 1975).
    Variables are measured against their `size`. With many kinks, this is evidence and no proof.
    """
    x, box, xp = point.x, problem.space.box, namespace(point.x)
    if box is not None:
        size = xp.where(box.holds(x, point.gradient), xp.zeros_like(x), size)

    def probe(step: Array) -> Point:
        return problem.evaluate(box.clip(x + step) if box else x + step)

    mixture, radius = size * point.gradient, problem.meter.precision ** (1 / 4)
    for attempt in range(MOST_DIRECTIONS):
        if not max_abs(mixture) > 0:
            return attempt > 0
        step = size * mixture * (-radius / max_abs(mixture))
        reached = probe(step)
        if attempt == 0:
            far, near = (dot(end.gradient - point.gradient, step) for end in (reached, probe(step / NEARER)))
            if not near > KEPT * far > 0:
                return False
        lowest, stretch = point.value, 1.0
        while reached.value < lowest:
            lowest, stretch = reached.value, 10 * stretch
            if point.value - lowest > NEGLIGIBLE * abs(point.value):
                return False
            reached = probe(stretch * step)
        change = size * reached.gradient - mixture
        share = -dot(mixture, change) / (dot(change, change) or 1.0)
        mixture = mixture + min(max(share, 0.0), 1.0) * change
    return True
