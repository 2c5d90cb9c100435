"""Finite sums as a user would write them in NumPy: f(x, rows) returns the mean loss and its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks import datasets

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
