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
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit
from sklearn.datasets import load_svmlight_file

import optkit

SECONDS, BYTES = 60, 4 << 30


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
    return fun, {}, {"x0": np.zeros(size), "constraints": [LinearConstraint(A, ends, ends), lengths]}


def dense(_):
    """A quadratic of 2,000 variables, with 150 dense equalities and 150 dense inequalities."""
    rng, size = np.random.default_rng(1), 2000
    weights, target = 10 ** rng.uniform(-1, 1, size), rng.standard_normal(size)
    A, b = rng.standard_normal((300, size)), rng.standard_normal(300)

    def fun(x):
        return weights @ (x - target) ** 2 / 2, weights * (x - target)

    limits = [LinearConstraint(A[:150], b[:150], b[:150]), LinearConstraint(A[150:], ub=b[150:])]
    return fun, {}, {"x0": np.zeros(size), "constraints": limits}


def portfolio(_):
    """2,000 assets under a model of 20 factors, with no short sales and limits on each of 200 sectors."""
    rng, size = np.random.default_rng(3), 2000
    loadings, variances = 0.1 * rng.standard_normal((size, 20)), rng.uniform(0.01, 0.1, size)
    returns = rng.normal(0.05, 0.03, size)
    sectors = sparse.csr_array((np.ones(size), (rng.integers(200, size=size), np.arange(size))))

    def fun(x):
        risks = loadings @ (x @ loadings) + variances * x
        return (5 * risks - returns) @ x, 10 * risks - returns

    budget = sparse.csr_array(np.ones((1, size)))  # trust-constr takes no mixture of dense and sparse.
    limits = [LinearConstraint(budget, 1, 1), LinearConstraint(sectors, 0.002, 0.008)]
    return fun, {}, {"x0": np.full(size, 1 / size), "bounds": Bounds(0, 1), "constraints": limits}


def fairness(folder, parity):
    """Logistic regression on a9a, whose scores, or predicted rates, may differ little between the sexes."""
    X, y = load_svmlight_file(str(folder / "a9a.bz2"))
    women = X[:, 71].toarray().ravel()
    contrast, l2 = women / women.sum() - (1 - women) / (1 - women).sum(), 1e-4

    def fun(w, X=X, y=y):
        margins = y * (X @ w)
        return np.logaddexp(0, -margins).mean() + l2 * w @ w, 2 * l2 * w - (y * expit(-margins)) @ X / len(y)

    def slopes(w):
        return ((contrast * (rates := expit(X @ w)) * (1 - rates)) @ X)[None]

    limit = NonlinearConstraint(lambda w: contrast @ expit(X @ w), -0.02, 0.02, slopes)
    limit = limit if parity else LinearConstraint(contrast @ X, -0.1, 0.1)
    objectives = {
        "FiniteSum": optkit.FiniteSum(lambda w, rows: fun(w, X[rows], y[rows]), len(y), jac=True),
        "LinearObjective": optkit.LinearObjective(X, y, l2=l2, fit_intercept=False),
    }
    return fun, objectives, {"x0": np.zeros(X.shape[1]), "constraints": [limit]}


PROBLEMS = {
    "chain": chain,
    "dense": dense,
    "portfolio": portfolio,
    "scores": lambda folder: fairness(folder, parity=False),
    "rates": lambda folder: fairness(folder, parity=True),
}


def violation(constraint, x):
    values = constraint.A @ x if hasattr(constraint, "A") else constraint.fun(x)
    return np.max(np.abs(values - np.clip(values, constraint.lb, constraint.ub)))


def solve(problem, method):
    fun, objectives, call = problem
    if method == "LinearObjective":
        optkit.minimize(objectives[method], **call, options={"maxiter": 2})  # Loads the compiled kernels.
    resource.setrlimit(resource.RLIMIT_CPU, (int(process_time()) + SECONDS,) * 2)
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    warnings.simplefilter("ignore")
    began, options = process_time(), {"maxiter": 5000} | ({"ftol": 1e-9} if method == "SLSQP" else {})
    if method in objectives:
        result = optkit.minimize(objectives[method], **call)
    else:
        library = optkit if method == "auglag" else scipy.optimize
        result = library.minimize(fun, **call, jac=True, method=method, options=options)
    seconds, worst = process_time() - began, max(violation(each, result.x) for each in call["constraints"])
    print(
        f"  {method}: {seconds:.2f} s, f = {fun(result.x)[0]:.10g}, violation {worst:.0e},",
        result.success,
        result.nfev,
        flush=True,
    )


def main():
    for name in sys.argv[2:] or PROBLEMS:
        problem = PROBLEMS[name](Path(sys.argv[1]))
        print(name, flush=True)
        for method in ["auglag", *problem[1], "SLSQP", "trust-constr"]:
            process = get_context("fork").Process(target=solve, args=(problem, method))
            process.start()
            process.join()
            if process.exitcode:
                print(f"  {method}: not finished within the limits", flush=True)


if __name__ == "__main__":
    main()
