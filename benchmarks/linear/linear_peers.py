"""Other solvers of a `Task`. Each prepares its input and returns a function from a tolerance to (w, b).

A peer is imported only in the process that runs it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

THREADS = 2
Solver = Callable[[float], Any]


def liblinear(kind: int, task: Any) -> Solver:
    from liblinear import liblinearutil

    problem = liblinearutil.problem(task.y, scipy.sparse.csr_matrix(task.A))

    def solve(tolerance: float) -> Any:
        model = liblinearutil.train(problem, f"-s {kind} -c {task.C!r} -e {tolerance!r} -q")
        return model.get_labels()[0] * np.ctypeslib.as_array(model.w, (task.A.shape[1],))

    return solve


def snap(task: Any) -> Solver:
    import snapml

    A = task.A

    def solve(tolerance: float) -> Any:
        common = {"regularizer": 1 / task.C, "tol": tolerance, "n_jobs": THREADS, "random_state": 0}
        if task.loss == "logistic":
            model = snapml.LogisticRegression(dual=True, **common)
        else:
            model = snapml.SupportVectorMachine(loss=task.loss, **common)
        model.fit(A, task.y)
        return np.ravel(model.coef_)

    return solve


def cyanure(task: Any) -> Solver:
    from cyanure.estimators import Classifier

    # Its squared hinge is half of ours, and its penalty is λ/2·‖w‖².
    loss, strength = ("logistic", 2 * task.l2) if task.loss == "logistic" else ("sqhinge", task.l2)
    A, common = task.A, {"fit_intercept": False, "verbose": False, "n_threads": THREADS, "safe": False}

    def solve(tolerance: float) -> Any:
        return Classifier(loss, "l2", lambda_1=strength, tol=tolerance, **common).fit(A, task.y).coef_.ravel()

    return solve


def scikit_learn(solver: str, task: Any) -> Solver:
    from sklearn.linear_model import LogisticRegression

    A = task.A

    def solve(tolerance: float) -> Any:
        model = LogisticRegression(C=task.C, fit_intercept=False, solver=solver, tol=tolerance, max_iter=2000)
        return model.fit(A, task.y).coef_.ravel()

    return solve
