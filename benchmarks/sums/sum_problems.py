"""Finite sums as a user would write them in NumPy: f(x, rows) returns the mean loss and its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, logsumexp

from benchmarks.common import datasets

Terms = Callable[[Any, Any], tuple[float, Any]]


class Sum(NamedTuple):
    fun: Terms
    n_terms: int
    start: Any
    reference_passes: int | None = None
    """Where no optimum is within reach, the goal is the value that L-BFGS-B has after this many passes."""


def _cross_entropy(scores: Any, classes: Any) -> tuple[float, Any]:
    """The mean loss, and its derivative in the scores."""
    scores = scores - scores.max(axis=1, keepdims=True)
    shares, own = np.exp(scores), (np.arange(len(classes)), classes)
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    shares[own] -= 1
    return float(np.mean(np.log(totals) - scores[own])), shares / len(classes)


def softmax(X: Any, classes: Any, l2: float) -> Sum:
    X, k = np.column_stack([X, np.ones(len(X), X.dtype)]), classes.max() + 1

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        batch = X[rows]
        loss, slopes = _cross_entropy(batch @ x.reshape(-1, k), classes[rows])
        return loss + l2 * (x @ x), (batch.T @ slopes).ravel() + 2 * l2 * x

    return Sum(fun, len(X), np.zeros(X.shape[1] * k, X.dtype))


def linear(X: Any, y: Any, loss: Callable[[Any, Any], tuple[Any, Any]], l2: float) -> Sum:
    """`loss(predictions, targets)` returns each row's loss and its derivative."""

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        batch = X[rows]
        losses, slopes = loss(batch @ x, y[rows])
        return losses.mean() + l2 * (x @ x), batch.T @ slopes / len(rows) + 2 * l2 * x

    return Sum(fun, X.shape[0], np.zeros(X.shape[1], X.dtype))


def logistic(z: Any, y: Any) -> tuple[Any, Any]:
    return np.logaddexp(0, -y * z), -y * expit(-y * z)


def pseudo_huber(z: Any, y: Any) -> tuple[Any, Any]:
    root = np.sqrt(1 + (z - y) ** 2)
    return root - 1, (z - y) / root


def network(X: Any, classes: Any, hidden: int, l2: float, reference_passes: int) -> Sum:
    """One hidden layer of tanh units, with a softmax on top."""
    d, k = X.shape[1], classes.max() + 1
    ends = np.cumsum([d * hidden, hidden, hidden * k])

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        first, bias, second, offset = np.split(x, ends)
        batch, second = X[rows], second.reshape(hidden, k)
        units = np.tanh(batch @ first.reshape(d, hidden) + bias)
        loss, slopes = _cross_entropy(units @ second + offset, classes[rows])
        back = slopes @ second.T * (1 - units**2)
        parts = (batch.T @ back).ravel(), back.sum(axis=0), (units.T @ slopes).ravel(), slopes.sum(axis=0)
        return loss + l2 * (x @ x), np.concatenate(parts) + 2 * l2 * x

    rng = np.random.default_rng(0)
    first, second = rng.normal(0, d**-0.5, d * hidden), rng.normal(0, hidden**-0.5, hidden * k)
    start = np.concatenate([first, np.zeros(hidden), second, np.zeros(k)]).astype(X.dtype)
    return Sum(fun, len(X), start, reference_passes)


def pooled_fashion(n: int = 40_000) -> tuple[Any, Any]:
    images, classes = datasets.fashion_classes(n)
    return images.reshape(n, 14, 2, 14, 2).mean(axis=(2, 4)).reshape(n, -1), classes


def fashion_softmax() -> Sum:
    return softmax(*pooled_fashion(), l2=1e-4)


def huber_regression(n: int = 50_000, d: int = 400) -> Sum:
    """Rotated columns whose singular values fall as k^-0.75, with Student's noise."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    X = rng.standard_normal((n, d)) * np.arange(1, d + 1) ** -0.75 @ rotation
    return linear(X, X @ rng.normal(0, 3, d) + rng.standard_t(3, n), pseudo_huber, l2=1e-6)


def flights_logistic() -> Sum:
    return linear(*datasets.flights(), logistic, l2=1e-5)


def fashion_network() -> Sum:
    return network(*pooled_fashion(), hidden=32, l2=1e-4, reference_passes=270)


def digits_softmax() -> Sum:
    from sklearn.datasets import load_digits

    X, classes = load_digits(return_X_y=True)
    return softmax(X / 16, classes, l2=1e-3)


# Sums of other kinds.


def factorization(users: int = 3000, items: int = 1000, n: int = 300_000, rank: int = 8) -> Sum:
    """Ratings as products of two factors. Items are rated as unevenly as Zipf's law says."""
    rng = np.random.default_rng(0)
    popularity = 1 / (10 + np.arange(items))
    left, right = rng.integers(users, size=n), users + rng.choice(items, n, p=popularity / popularity.sum())
    truth = rng.standard_normal((users + items, rank)) * np.linspace(1, 0.5, rank)
    ratings, l2 = np.sum(truth[left] * truth[right], axis=1) + 0.5 * rng.standard_normal(n), 2e-6

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        factors, i, j = x.reshape(-1, rank), left[rows], right[rows]
        errors = np.einsum("nk,nk->n", factors[i], factors[j]) - ratings[rows]
        pulls = scipy.sparse.coo_array((2 * errors / len(rows), (i, j)), shape=(len(factors),) * 2)
        return np.mean(errors**2) + l2 * (x @ x), (pulls @ factors + pulls.T @ factors).ravel() + 2 * l2 * x

    return Sum(fun, n, 0.1 * rng.standard_normal(truth.size))


