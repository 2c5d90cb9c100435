"""A gradient estimator of your own: SARAH (Nguyen, Liu, Scheinberg and Takáč, 2017)."""

import numpy as np

import optkit
from optkit.gradients import Corrected
from optkit.protocols import Estimate, HasTerms


class SARAH:
    """v ← ∇f_S(x) − ∇f_S(x_last) + v: SVRG's correction, anchored at the last estimate."""

    needs = (HasTerms,)

    def __init__(self, batch_size=32, inner_steps=20):
        self.batch_size, self.inner_steps = batch_size, inner_steps

    def estimate(self, state, problem, move, rng):
        steps, last = state or (0, None)
        if steps % self.inner_steps == 0:
            point = problem.evaluate(move.x)
            return Estimate(problem, point, (1, point), whole=point)
        batch = problem.subset(rng.integers(problem.n_terms, size=self.batch_size))
        local = Corrected(batch, anchor=last)
        point = local.evaluate(move.x)
        return Estimate(local, point, (steps + 1, point))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 5))
    objective = optkit.LinearObjective(X, np.sign(X.sum(axis=1) + rng.logistic(size=2000)), l2=1e-2)
    result = optkit.minimize(objective, method=optkit.methods.get("svrg").replace(gradient=SARAH()))
    print(result.message)
    print(f"SARAH: {result.fun:.8f} after {result.passes:.0f} passes")
    print(f"CGVR:  {optkit.minimize(objective).fun:.8f}")
