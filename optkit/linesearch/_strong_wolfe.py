"""A search for the strong Wolfe conditions."""

from dataclasses import dataclass

from optkit._support.checks import check_count
from optkit.linesearch._bracket import close_in
from optkit.linesearch._trials import Trial, check_wolfe_constants
from optkit.protocols import Ray, SearchResult, SearchStatus


@dataclass(frozen=True)
class StrongWolfe:
    """Finds a step α with φ(α) ≤ φ(0) + c1·α·φ'(0) and |φ'(α)| ≤ c2·|φ'(0)|.

    Parameters
    ----------
    c1
        The share of the predicted decrease that a step must achieve.
    c2
        How flat the function must be there: 0.1 suits conjugate gradients, 0.9 quasi-Newton directions.
    max_trials
        The most evaluations in one search; SciPy's `maxls`.
    """

    c1: float = 1e-4
    c2: float = 0.1
    max_trials: int = 50

    def __post_init__(self) -> None:
        check_wolfe_constants(self.c1, self.c2)
        check_count("max_trials", self.max_trials)

    def search(self, ray: Ray) -> SearchResult:
        return close_in(ray, self._accept, self.c1, self.max_trials)

    def _accept(self, ray: Ray, trial: Trial) -> SearchStatus | None:
        excess = trial.value - (ray.value + self.c1 * trial.step * ray.slope)
        if excess <= ray.noise and abs(trial.slope) <= -self.c2 * ray.slope:
            return SearchStatus.SUCCESS if excess <= 0 else SearchStatus.WITHIN_NOISE
        return None
