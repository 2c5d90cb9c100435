"""The CGVR paper's search: Nocedal and Wright's Algorithms 3.5 and 3.6, zooming by bisection."""

from dataclasses import dataclass

from optkit._support.checks import check_count
from optkit.linesearch._trials import Trial, check_wolfe_constants, refuse, try_step
from optkit.protocols import Ray, SearchResult, SearchStatus


@dataclass(frozen=True)
class BisectionWolfe:
    """The CGVR paper's search for a step size that meets the strong Wolfe conditions.

    It doubles the step size from 1 until it brackets a minimum, and then bisects. `StrongWolfe` is quicker.

    The parameters are those of `StrongWolfe`. When the trials run out, the best step so far is returned.
    """

    c1: float = 1e-4
    c2: float = 0.1
    max_trials: int = 20

    def __post_init__(self) -> None:
        check_wolfe_constants(self.c1, self.c2)
        check_count("max_trials", self.max_trials, required=True)

    def search(self, ray: Ray) -> SearchResult:
        if refusal := refuse(ray):
            return refusal
        low = Trial(0.0, ray.value, ray.slope)
        high: Trial | None = None
        step = min(1.0, ray.max_step)
        for _ in range(int(self.max_trials)):
            trial = try_step(ray, step)
            if trial.value > ray.value + self.c1 * step * ray.slope or trial.value >= low.value:
                high = trial
            elif abs(trial.slope) <= -self.c2 * ray.slope:
                return SearchResult(step)
            else:
                high = low if trial.slope * (step - low.step) > 0 else high
                low = trial
            if high is None and step >= ray.max_step:
                return SearchResult(step, SearchStatus.MAX_STEP)
            step = min(2 * step, ray.max_step) if high is None else (low.step + high.step) / 2
        return SearchResult(low.step, SearchStatus.EXHAUSTED)
