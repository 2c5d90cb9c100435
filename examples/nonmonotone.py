"""A search with memory: Barzilai-Borwein steps under Grippo's nonmonotone search."""

from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import optkit
from optkit.protocols import Direction, FirstTrial, SearchResult, SearchStatus


class BarzilaiBorwein:
    def direction(self, last, position):
        x, gradient, step = position.x, position.gradient, None
        if last is not None:
            s, y = x - last[0], gradient - last[1]
            step = float(s @ s / (s @ y)) if s @ y > 0 else None
        return Direction(-gradient, (x, gradient), step)


class Grippo:
    """Halves the step until the value is enough below the highest of the last few."""

    def __init__(self, memory=10, c1=1e-4):
        self.memory, self.c1 = memory, c1

    def first_trial(self, values, approach):
        values = (*(values or ()), approach.estimate.point.value)[-self.memory :]
        return FirstTrial(approach.hint or 1.0, state=values)

    def search(self, ray):
        if not ray.slope < 0:
            return SearchResult(0.0, SearchStatus.UPHILL)
        step = min(ray.first_step, ray.max_step)
        for _ in range(60):
            if ray.phi(step)[0] <= max(ray.state) + self.c1 * step * ray.slope:
                return SearchResult(step)
            step /= 2
        return SearchResult(0.0, SearchStatus.EXHAUSTED)


X, y = load_breast_cancer(return_X_y=True)
objective = optkit.LinearObjective(scale(X), y, l2=1e-3)
result = optkit.Optimizer(direction=BarzilaiBorwein(), line_search=Grippo()).minimize(objective)
rises = (result.history.fun[1:] > result.history.fun[:-1]).sum()
print(f"{result.fun:.8f} after {result.nit} steps, of which {rises} went up")
