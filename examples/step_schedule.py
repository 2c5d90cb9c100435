"""Stochastic gradient descent with a step size that falls as 1/t."""

from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import optkit
from optkit.directions import SteepestDescent
from optkit.gradients import Minibatch
from optkit.linesearch import FixedStep

X, y = load_breast_cancer(return_X_y=True)
objective = optkit.LinearObjective(scale(X), y, l2=0.05)
sgd = optkit.Optimizer(
    gradient=Minibatch(), direction=SteepestDescent(), line_search=FixedStep(lambda t: 10 / (t + 20))
)
result = sgd.minimize(objective, maxiter=20)
print(f"{result.fun:.5f} after 20 epochs; the optimum is {optkit.minimize(objective).fun:.5f}")
