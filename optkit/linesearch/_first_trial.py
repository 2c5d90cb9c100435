"""The first trial of a search, for searches with no rule of their own."""

import math
from typing import NamedTuple

from optkit._support.arrays import norm
from optkit.protocols import Approach, FirstTrial

# After this many predictions in a row were taken as they stood, the next is doubled. A search that only
# shortens its step could not otherwise recover from one small decrease. Fewer wastes trials on the others.
STREAK = 2
# With nothing to go on, a trial moves x by this share of its length: more leaps onto plateaus more often.
BLIND_SHARE = 0.3


class _Last(NamedTuple):
    length: float = math.nan
    trial: float = math.nan
    streak: int = 0


class PredictedStep:
    """The pieces' own hint; else a prediction from the last step; else a move in proportion to x.

    One prediction expects the last decrease again, and another the last curvature. They tend to err on
    opposite sides, and their geometric mean is simply a move as long as the last.
    """

    def first_trial(self, state: _Last | None, approach: Approach) -> FirstTrial:
        if approach.hint and 0 < approach.hint < math.inf:
            return FirstTrial(approach.hint)
        last, length, step = state or _Last(), norm(approach.direction), math.nan
        streak = last.streak + 1 if approach.last_step == last.trial else 0
        if length > 0:
            step = (2 if streak >= STREAK else 1) * approach.last_step * last.length / length
        if not 0 < step < math.inf:
            step = (BLIND_SHARE * norm(approach.estimate.point.x) or 1.0) / length if length > 0 else 1.0
        step = step if 0 < step < math.inf else 1.0
        return FirstTrial(step, _Last(length, step, streak))
