"""A preconditioner that samples terms and draws random vectors: a randomized sketch of the Hessian."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import optkit
from optkit.protocols import HasTerms, Metric


class Sketch:
    """Flattens the stiffest `rank` directions of a sample's Hessian. It is drawn anew every ten steps."""

    needs = (HasTerms,)

    def __init__(self, rank=15, rows=300):
        self.rank, self.rows = rank, rows

    def metric(self, state, estimate):
        basis, values, age = state or (None, None, 0)
        if age % 10 == 0:
            x, problem, rng = estimate.point.x, estimate.problem, estimate.rng
            sample = problem.subset(rng.integers(problem.n_terms, size=self.rows))
            basis = rng.standard_normal((min(self.rank, len(x)), len(x)))
            for _ in range(2):
                products = np.array([sample.hessian_product(x, vector) for vector in basis])
                _, values, basis = np.linalg.svd(products, full_matrices=False)

        def solve(vector):
            return vector - (1 - values[-1] / values) * (basis @ vector) @ basis

        return Metric(solve, (basis, values, age + 1), restart=age % 10 == 0)


X, y = load_breast_cancer(return_X_y=True)
objective = optkit.LinearObjective(scale(X), y, l2=1e-4)
plain, sketched = (
    optkit.methods.get("CG").replace(preconditioner=each).minimize(objective) for each in (None, Sketch())
)
print(f"{plain.nit} steps without it and {sketched.nit} with it, to {sketched.fun:.8f}")
