"""A stopping rule that ends training once the loss on validation data has stopped falling."""

from dataclasses import dataclass

from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import optkit
from optkit.protocols import Ending, Objective, Verdict


@dataclass(frozen=True)
class EarlyStopping:
    validation: Objective
    patience: int = 5

    def verdict(self, record, now):
        loss = self.validation.value_and_gradient(now.problem.export(now.point.x))[0]
        least, best, nit = record if record and record[0] <= loss else (loss, now.point, now.nit)
        if now.stuck or now.nit - nit >= self.patience:
            return Verdict(ending=Ending("validation", "The validation loss has stopped falling."), best=best)
        return Verdict((least, best, nit))


X, y = load_breast_cancer(return_X_y=True)
training, validation = (optkit.LinearObjective(scale(X)[k::2], y[k::2], l2=1e-6) for k in (0, 1))
result = optkit.methods.get("L-BFGS").replace(stop=EarlyStopping(validation)).minimize(training)
print(f"{result.message} It is {validation.value_and_gradient(result.x)[0]:.3f}.")
