"""FISTA (Beck and Teboulle, 2009) on a lasso: an objective with a proximal step, and a rule that takes it."""

import numpy as np
from sklearn.datasets import load_diabetes

import optkit
from optkit.linesearch import FixedStep
from optkit.protocols import Direction, HasProx


class Lasso:
    """‖Xw − y‖² / 2n + alpha·‖w‖₁."""

    def __init__(self, X, y, alpha):
        self.X, self.y, self.alpha = X, y, alpha

    def value_and_gradient(self, w):
        residuals = self.X @ w - self.y
        return np.mean(residuals**2) / 2 + self.penalty(w), residuals @ self.X / len(self.y)

    def penalty(self, w):
        return self.alpha * np.abs(w).sum()

    def proximal_step(self, w, step):
        return w - np.clip(w, -step * self.alpha, step * self.alpha)


class FISTA:
    needs = (HasProx,)
    handles_prox = True

    def __init__(self, step):
        self.step = step

    def direction(self, last, position):
        x, problem = position.x, position.problem
        previous, t = last or (x, 1.0)
        following = (1 + (1 + 4 * t**2) ** 0.5) / 2
        ahead = problem.evaluate(x + (t - 1) / following * (x - previous))
        target = problem.proximal_step(ahead.x - self.step * ahead.gradient, self.step)
        return Direction(target - x, (x, following))


X, y = load_diabetes(return_X_y=True)
fista = optkit.Optimizer(direction=FISTA(len(y) / np.linalg.norm(X, 2) ** 2), line_search=FixedStep(1.0))
result = fista.minimize(Lasso(X, y - y.mean(), alpha=0.5), np.zeros(10))
print(result.message, result.x.round(2))
