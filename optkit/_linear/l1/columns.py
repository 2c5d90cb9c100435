"""Coordinate descent over the columns of a sparse matrix on the host."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator

from optkit._linear.l1 import kernels
from optkit._linear.model import Model
from optkit._linear.rows.array import ArrayRows
from optkit._linear.rows.base import HostArray, Rows, curvature_of
from optkit._support.threads import get_num_threads, map_in_order

# The entries that are worth handing to another thread.
RUN_ENTRIES = 100_000

# The one copy of X by columns, which lasts as long as its rows do, and is not pickled with them.
_copies: "WeakKeyDictionary[Rows, tuple[HostArray, HostArray, HostArray]]" = WeakKeyDictionary()


class Columns:
    """The Hessian at x on `columns`, and on the intercept if x has one more entry. See `HessianBlock`."""

    def __init__(
        self, model: Model, plain: ArrayRows, columns: HostArray, x: HostArray, ridge: HostArray
    ) -> None:
        self._model, self._plain, self._columns, self._x, self._ridge = model, plain, columns, x, ridge

    @cached_property
    def entries(self) -> float:
        if len(self._columns) == self._plain.shape[1]:
            return self._plain.entries
        starts = self._matrix[2]
        return float(np.sum(starts[self._columns + 1] - starts[self._columns]))

    def diagonal(self) -> HostArray:
        return np.asarray(self._moments[1] + self._ridge)

    def product(self, vector: HostArray) -> HostArray:
        return self._gathered(self._curvatures * self._times(vector)) + self._ridge * vector

    def descend(
        self, x: HostArray, gradient: HostArray, weights: HostArray, added: HostArray, rng: Generator
    ) -> tuple[HostArray, HostArray, float]:
        """One sweep, in a random order: on correlated columns a fixed one needs several times as many."""
        ridge, count = self._ridge + added, len(self._columns)
        model = (x, gradient, weights, ridge, self._curvatures, *self._moments)
        move, pulls = np.zeros(len(x)), np.zeros(self._plain.shape[0])
        kernels.sweep(self._matrix, self._columns, rng.permutation(count), model, move, pulls)
        if len(x) > count:
            pulls += move[-1] * self._curvatures
        return x + move, gradient + self._gathered(pulls) + ridge * move, 1.5

    @cached_property
    def _matrix(self) -> tuple[HostArray, HostArray, HostArray]:
        if self._model.rows not in _copies:
            copy = self._plain.matrix.tocsc()
            copy.sum_duplicates()
            if copy.dtype.itemsize > 8:  # Numba has no extended precision.
                copy = copy.astype(float)
            _copies[self._model.rows] = (copy.data, _unsigned(copy.indices), _unsigned(copy.indptr))
        return _copies[self._model.rows]

    @cached_property
    def _curvatures(self) -> HostArray:
        y, weights = self._plain.y.astype(float, copy=False), self._plain.weights
        curvatures = self._model.scale * curvature_of(self._model.loss, self._times(self._x), y)
        return np.ascontiguousarray(curvatures if weights is None else weights * curvatures, float)

    @cached_property
    def _moments(self) -> tuple[HostArray, HostArray]:
        first, second = np.full((2, len(self._x)), self._curvatures.sum())
        self._for_each_column(kernels.moments, self._curvatures, first, second)
        return first, second

    def _times(self, vector: HostArray) -> HostArray:
        out = np.full(self._plain.shape[0], vector[-1] if len(vector) > len(self._columns) else 0.0)
        kernels.times(self._matrix, self._columns, vector, out)
        return out

    def _gathered(self, pulls: HostArray) -> HostArray:
        out = np.full(len(self._x), pulls.sum())
        self._for_each_column(kernels.dots, pulls, out)
        return out

    def _for_each_column(self, kernel: Any, vector: HostArray, *outputs: HostArray) -> None:
        """Run a kernel that writes one number for each column. The threads take runs of columns."""
        matrix, count = self._matrix, len(self._columns)
        runs = min(int(self.entries // RUN_ENTRIES) + 1, 4 * get_num_threads())
        parts = [slice(count * i // runs, count * (i + 1) // runs) for i in range(runs)]
        map_in_order(
            lambda own: kernel(matrix, self._columns[own], vector, *(out[own] for out in outputs)), parts
        )


def _unsigned(indices: HostArray) -> Any:
    return indices.view(f"u{indices.itemsize}")
