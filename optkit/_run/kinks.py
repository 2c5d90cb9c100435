"""Whether a run has settled at a kink, where no gradient is small."""

from optkit._objectives.view import View
from optkit._run.audit import Report
from optkit._run.outcomes import Outcome
from optkit._run.probing import inside, sizes
from optkit._run.ways_on import STRIDES, followed
from optkit._support.arrays import dot, max_abs, namespace
from optkit.protocols import Point

# Across a kink, a probe this many times nearer keeps this share of the change in slope. On a smooth function
# it keeps the inverse of the first number.
NEARER, KEPT = 30.0, 0.2
# The directions tried: more finds a way down along more kinks at once.
MOST_DIRECTIONS = 10
# A way down that gains less than this share of the value is not worth going on for.
NEGLIGIBLE = 1e-5
# The first of the strides that led higher was this many times the last that led lower.
OVERSHOOT = STRIDES[0]


def kink_report(problem: View, point: Point, stuck: bool) -> Report:
    """KINK if the gradient jumps beside `point`, and no mixture of the gradients around shows a way down.

    Each direction is the shortest mixture of the last one with the gradient that it ran into (Wolfe, 1975).
    With many kinks, this is evidence and no proof. A run that is not `stuck` is let go on at the first sign
    that the function is smooth.
    """
    x, box, xp, size = point.x, problem.space.box, namespace(point.x), sizes(problem, point.x)
    if box is not None:
        size = xp.where(box.holds(x, point.gradient), xp.zeros_like(x), size)
    mixture, radius, kinked = size * point.gradient, problem.meter.precision ** (1 / 4), False
    for _ in range(MOST_DIRECTIONS):
        if not max_abs(mixture) > 0:
            break
        step = size * mixture * (-radius / max_abs(mixture))
        reached = problem.evaluate(inside(problem, x + step))
        if not kinked:
            nearer = problem.evaluate(inside(problem, x + step / NEARER))
            far, near = (dot(end.gradient - point.gradient, step) for end in (reached, nearer))
            kinked = near > KEPT * far > 0
        if not (kinked or stuck):
            break
        if reached.value < point.value:
            lowest = followed(problem, point, reached)
            if point.value - lowest.value > NEGLIGIBLE * abs(point.value):
                return Report(Outcome.RUNNING, lowest)
            reached = problem.evaluate(
                inside(problem, x + OVERSHOOT * (lowest.x - x))
            )  # Past what ended the fall.
        change = size * reached.gradient - mixture
        share = -dot(mixture, change) / (dot(change, change) or 1.0)
        mixture = mixture + min(max(share, 0.0), 1.0) * change
    return Report(Outcome.KINK if kinked else Outcome.STALLED if stuck else Outcome.RUNNING)
