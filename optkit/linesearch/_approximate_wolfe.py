"""A search for the approximate Wolfe conditions of Hager and Zhang (2005).

It departs from theirs in closing the bracket by cubic interpolation wherever values can be trusted, and by
secant steps on the slope only where they cannot.
"""

from dataclasses import dataclass

from optkit._support.checks import check_count, check_positive
from optkit.linesearch._bracket import close_in
from optkit.linesearch._trials import Trial, check_wolfe_constants
from optkit.protocols import Ray, SearchResult, SearchStatus


@dataclass(frozen=True)
class ApproximateWolfe:
    """Finds a step size α that meets the Wolfe conditions, or Hager and Zhang's approximate form of them.

    The step must satisfy φ'(α) ≥ c2·φ'(0), and must pass one of two tests of sufficient decrease. The first
    test uses the value: φ(α) ≤ φ(0) + c1·α·φ'(0). The second uses the slope: φ'(α) ≤ (2·c1 − 1)·φ'(0),
    together with φ(α) ≤ φ(0) + epsilon·|φ(0)|. On a parabola the two tests agree. The second is useful near a
    minimum, where slopes stay accurate but differences of values are lost to rounding.

    Parameters
    ----------
    c1, c2, max_trials
        As in `StrongWolfe`, except that `c1` must be below 1/2.
    epsilon
        The relative error of values.
    """

    c1: float = 0.1
    c2: float = 0.9
    epsilon: float = 1e-6
    max_trials: int = 50

    def __post_init__(self) -> None:
        check_wolfe_constants(self.c1, self.c2)
        if self.c1 >= 0.5:
            raise ValueError(f"the approximate Wolfe conditions need c1 < 1/2, not {self.c1!r}")
        check_positive("epsilon", self.epsilon, or_zero=True, required=True)
        check_count("max_trials", self.max_trials, required=True)

    def search(self, ray: Ray) -> SearchResult:
        ceiling = ray.value + self.epsilon * abs(ray.value)

        def accept(_: Ray, trial: Trial) -> SearchStatus | None:
            if not trial.slope >= self.c2 * ray.slope:
                return None
            if trial.value <= ray.value + self.c1 * trial.step * ray.slope:
                return SearchStatus.SUCCESS
            if trial.slope <= (2 * self.c1 - 1) * ray.slope and trial.value <= ceiling + ray.noise:
                return SearchStatus.SUCCESS if trial.value <= ceiling else SearchStatus.WITHIN_NOISE
            return None

        blurred = ray._replace(noise=max(ray.noise, ceiling - ray.value))
        return close_in(blurred, accept, self.c1, self.max_trials)
