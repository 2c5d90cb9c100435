"""Programs written against c789395. They made its stored fixtures, and must never be changed."""

import numpy as np
import scipy.sparse

import optkit
from optkit import directions, linesearch, preconditioners
from optkit.protocols import Direction, FirstTrial, HasProx, SearchResult, SearchStatus
from optkit.sklearn import ElasticNet, LinearSVC, LogisticRegression, PoissonRegressor, Ridge
from tests.released import programs
from tests.released.programs import data, finite_sum, linear, rosen

METHODS = [*programs.METHODS, "qnvr", "prox-newton", "prox-gradient"]
TABLE = "mass;colour;day;kind\n" + "".join(
    f"{'' if k % 11 == 0 else f'{k % 7},5'};{'rgb'[k % 3]};2020-0{1 + k % 9}-15;{'xyz'[k % 7 // 3]}\n"
    for k in range(60)
)


class Nonnegative:
    def value_and_gradient(self, x):
        X, y = data(50, 4)
        residuals = X @ x - y
        return residuals @ residuals / 50, residuals @ X / 25

    def penalty(self, x):
        return 0.0

    def proximal_step(self, x, step):
        return np.maximum(x, 0)


class Projected:
    needs = (HasProx,)
    handles_prox = True

    def direction(self, state, position):
        x = position.x
        return Direction(position.problem.proximal_step(x - position.gradient / 4, 0.25) - x, step=1.0)


class DaiLiao:
    """It divides by numbers that are zero if it is called twice at one x."""

    def direction(self, last, position):
        gradient, beta, vector = position.gradient, 0.0, 0.0
        if last is not None:
            vector, change = last["vector"], gradient - last["gradient"]
            beta = float(gradient @ (change - position.last_step * vector)) / float(vector @ change)
            beta *= min(1.0, 1e9 / position.last_step)
        vector = max(beta, 0.0) * vector - gradient
        return Direction(vector, {"vector": vector, "gradient": gradient}, None, {"beta": beta})


class Nonmonotone:
    def first_trial(self, values, approach):
        return FirstTrial(approach.hint or 1.0, (*(values or ()), approach.estimate.point.value)[-3:])

    def search(self, ray):
        step = ray.first_step
        for _ in range(40):
            if ray.phi(step)[0] <= max(ray.state) + 1e-4 * step * ray.slope:
                return SearchResult(step)
            step /= 2
        return SearchResult(0.0, SearchStatus.EXHAUSTED)


def optimizers():
    compose = optkit.Optimizer
    own = {
        "dai-liao": compose(direction=DaiLiao()),
        "nonmonotone": compose(direction=directions.LBFGS(5, rescale=True), line_search=Nonmonotone()),
        "inner": compose(
            direction=directions.FlexibleLBFGS(memory=5),
            line_search=linesearch.StrongWolfe(c2=0.9),
            preconditioner=preconditioners.InnerSVRG(batch_size=20),
        ),
    }
    return programs.optimizers() | own | {name: optkit.methods.get(name) for name in METHODS}


def tall_sparse():
    """Large enough for dual ascent."""
    rng = np.random.RandomState(0)
    places = np.repeat(np.arange(3000), 100), rng.randint(4000, size=300_000)
    X = scipy.sparse.csr_array((rng.standard_normal(300_000) / 10, places), shape=(3000, 4000))
    return optkit.LinearObjective(X, rng.randint(2, size=3000), "hinge", l2=1e-4)


def calls():
    """For each name, the arguments of `minimize`, and the options that stop the run early."""
    early, start = {"maxiter": 2}, [-1.2, 1.0]
    lasso = optkit.LinearObjective(*data(), l1=0.02)
    softmax = optkit.LinearObjective(data()[0], np.arange(600) % 3, "softmax", l2=1e-2)
    projected = optkit.Optimizer(direction=Projected(), line_search=linesearch.Backtracking())
    named = {name: ({"fun": linear(), "method": method}, early) for name, method in optimizers().items()}
    return (
        programs.calls()
        | named
        | {
            "lasso": ({"fun": lasso}, {"maxiter": 1}),
            "softmax": ({"fun": softmax}, {"maxiter": 1}),
            "dual": ({"fun": tall_sparse()}, {"maxiter": 1}),
            "epochs": ({"fun": finite_sum(), "x0": np.zeros(4), "method": optimizers()["inner"]}, early),
            "projected": ({"fun": Nonnegative(), "x0": np.ones(4), "method": projected}, early),
            "projection": ({"fun": Nonnegative(), "x0": np.ones(4)}, early),
            "own-rule-differences": ({"fun": rosen, "x0": start, "method": optimizers()["dai-liao"]}, early),
            "structure": (
                {"fun": lambda x: rosen(np.append(x["a"], x["b"][0])), "x0": {"a": np.zeros(2), "b": [0.5]}},
                {"maxiter": 3},
            ),
        }
    )


def estimators():
    X, y = data()
    return {
        "logistic": (LogisticRegression(C=0.5), (X[:, 0] > 1) + (y > 0).astype(int)),
        "svc": (LinearSVC(), y),
        "ridge": (Ridge(2.0), X[:, 0] + y),
        "elastic-net": (ElasticNet(0.05), X[:, 0] + y),
        "poisson": (PoissonRegressor(alpha=0.1), np.floor(np.exp(X[:, 0]))),
    }


def _rosen_gradient(x):
    inner = x[1:] - x[:-1] ** 2
    return np.append(-400 * x[:-1] * inner - 2 * (1 - x[:-1]), 0) + np.append(0, 200 * inner)


def reference_calls():
    """Every named method on a finite sum and, if it needs no terms, on Rosenbrock's function."""
    X, y = data(400, 3)

    def mean(x, rows):
        return np.sqrt(1 + (X[rows] @ x - y[rows]) ** 2).mean()

    def gradient(x, rows):
        residuals = X[rows] @ x - y[rows]
        return (residuals / np.sqrt(1 + residuals**2)) @ X[rows] / len(rows)

    for name in METHODS:
        for label, exact in (("gradient", True), ("differences", False)):
            terms = optkit.FiniteSum(mean, len(y), gradient if exact else None)
            yield f"{name}/sum/{label}", {"fun": terms, "x0": np.ones(3), "method": name}
            if name in ("CG", "BFGS", "L-BFGS", "L-BFGS-B", "qnvr", "prox-newton"):
                jac = _rosen_gradient if exact else None
                yield f"{name}/rosen/{label}", {"fun": rosen, "x0": np.zeros(4), "method": name, "jac": jac}
