"""CPU seconds of "auglag", SLSQP and trust-constr on large constrained problems, with first derivatives.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks constrained_large DATA_FOLDER [PROBLEM ...]

Each solver runs in a process of its own, with limits on its time and memory.
"""

import resource
import sys
import warnings
from multiprocessing import get_context
from pathlib import Path
from time import process_time

import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import expit
from sklearn.datasets import load_svmlight_file

import optkit

SECONDS, BYTES = 20, 4 << 30


def chain(_):
    """2,000 variables with 200 sparse equalities, and a limit on the length of each block of 20."""
    rng, size = np.random.default_rng(0), 2000
    target, weights = rng.standard_normal(size), 10 ** rng.uniform(-1, 1, size)
    A = sparse.random_array(
        (200, size), density=0.02, format="csr", rng=rng, data_sampler=rng.standard_normal
    )
    blocks, ends = sparse.kron(sparse.eye_array(100), np.ones((1, 20)), "csr"), A @ np.full(size, 0.1)

    def fun(x):
        roots, steps = np.hypot(1, x - target), np.diff(x)
        return weights @ roots + steps @ steps, weights * (x - target) / roots - 2 * np.diff(
            steps, prepend=0, append=0
        )

    lengths = NonlinearConstraint(
        lambda x: blocks @ x**2, -np.inf, 3, lambda x: sparse.csr_array(blocks * (2 * x))
    )
    return fun, None, np.zeros(size), [LinearConstraint(A, ends, ends), lengths]


def fairness(folder, parity):
    """Logistic regression on a9a, whose scores, or predicted rates, may differ little between the sexes."""
    X, y = load_svmlight_file(str(folder / "a9a.bz2"))
    women = X[:, 71].toarray().ravel()
    contrast, l2 = women / women.sum() - (1 - women) / (1 - women).sum(), 1e-4

    def fun(w):
        margins = y * (X @ w)
        return np.logaddexp(0, -margins).mean() + l2 * w @ w, 2 * l2 * w - (y * expit(-margins)) @ X / len(y)

    def slopes(w):
        return ((contrast * (rates := expit(X @ w)) * (1 - rates)) @ X)[None]

    limit = NonlinearConstraint(lambda w: contrast @ expit(X @ w), -0.02, 0.02, slopes)
    limit = limit if parity else LinearConstraint(contrast @ X, -0.1, 0.1)
    return fun, optkit.LinearObjective(X, y, l2=l2, fit_intercept=False), np.zeros(X.shape[1]), [limit]


PROBLEMS = {
    "chain": chain,
    "scores": lambda folder: fairness(folder, parity=False),
    "rates": lambda folder: fairness(folder, parity=True),
}


def violation(constraint, x):
    values = constraint.A @ x if hasattr(constraint, "A") else constraint.fun(x)
    return np.max(np.abs(values - np.clip(values, constraint.lb, constraint.ub)))


def solve(problem, method):
    fun, model, start, constraints = problem
    call = {"x0": start, "constraints": constraints}
    if method == "auglag on the model":
        optkit.minimize(model, **call, options={"maxiter": 2})  # Loads the compiled kernels.
    resource.setrlimit(resource.RLIMIT_CPU, (int(process_time()) + SECONDS,) * 2)
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    warnings.simplefilter("ignore")
    began, options = process_time(), {"maxiter": 5000} | ({"ftol": 1e-9} if method == "SLSQP" else {})
    if method == "auglag on the model":
        result = optkit.minimize(model, **call)
    else:
        library = optkit if method == "auglag" else scipy.optimize
        result = library.minimize(fun, **call, jac=True, method=method, options=options)
    seconds, worst = process_time() - began, max(violation(each, result.x) for each in constraints)
    print(
        f"  {method}: {seconds:.2f} s, f = {fun(result.x)[0]:.10g}, violation {worst:.0e},",
        result.success,
        result.nfev,
    )


def main():
    for name in sys.argv[2:] or PROBLEMS:
        problem = PROBLEMS[name](Path(sys.argv[1]))
        print(name, flush=True)
        for method in ["auglag", *["auglag on the model"] * bool(problem[1]), "SLSQP", "trust-constr"]:
            process = get_context("fork").Process(target=solve, args=(problem, method))
            process.start()
            process.join()
            if process.exitcode:
                print(f"  {method}: not finished within the limits", flush=True)


if __name__ == "__main__":
    main()
