"""Adam with gradient clipping: a direction rule that wraps another."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import optkit
from optkit.directions import Adam
from optkit.gradients import Minibatch
from optkit.linesearch import FixedStep


class Clipped:
    """Shortens the gradient to a norm of at most `max_norm` before `rule` sees it."""

    def __init__(self, rule, max_norm=1.0):
        self.rule, self.max_norm = rule, max_norm

    def direction(self, state, position):
        norm = float(position.gradient @ position.gradient) ** 0.5
        if norm > self.max_norm:
            position = position._replace(gradient=position.gradient * (self.max_norm / norm))
        return self.rule.direction(state, position)


# From this start, the first gradients of a Poisson regression are huge, and Adam is slow to forget them.
X, y = load_breast_cancer(return_X_y=True)
objective, start = optkit.LinearObjective(scale(X), y, "poisson", l2=0.01), np.full(31, 0.3)
adam = optkit.Optimizer(gradient=Minibatch(), direction=Adam(), line_search=FixedStep(0.01))
plain = adam.minimize(objective, start, maxiter=20)
clipped = adam.replace(direction=Clipped(Adam())).minimize(objective, start, maxiter=20)
print(f"After 20 epochs: {plain.fun:.4f} with Adam, and {clipped.fun:.4f} with clipping.")
print(f"The optimum is {optkit.minimize(objective).fun:.4f}.")
