"""An objective of your own that offers curvature, and so gets CGVR's preconditioner and its gap test."""

from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.datasets import load_diabetes

import optkit
from optkit.protocols import Curvature


class RobustRegression:
    """mean(√(1 + r²)) + l2·‖w‖², where r is a row's residual."""

    def __init__(self, X, y, l2):
        self.X, self.y, self.l2, self.n_terms = X, y, l2, len(y)

    def subset(self, rows):
        return RobustRegression(self.X[rows], self.y[rows], self.l2)

    def value_and_gradient(self, w):
        residuals = self.X @ w - self.y
        roots = np.hypot(1, residuals)
        return roots.mean() + self.l2 * w @ w, (residuals / roots) @ self.X / self.n_terms + 2 * self.l2 * w

    def curvature_model(self, request):
        weights = np.hypot(1, self.X @ request.point.x - self.y) ** -3 / self.n_terms
        hessian = (self.X.T * weights) @ self.X + 2 * self.l2 * np.eye(self.X.shape[1])
        return Curvature(partial(cho_solve, cho_factor(hessian)), bound=lambda g: g @ g / (4 * self.l2))


X, y = load_diabetes(return_X_y=True, scaled=False)
objective = RobustRegression(X, y / 50, l2=1e-6)
result = optkit.minimize(objective, np.zeros(10), method="cgvr")
print(f"{result.message} {result.fun:.7f} after {result.passes:.0f} passes")
