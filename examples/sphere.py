"""Conjugate gradients on the unit sphere, for the least principal component of the wine data."""

import numpy as np
from sklearn.datasets import load_wine

import optkit
from optkit.protocols import Direction
from optkit.stopping import Tolerances

correlations = np.corrcoef(load_wine().data.T)


def variance(x):
    """The variance along x, and its gradient within the sphere."""
    value = x @ correlations @ x
    return value, 2 * (correlations @ x - value * x)


class SphereCG:
    def direction(self, last, position):
        x, gradient = position.x, position.gradient
        vector = -gradient
        if last is not None:
            last_gradient, last_vector = last
            beta = max(0.0, gradient @ (gradient - last_gradient) / (last_gradient @ last_gradient))
            vector = vector + beta * last_vector
        vector = vector - (vector @ x) * x

        def path(t):
            """The point x + t·vector brought back to the sphere, and its derivative in t."""
            length = np.linalg.norm(x + t * vector)
            point = (x + t * vector) / length
            return point, (vector - (point @ vector) * point) / length

        return Direction(vector, (gradient, vector), path=path)


# The default stopping rule would evaluate points off the sphere, of which it knows nothing.
optimizer = optkit.Optimizer(direction=SphereCG(), stop=Tolerances())
result = optimizer.minimize(variance, np.ones(13) / 13**0.5, jac=True, gtol=1e-7)
print(f"{result.message} The least variance is {result.fun:.6f}, after {result.nit} steps.")
