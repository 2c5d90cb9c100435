"""Correct pieces as a user might write them: plain classes on the public API, unlike the built-in ones."""

import math

import numpy as np

from optkit.gradients import Corrected
from optkit.protocols import Direction, Estimate, HasTerms, Metric, Point, SearchResult, SearchStatus


class Halving:
    def search(self, ray):
        if not ray.slope < 0:
            return SearchResult(0.0, SearchStatus.UPHILL)
        step = min(ray.first_step, ray.max_step)
        for _ in range(60):
            if (ray.phi(step)[0] - ray.value) / step <= 1e-4 * ray.slope:
                return SearchResult(np.float64(step))
            step /= 2
        return SearchResult(0, SearchStatus.EXHAUSTED)


class Zoom:
    """A strong Wolfe search by doubling and bisection, in parts that the broken searches replace."""

    def __init__(self, c1=1e-4, c2=0.1):
        self.c1, self.c2 = c1, c2

    def search(self, ray):
        if self.refuses(ray):
            return SearchResult(0.0, SearchStatus.UPHILL)
        low, high, step = 0.0, math.inf, self.first(ray)
        for _ in range(60):
            value, slope = ray.phi(step)
            if self.too_high(ray, step, value):
                high = step
            elif self.flat(ray, slope):
                return SearchResult(step)
            else:
                low, high = self.narrow(low, high, step, slope)
            if low == ray.max_step:
                return SearchResult(low, SearchStatus.MAX_STEP)
            step = min(2 * step, ray.max_step) if high == math.inf else (low + high) / 2
        return self.give_up(low, step)

    def refuses(self, ray):
        return not ray.slope < 0

    def first(self, ray):
        return min(ray.first_step, ray.max_step)

    def too_high(self, ray, step, value):
        return not value <= ray.value + self.c1 * step * ray.slope

    def flat(self, ray, slope):
        return abs(slope) <= -self.c2 * ray.slope

    def narrow(self, low, high, step, slope):
        return (step, high) if slope < 0 else (low, step)

    def give_up(self, low, step):
        return SearchResult(low, SearchStatus.EXHAUSTED)


class Blind:
    def search(self, ray):
        return SearchResult(min(0.1, ray.max_step))


class Newton:
    def direction(self, state, position):
        axes = np.eye(len(position.x))
        hessian = np.array([position.problem.hessian_product(position.x, axis) for axis in axes])
        return Direction(-np.linalg.solve(hessian, position.gradient), step=1.0)


class Adam:
    def direction(self, state, position):
        mean, square = state or (0.0, 0.0)
        mean, square = 0.9 * mean + 0.1 * position.gradient, 0.99 * square + 0.01 * position.gradient**2
        return Direction(-mean / (np.sqrt(square) + 1e-8), (mean, square))


class BarzilaiBorwein:
    """It keeps a dictionary as its state."""

    def direction(self, state, position):
        step = None
        if state:
            s, y = position.x - state["x"], position.gradient - state["gradient"]
            step = s @ s / (s @ y) if s @ y > 0 else None
        return Direction(-position.gradient, {"x": position.x, "gradient": position.gradient}, step)


class RandomScaling:
    """It counts its calls, which changes no answer."""

    calls = 0

    def direction(self, state, position):
        self.calls += 1
        return Direction(-position.rng.uniform(0.5, 1, position.x.shape) * position.gradient)


class Sampled:
    """Minibatches, in parts that the broken estimators replace."""

    needs = (HasTerms,)

    def __init__(self, batch_size=2):
        self.batch_size = batch_size

    def estimate(self, state, problem, move, rng):
        steps = state or 0
        batch = problem.subset(self.rows(problem.n_terms, rng))
        checkpoint = self.checkpoint(problem, batch, move.x) if steps % 5 == 0 else None
        return Estimate(batch, batch.evaluate(move.x), steps + 1, checkpoint)

    def rows(self, n, rng):
        return rng.choice(n, self.batch_size, replace=False)

    def checkpoint(self, problem, batch, x):
        return problem.evaluate(x)


