"""Newton-CG: a direction rule that asks for Hessian products, and gets the caller's `hessp`."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import optkit
from optkit.linesearch import Backtracking
from optkit.protocols import Direction


class NewtonCG:
    def direction(self, state, position):
        x, gradient = position.x, position.gradient
        hessian = LinearOperator(
            (len(x),) * 2, lambda v: position.problem.hessian_product(x, v), dtype=x.dtype
        )
        return Direction(cg(hessian, -gradient, rtol=1e-3)[0], step=1.0)


# Poisson regression of the progress of diabetes on ten measurements.
X, counts = load_diabetes(return_X_y=True)
A = np.column_stack([scale(X), np.ones(len(X))])
result = optkit.minimize(
    lambda x: np.mean(np.exp(A @ x) - counts * (A @ x)),
    np.zeros(11),
    jac=lambda x: (np.exp(A @ x) - counts) @ A / len(A),
    hessp=lambda x, vector: (np.exp(A @ x) * (A @ vector)) @ A / len(A),
    method=optkit.Optimizer(direction=NewtonCG(), line_search=Backtracking()),
)
print(f"{result.message} It took {result.nit} steps and {result.nhev} Hessian products.")
