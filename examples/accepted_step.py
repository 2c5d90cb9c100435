"""A direction rule and a callback that see the step size which the search accepted."""

from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import optkit
from optkit.protocols import Direction


class DaiLiao:
    """Conjugate gradients with β = g·(y − t·s) / p·y, where the last move s is the accepted step times p."""

    def __init__(self, t=0.1):
        self.t = t

    def direction(self, last, position):
        gradient = position.gradient
        vector = -gradient
        if last is not None:
            p, y = last[0], gradient - last[1]
            if p @ y > 0:
                vector = vector + gradient @ (y - self.t * position.last_step * p) / (p @ y) * p
        return Direction(vector, (vector, gradient), diagnostics={"last_step": position.last_step})


X, y = load_breast_cancer(return_X_y=True)
objective = optkit.LinearObjective(scale(X), y, l2=1e-3)
steps = []
result = optkit.Optimizer(direction=DaiLiao()).minimize(objective, callback=steps.append)
print(f"{result.fun:.8f}; the first step sizes were", *(f"{step.step_size:.3g}" for step in steps[:3]))