class Reshuffled:
    needs = (HasTerms,)

    def estimate(self, state, problem, move, rng):
        batches = state or np.array_split(rng.permutation(problem.n_terms), 4)
        batch = problem.subset(batches[0])
        return Estimate(
            batch, batch.evaluate(move.x), batches[1:], None if state else problem.evaluate(move.x)
        )


class Loopless:
    """SVRG whose snapshot moves at the toss of a coin."""

    needs = (HasTerms,)

    def estimate(self, snapshot, problem, move, rng):
        fresh = snapshot is None or rng.random() < 0.1
        snapshot = problem.evaluate(move.x) if fresh else snapshot
        local = Corrected(problem.subset(rng.integers(problem.n_terms, size=1)), snapshot)
        return Estimate(local, local.evaluate(move.x), snapshot, snapshot if fresh else None)


class Averaged:
    """A moving average of gradients, which is biased by design."""

    def estimate(self, state, problem, move, rng):
        point = Point(move.x, *problem.value_and_gradient(move.x))
        mean = point.gradient if state is None else (state + point.gradient) / 2
        return Estimate(problem, point, mean, point, gradient=mean)


class Adagrad:
    def metric(self, state, estimate):
        total = estimate.point.gradient**2 + (1e-12 if state is None else state)
        return Metric(lambda vector: vector / np.sqrt(total), total)


class Jacobi:
    def metric(self, state, estimate):
        x = estimate.point.x
        diagonal = np.array([estimate.objective.hessian_product(x, axis) @ axis for axis in np.eye(len(x))])
        return Metric(lambda vector: vector / diagonal, restart=True, step=1.0)


def shrink(vector):
    return vector / np.arange(1, len(vector) + 1)


class Pinball:
    def value(self, z, y):
        return np.maximum(0.3 * (y - z), 0.7 * (z - y))

    def derivative(self, z, y):
        return np.where(z > y, 0.7, -0.3)


class Absolute:
    def value(self, z, y):
        return np.abs(z - y)

    def derivative(self, z, y):
        return np.sign(z - y)

    def curvature(self, z, y):
        return np.zeros_like(z)


class Poisson:
    def value(self, z, y):
        return np.exp(z) - y * z

    def derivative(self, z, y):
        return np.exp(z) - y

    def curvature(self, z, y):
        return np.exp(z)


class NaiveLogistic:
    classifies = True

    def value(self, z, y):
        return np.log(1 + np.exp(-y * z))

    def derivative(self, z, y):
        return -y / (1 + np.exp(y * z))

    def curvature(self, z, y):
        return 1 / (1 + np.exp(z)) * (1 - 1 / (1 + np.exp(z)))


class LogCosh:
    def value(self, z, y):
        return np.logaddexp(z - y, y - z) - np.log(2)

    def derivative(self, z, y):
        return np.tanh(z - y)


class Barrier:
    """Undefined below zero, and it refills one buffer."""

    def __init__(self):
        self.buffer = np.empty(2)

    def value_and_gradient(self, x):
        return 1e6 + np.sum(10 * x - np.log(x)), np.subtract(10, 1 / x, out=self.buffer)


class Spread:
    """The mean of (x − centre)⁴, with terms and a Hessian product."""

    def __init__(self, centres=(0.0, 1.0, 4.0, 9.0)):
        self.centres, self.n_terms = centres, len(centres)

    def value_and_gradient(self, x):
        gaps = x - np.array(self.centres)[:, None]
        return np.mean(np.sum(gaps**4, axis=1)), np.mean(4 * gaps**3, axis=0)

    def hessian_product(self, x, vector):
        return np.mean(12 * (x - np.array(self.centres)[:, None]) ** 2, axis=0) * vector

    def subset(self, rows):
        return type(self)([self.centres[row] for row in rows])
