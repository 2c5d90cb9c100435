"""Programs written against efb5551. They made the stored fixtures, and must never be changed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

import optkit
from optkit import directions, gradients, linesearch, preconditioners
from optkit.protocols import Direction, Estimate, Metric, Point, SearchResult, SearchStatus

METHODS = ["cgvr", "cgvr-paper", "svrg", "slbfgs", "sgd", "gd", "CG", "BFGS", "L-BFGS", "L-BFGS-B"]


def data(n=600, d=5):
    """From NumPy's legacy generator, whose stream is frozen."""
    rng = np.random.RandomState(0)
    X = rng.standard_normal((n, d))
    return X, np.where(X @ rng.standard_normal(d) + 2 * rng.logistic(size=n) > 0, 1.0, -1.0)


def linear(n=600, d=5, loss="logistic"):
    return optkit.LinearObjective(*data(n, d), loss, l2=1e-2)


def sparse_linear():
    rng = np.random.RandomState(0)
    places = np.repeat(np.arange(6500), 3), rng.randint(6500, size=19500)
    X = scipy.sparse.csr_array((rng.standard_normal(19500), places), shape=(6500, 6500))
    return optkit.LinearObjective(X, rng.randint(2, size=6500), l2=1e-4)


def finite_sum():
    X, y = data(3000, 4)

    def mean(x, rows):
        residuals = X[rows] @ x - y[rows]
        roots = np.sqrt(1 + residuals**2)
        return roots.mean(), (residuals / roots) @ X[rows] / len(rows)

    return optkit.FiniteSum(mean, len(y), jac=True)


def rosen(x):
    return 1 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class Last(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray


class Whole:
    def estimate(self, state, problem, move, rng):
        x, point, _failed, _metric = move
        _, value, gradient = point()
        here = Point(x, value, gradient)
        return Estimate(problem, here, None, here, False, None, None)


class Halving:
    def metric(self, state, estimate):
        _objective, _point, _state, _checkpoint, _restart, _gradient, _gap = estimate
        return Metric(lambda vector: vector / 2, None, False, None, None)


class Spectral:
    def direction(self, state, position):
        x, gradient, precondition, _problem, _rng, _bounds = position
        s, y = (x - state.x, gradient - state.gradient) if state else (x * 0, x * 0)
        step = 2 * (s @ s) / (s @ y) if s @ y > 0 else None
        return Direction(-precondition(gradient), Last(x, gradient), step, {})


@dataclass(frozen=True)
class Armijo:
    c1: float = 1e-4

    def search(self, ray):
        phi, value, slope, step, _max_step, noise = ray
        for _ in range(40):
            if phi(step)[0] <= value + self.c1 * step * slope + noise:
                return SearchResult(step, SearchStatus.SUCCESS)
            step /= 2
        return SearchResult(0.0, SearchStatus.EXHAUSTED)


def optimizers():
    compose = optkit.Optimizer
    return {
        "own": compose(
            gradient=Whole(), direction=Spectral(), line_search=Armijo(), preconditioner=Halving()
        ),
        "composed": compose(
            gradient=gradients.SVRG(batch_size=100),
            direction=directions.HagerZhang(theta=1.0),
            line_search=linesearch.ApproximateWolfe(c2=0.5),
            preconditioner=preconditioners.Diagonal(),
        ),
        "given-diagonal": compose(
            direction=directions.DaiYuan(), preconditioner=preconditioners.Diagonal(np.arange(1.0, 7.0))
        ),
        "backtracking": compose(direction=directions.BFGS(np.eye(6)), line_search=linesearch.Backtracking()),
        "fletcher-reeves": compose(direction=directions.FletcherReeves(), retry=False, maxiter=500),
        "hestenes-stiefel": compose(direction=directions.HestenesStiefel(), preconditioner=np.positive),
    } | {name: optkit.methods.get(name) for name in METHODS}


def calls():
    """For each name, the arguments of `minimize`, and the options that stop the run early."""
    early, start = {"maxiter": 2}, [-1.2, 1.0]
    return {name: ({"fun": linear(), "method": method}, early) for name, method in optimizers().items()} | {
        "inside-an-epoch": ({"fun": linear(30000, 3)}, {"maxfun": 9}),
        "hinge": ({"fun": linear(loss="hinge")}, {"maxiter": 1}),
        "wide": ({"fun": linear(20, 1500)}, {"maxiter": 1}),
        "sparse": ({"fun": sparse_linear()}, {"maxiter": 1}),
        "finite-sum": ({"fun": finite_sum(), "x0": np.zeros(4)}, {"maxiter": 1}),
        "differences": ({"fun": rosen, "x0": start}, {"maxiter": 5}),
        "forward-differences": ({"fun": rosen, "x0": start, "jac": "2-point"}, {"maxfun": 20}),
        "bounds": ({"fun": rosen, "x0": start, "bounds": [(None, 0.5), (0, None)]}, {"maxiter": 5}),
        "before-the-first-step": ({"fun": rosen, "x0": start}, {"maxfun": 2}),
        "matrix": ({"fun": lambda x: rosen(x.ravel()), "x0": np.zeros((2, 2))}, {"maxiter": 3}),
    }