def mixture(n: int = 100_000, d: int = 10, k: int = 6) -> Sum:
    """The likelihood of k overlapping Gaussians with diagonal covariances, started near their centres."""
    rng = np.random.default_rng(0)
    centres, widths = 0.8 * rng.standard_normal((k, d)), np.exp(0.3 * rng.standard_normal((k, d)))
    source = rng.choice(k, n, p=rng.dirichlet(np.full(k, 3.0)))
    data = centres[source] + widths[source] * rng.standard_normal((n, d))

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        batch, means, logs = data[rows], x[k : k + k * d].reshape(k, d), x[k + k * d :].reshape(k, d)
        log_weights, precisions = x[:k] - logsumexp(x[:k]), np.exp(-2 * logs)
        scores = batch @ (means * precisions).T - batch**2 @ precisions.T / 2
        scores += log_weights - np.sum(logs + means**2 * precisions / 2, axis=1)
        top = scores.max(axis=1, keepdims=True)
        shares = np.exp(scores - top)
        totals = shares.sum(axis=1, keepdims=True)
        shares /= totals * len(rows)
        mass, first, second = shares.sum(axis=0)[:, None], shares.T @ batch, shares.T @ batch**2
        spread = (second - 2 * means * first + means**2 * mass) * precisions
        parts = np.exp(log_weights) - mass[:, 0], (means * mass - first) * precisions, mass - spread
        return -np.mean(top + np.log(totals)), np.concatenate([part.ravel() for part in parts])

    guess = centres + 0.5 * rng.standard_normal((k, d))
    return Sum(fun, n, np.concatenate([np.zeros(k), guess.ravel(), np.zeros(k * d)]))


def survival(n: int = 100_000, d: int = 60) -> Sum:
    """Weibull regression on censored times, with correlated covariates in different units."""
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.standard_normal((n, d)), axis=1) / np.sqrt(np.arange(1, d + 1))
    lives = np.exp(1 + X @ rng.normal(0, 0.1, d)) * rng.weibull(1.5, n)
    ends = rng.exponential(6, n)
    X = np.column_stack([X * np.exp(0.7 * rng.standard_normal(d)), np.ones(n)])
    log_times, died = np.log(np.minimum(lives, ends)), lives < ends

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        batch, seen, shape = X[rows], died[rows], np.exp(x[-1])
        z = shape * (log_times[rows] - batch @ x[:-1])
        hazards = np.exp(z)
        slopes = hazards - seen
        value = np.mean(hazards - seen * (z + x[-1] - log_times[rows]))
        return value, np.append(-shape * (slopes @ batch) / len(rows), np.mean(slopes * z - seen))

    return Sum(fun, n, np.zeros(d + 2))


def heavy_tails(n: int = 50_000, d: int = 200) -> Sum:
    """Student's regression, which is not convex. Rows have Student's tails, and the noise is Cauchy's."""
    rng = np.random.default_rng(0)
    mixing = np.arange(1, d + 1)[:, None] ** -0.5 * np.linalg.qr(rng.standard_normal((d, d)))[0]
    X = rng.standard_normal((n, d)) @ mixing / np.sqrt(rng.chisquare(2.5, (n, 1)) / 2.5)

    def student(z: Any, y: Any) -> tuple[Any, Any]:
        return np.log1p((z - y) ** 2 / 3), 2 * (z - y) / (3 + (z - y) ** 2)

    return linear(X, X @ rng.standard_normal(d) + rng.standard_cauchy(n), student, l2=1e-6)


LARGE = {
    "fashion softmax": fashion_softmax,
    "pseudo-Huber": huber_regression,
    "flights logistic": flights_logistic,
    "fashion network": fashion_network,
}
OTHERS = {
    "digits softmax": digits_softmax,
    "factorization": factorization,
    "mixture": mixture,
    "survival": survival,
    "heavy tails": heavy_tails,
}
