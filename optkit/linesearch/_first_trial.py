"""The first trial of a search, for searches with no rule of their own."""

import math
from typing import NamedTuple

from optkit._support.arrays import norm
from optkit.protocols import Approach, FirstTrial

# After this many first trials in a row were accepted, the next is doubled. A search that only shortens its
# step could not otherwise recover from one small step. A lower number wastes trials in the other searches.
STREAK = 2
# With no earlier step to go by, the first trial moves x by this share of its norm. More jumps onto plateaus.
BLIND_SHARE = 0.3


class _Last(NamedTuple):
    length: float = math.nan
    trial: float = math.nan
    streak: int = 0


class PredictedStep:
    """Chooses the first trial step size of a line search.

    It uses the step size that the direction rule or the metric expects, if there is one. Otherwise it
    predicts one from the last step or, if there was none, moves x in proportion to its norm.

    One usual prediction assumes the same decrease as in the last step, and another the same curvature. They
    tend to err on opposite sides, so their geometric mean is used, which is a move as long as the last.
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
