"""Calls of the objective that "panoc", "prox-gradient" and FISTA need to close all but 1e-8 of the gap.

python -m benchmarks proximal
"""

from dataclasses import dataclass, field
from time import process_time

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

import optkit

BUDGET, SHARE = 5000, 1e-8


@dataclass
class Composite:
    """f + h. It records f + h and the time at each call."""

    smooth: object
    penalty: object
    proximal_step: object
    start: object
    log: list = field(default_factory=list)

    def value_and_gradient(self, x):
        value, gradient = self.smooth(x)
        self.log.append((value := value + self.penalty(x), process_time()))
        return value, gradient


def squares(X, y):
    return lambda w: ((r := X @ w - y) @ r / (2 * len(y)), r @ X / len(y))


def logistic(X, y):
    return lambda w: (np.logaddexp(0, z := -y * (X @ w)).mean(), (-y * expit(z)) @ X / len(y))


def grouped(smooth, size, width, weight):
    def lengths(w):
        return np.linalg.norm(w.reshape(-1, width), axis=1)

    def shrunk(w, step):
        return w * np.repeat(np.maximum(1 - step * weight / np.maximum(lengths(w), 1e-300), 0), width)

    return Composite(smooth, lambda w: weight * lengths(w).sum(), shrunk, np.zeros(size))


def on_simplex(smooth, size):
    def projected(w, _):
        w = w - w.max()
        return np.maximum(w - np.max((np.cumsum(np.sort(w)[::-1]) - 1) / np.arange(1, size + 1)), 0)

    return Composite(smooth, lambda w: 0.0, projected, np.full(size, 1 / size))


def factorization(V, rank):
    def smooth(x):
        W, H = x[: len(V) * rank].reshape(-1, rank), x[len(V) * rank :].reshape(rank, -1)
        R = W @ H - V
        return np.vdot(R, R) / 2, np.append(R @ H.T, W.T @ R)

    start = np.random.default_rng(0).random(sum(V.shape) * rank)
    return Composite(smooth, lambda x: 0.0, lambda x, _: np.maximum(x, 0), start)


def problems():
    rng, (cells, benign) = np.random.default_rng(0), load_breast_cancer(return_X_y=True)
    # Each group holds the mean, the spread and the worst value of one measurement.
    cells = (cells - cells.mean(axis=0))[:, np.arange(30).reshape(3, 10).T.ravel()]
    pixels, (patients, progress) = load_digits().data, load_diabetes(return_X_y=True)
    powers = ((patients / patients.std(axis=0))[:, :, None] ** np.arange(1, 6)).reshape(-1, 50)
    X = rng.standard_normal((500, 100)) + 0.5 * rng.standard_normal((500, 1))
    y = X[:, :20] @ rng.standard_normal(20) + rng.standard_normal(500)
    scales, labels = 10 ** rng.uniform(-2, 2, 100), 2 * benign - 1
    yield "group lasso, breast cancer", grouped(logistic(cells, labels), 30, 3, 1e-3)
    yield "the same, standardized", grouped(logistic(cells / cells.std(axis=0), labels), 30, 3, 1e-3)
    yield "group lasso, diabetes", grouped(squares(powers, progress - progress.mean()), 50, 5, 3.0)
    yield "group lasso, scales 1e±2", grouped(squares(X * scales, y), 100, 5, 0.1)
    yield "lasso, scales 1e±2", grouped(squares(X * scales, y), 100, 1, 0.01)
    yield "lasso, one column × 1e6", grouped(squares(X[:, :3] * [1, 1e6, 1], y), 3, 1, 0.01)
    yield "factorization, digits", factorization(pixels[:200], 5)
    yield "factorization, breast cancer", factorization(load_breast_cancer().data[:100], 2)
    yield "simplex, digits", on_simplex(squares(pixels[:300].T, pixels[300:].mean(axis=0)), 300)
    yield "simplex, scales 1e±2", on_simplex(squares(X * scales, y), 100)


def fista(problem):
    """With backtracking (Beck and Teboulle, 2009), which is started from a step that is too long."""
    x = ahead = problem.start
    step, t, calls = 1e3, 1.0, problem.log
    while len(calls) < BUDGET:
        value, gradient = problem.smooth(ahead)
        calls.append((np.inf, process_time()))  # The point may lie outside the set.
        while len(calls) < BUDGET:
            move = (z := problem.proximal_step(ahead - step * gradient, step)) - ahead
            bound = value + gradient @ move + move @ move / (2 * step) + 1e-14 * abs(value)
            if problem.value_and_gradient(z)[0] - problem.penalty(z) <= bound:
                break
            step /= 2
        following = (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, ahead, t = z, z + (t - 1) / following * (z - x), following


def named(method):
    options = {"maxfun": BUDGET, "maxiter": BUDGET}
    return lambda problem: optkit.minimize(problem, problem.start, method=method, options=options)


def main():
    solvers = {"panoc": named("panoc"), "prox-gradient": named("prox-gradient"), "FISTA": fista}
    print("problem", *solvers, sep=" | ")
    for name, problem in problems():
        logs = []
        for solve in solvers.values():
            problem.log, began = [], process_time()
            solve(problem)
            logs.append(np.array(problem.log) - [0, began])
        least = min(log[:, 0].min() for log in logs)
        reached = [np.flatnonzero(log[:, 0] <= least + SHARE * (logs[0][0, 0] - least)) for log in logs]
        cells = (
            f"{k[0] + 1:,} ({log[k[0], 1]:.2f} s)" if k.size else "–"
            for k, log in zip(reached, logs, strict=True)
        )
        print(name, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
