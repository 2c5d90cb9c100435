"""A search for the strong Wolfe conditions."""

from dataclasses import dataclass
from functools import partial

from optkit._support.checks import check_count
from optkit.linesearch._bracket import close_in
from optkit.linesearch._by_values import search_by_values
from optkit.linesearch._trials import check_wolfe_constants, refuse, wolfe_status
from optkit.protocols import Ray, SearchResult, SearchStatus

# The most trials with slopes once values have bracketed a minimum. If more are needed, the slopes are wrong.
MOST_DISPUTES = 8


@dataclass(frozen=True)
class StrongWolfe:
    """Finds a step size α that meets the strong Wolfe conditions.

    The conditions are φ(α) ≤ φ(0) + c1·α·φ'(0) and |φ'(α)| ≤ c2·|φ'(0)|. If slopes are expensive, as with
    finite differences, the search first locates a minimum from values alone.

    Parameters
    ----------
    c1
        The share of the predicted decrease that a step must achieve.
    c2
        The fraction of the initial slope that may remain at the accepted step. A value of 0.1 suits conjugate
        gradients, and 0.9 suits quasi-Newton directions.
    max_trials
        The maximum number of evaluations in one search. SciPy calls it `maxls`.
    """

    c1: float = 1e-4
    c2: float = 0.1
    max_trials: int = 50

    def __post_init__(self) -> None:
        check_wolfe_constants(self.c1, self.c2)
        check_count("max_trials", self.max_trials, required=True)

    def search(self, ray: Ray) -> SearchResult:
        trials = int(self.max_trials)
        if ray.value_at is not None and not refuse(ray):
            step, bracketed = search_by_values(ray, ray.value_at, trials)
            if step == 0:
                return SearchResult(0.0, SearchStatus.EXHAUSTED)
            ray, trials = ray._replace(first_step=step), min(trials, MOST_DISPUTES) if bracketed else trials
        return close_in(ray, partial(wolfe_status, c1=self.c1, c2=self.c2), self.c1, trials)
