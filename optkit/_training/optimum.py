"""The least value of a linear model's objective, against which to measure the gaps of runs."""

from typing import NamedTuple

import numpy as np

from optkit._linear.objective import LinearObjective
from optkit._run.scipy_call import uninterrupted
from optkit._scipy.minimize import minimize
from optkit.stopping._tolerances import EXACT_FIT

# The relative accuracies that are tried in turn. At a kink, each further digit costs more than all before.
_ACCURACIES, _KINKED_ACCURACIES = (1e-12, 1e-9, 1e-6), (1e-6, 1e-4)


class Optimum(NamedTuple):
    value: float
    accuracy: float  #: Relative to the value.


def find_optimum(objective: LinearObjective) -> Optimum | None:
    """Find the optimum to the best accuracy that CGVR's estimate of the gap confirms, or return None."""
    x = np.zeros(objective._model.shape)
    # If the optimum is zero, the relative gap has no meaning.
    negligible = EXACT_FIT * objective.value_and_gradient(x)[0]
    for accuracy in _KINKED_ACCURACIES if objective.kinked else _ACCURACIES:
        result = uninterrupted(minimize(objective, x, method="cgvr", options={"gap_tol": accuracy}))
        if result.reason == "gap" and result.fun > negligible:
            return Optimum(float(result.fun), accuracy)
        x = result.x
    return None
