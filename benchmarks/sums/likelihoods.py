"""Ordinary likelihoods of real tables, as a user would write them. Each takes the most rows to use.

The tables are New York's flights and the real data sets in the folder OPTKIT_DATA. Those in `ASIDE` were
chosen before any tuning, and took no part in it.
"""

import os
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import digamma, gammaln, log_ndtr

from benchmarks.common import datasets
from benchmarks.sums.sum_problems import Sum, linear, logistic, pseudo_huber
from optkit.io import read_libsvm
from tests.shared_data import FOLDER

WEATHER = ["temp", "dewp", "humid", "wind_dir", "wind_speed", "precip", "pressure", "visib"]


def _design(columns: Any) -> Any:
    """The columns that vary, standardized, and a column of ones."""
    X = np.asarray(columns, float)
    X = X[:, X.std(axis=0) > 0]
    return np.ascontiguousarray(np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(X))]))


def _quadratic(columns: Any) -> Any:
    X = _design(columns)
    return _design(np.column_stack([a * b for a, b in combinations_with_replacement(X.T, 2)]))


def _one_hot(labels: Any) -> Any:
    codes = np.unique(labels, return_inverse=True)[1]
    return scipy.sparse.csr_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _effects(table: Any, ids: list[str], numbers: list[str]) -> Any:
    parts = [*(_one_hot(table[name]) for name in ids), _design(table[numbers])]
    return scipy.sparse.hstack(parts, format="csr")


def _libsvm(name: str, n: int) -> tuple[Any, Any]:
    """Up to n rows, evenly spaced and in the file's order."""
    X, y = read_libsvm(FOLDER / f"{name}.bz2")
    rows = np.linspace(0, len(y) - 1, min(n, len(y))).astype(int)
    return X[rows].toarray(), y[rows]


def _late(table: Any) -> Any:
    return np.where(table["arr_delay"] > 15, 1.0, -1.0)


def probit(n: int = 250_000) -> Sum:
    """Whether a flight is late."""

    def loss(z: Any, y: Any) -> tuple[Any, Any]:
        logs = log_ndtr(y * z)
        return -logs, -y * np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)

    table = datasets.flight_table()[:n]
    columns = ["sched_dep_time", "distance", "month", "temp", "humid", "wind_speed", "visib"]
    return linear(_design(table[columns]), _late(table), loss, l2=0.0)


def negative_binomial(n: int = 28_000, category: bool = False) -> Sum:
    """The late flights to a destination in a day. The last variable is the logarithm of the shape."""
    table = datasets.flight_table()
    groups = table.assign(late=table["arr_delay"] > 15).groupby(["date", "dest"])
    days = groups[["distance", "sched_dep_time", "month", *WEATHER]].mean().assign(y=groups["late"].sum())
    days = days.assign(flights=np.log(groups.size())).reset_index()[:n]
    columns = ["flights", "distance", "sched_dep_time", "month", "temp", "humid", "wind_speed", "precip"]
    X, y = _design(days[[*columns, "visib"]]), days["y"].to_numpy(float)
    if category:
        X = np.hstack([X, _one_hot(days["dest"] + np.where(days["month"] > 6, "2", "1")).toarray()[:, 1:]])
    l2 = 1e-6 if category else 0.0

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        batch, counts, shape = X[rows], y[rows], np.exp(x[-1])
        z = batch @ x[:-1]
        total = np.logaddexp(z, x[-1])
        logs = gammaln(counts + shape) - gammaln(shape) - gammaln(counts + 1)
        logs += shape * (x[-1] - total) + counts * (z - total)
        slopes = (counts + shape) * np.exp(z - total) - counts
        by_shape = shape * (digamma(shape) - digamma(counts + shape) + total - x[-1]) - slopes
        gradient = np.append(slopes @ batch / len(rows), by_shape.mean())
        return l2 * (x @ x) - logs.mean(), gradient + 2 * l2 * x

    return Sum(fun, len(y), np.zeros(X.shape[1] + 1))


def negative_binomial_by_category(n: int = 28_000) -> Sum:
    """The same, with a dense one-hot column for each destination in each half of the year."""
    return negative_binomial(n, category=True)


def quadratic_huber(n: int = 54_000) -> Sum:
    """A flight's delay. Downpours, long delays and rare carriers give a few rows a huge leverage."""
    table = datasets.flight_table()[:n]
    numbers = ["dep_delay", "sched_dep_time", "sched_arr_time", "distance", "month", "day", "flight"]
    flags = [table["origin"] == "JFK", table["origin"] == "EWR", table["dest"] == "HNL"]
    flags += [table["carrier"] == carrier for carrier in ("UA", "EV", "F9")]
    X = _quadratic(np.column_stack([table[numbers + WEATHER], *flags]))
    return linear(X, table["arr_delay"].to_numpy(float) / 10, pseudo_huber, l2=1e-7)


def two_ids(n: int = 73_000) -> Sum:
    """Whether a flight is late, with an effect for each aircraft and for each day."""
    table = datasets.flight_table()[:n]
    X = _effects(table, ["tailnum", "date"], ["sched_dep_time", "distance"])
    return linear(X, _late(table), logistic, l2=2 / n)


def raw_logistic(n: int = 19_020) -> Sum:
    """The telescope's events, sorted by class and in their own units."""
    X, y = _libsvm("magic04", n)
    return linear(np.column_stack([X, np.ones(len(y))]), np.where(y == y.max(), 1.0, -1.0), logistic, l2=0.0)


def census_logistic(n: int = 32_561) -> Sum:
    """Incomes from dense one-hot columns, which are collinear and some of them rare."""
    X, y = _libsvm("a9a", n)
    return linear(X, y, logistic, l2=0.5 / n)


def jitted(n: int = 20_000) -> Sum:
    """A logistic loss whose value and gradient JAX compiles."""
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
    import jax

    jax.config.update("jax_enable_x64", True)
    X, y = _libsvm("ijcnn1", n)
    X, y = jax.numpy.asarray(_design(X[:, 3:])), jax.numpy.asarray(np.where(y == y.max(), 1.0, -1.0))
    pair = jax.jit(jax.value_and_grad(lambda x, rows: jax.nn.softplus(-y[rows] * (X[rows] @ x)).mean()))

    def fun(x: Any, rows: Any) -> tuple[float, Any]:
        value, gradient = pair(x, rows)
        return float(value), np.asarray(gradient)

    return Sum(fun, len(y), np.zeros(X.shape[1]))


def forest_cloglog(n: int = 150_000) -> Sum:
    """The type of forest cover, with the complementary log-log link."""

    def loss(z: Any, y: Any) -> tuple[Any, Any]:
        rate = np.exp(np.clip(z, -500, 500))
        chance = -np.expm1(-rate)
        return np.where(y, -np.log(chance), rate), np.where(y, -rate * np.exp(-rate) / chance, rate)

    X, y = _libsvm("covtype.binary", n)
    return linear(_design(X), y == y.max(), loss, l2=1e-6)


def quadratic_log_cosh(n: int = 8192) -> Sum:
    """A computer's load, from the products of counters that have heavy tails."""

    def loss(z: Any, y: Any) -> tuple[Any, Any]:
        return np.logaddexp(z - y, y - z) - np.log(2), np.tanh(z - y)

    X, y = _libsvm("cpusmall", n)
    return linear(_quadratic(X), (y - y.mean()) / 3, loss, l2=1e-6)


def poisson_ids(n: int = 120_000) -> Sum:
    """The quarters of an hour by which a flight leaves late, with effects of its number and destination."""

    def loss(z: Any, y: Any) -> tuple[Any, Any]:
        return np.exp(z) - y * z, np.exp(z) - y

    table = datasets.flight_table()[:n]
    X = _effects(table, ["flight", "dest"], ["sched_dep_time", "humid", "visib"])
    return linear(X, np.maximum(table["dep_delay"].to_numpy(float), 0) // 15, loss, l2=1 / n)


TUNED = {
    "probit": probit,
    "negative binomial": negative_binomial,
    "the same, by category": negative_binomial_by_category,
    "quadratic pseudo-Huber": quadratic_huber,
    "logistic, two ids": two_ids,
    "logistic, raw units": raw_logistic,
    "logistic, census": census_logistic,
    "logistic, jitted": jitted,
}
ASIDE = {
    "cloglog, forests": forest_cloglog,
    "quadratic log-cosh": quadratic_log_cosh,
    "Poisson, two ids": poisson_ids,
}
