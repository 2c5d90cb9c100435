"""Coordinate descent over the columns of a sparse matrix on the host."""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator

from optkit._linear.l1 import kernels
from optkit._linear.model import Model
from optkit._linear.rows.base import HostArray, Rows, curvature_of, curvature_times
from optkit._support.threads import get_num_threads, map_in_order

# The number of entries from which it pays to hand work to another thread.
RUN_ENTRIES = 100_000

Matrix = tuple[HostArray, HostArray, HostArray]

# The copy of X that is stored by columns. It lives as long as its `Rows` do, and is not pickled with them.
_copies: "WeakKeyDictionary[Rows, Matrix]" = WeakKeyDictionary()


class _Output(NamedTuple):
    """The working set's variables for one prediction. Weights come first, then any intercept."""

    matrix: Matrix
    place: slice
    columns: HostArray
    entries: float

    @property
    def has_intercept(self) -> bool:
        return bool(self.place.stop - self.place.start > len(self.columns))

    def predict(self, values: HostArray, out: HostArray) -> None:
        own = values[self.place]
        out[:] = own[-1] if self.has_intercept else 0.0
        kernels.times(self.matrix, self.columns, own, out)

    def reduce(self, kernel: Any, vector: HostArray, *outs: HostArray) -> None:
        """Run a kernel that sums `vector` down each column. The threads take runs of columns."""
        count, runs = len(self.columns), min(int(self.entries // RUN_ENTRIES) + 1, 4 * get_num_threads())
        owns = [out[self.place] for out in outs]
        for own in owns:
            own[count:] = vector.sum()

        def run(part: slice) -> None:
            kernel(self.matrix, self.columns[part], vector, *(own[part] for own in owns))

        map_in_order(run, [slice(count * i // runs, count * (i + 1) // runs) for i in range(runs)])


class Columns:
    """The Hessian at x restricted to `variables`, computed from their columns. See `HessianBlock`.

    `tied` holds the positions of intercepts whose common shift changes nothing. Their sum is kept constant.
    """

    def __init__(self, model: Model, variables: HostArray, x: HostArray, ridge: HostArray, tied: HostArray):
        self._model, self._plain, self._variables = model, model.rows.plain(), variables
        self._x, self._ridge, self._tied = x, ridge, tied

    @property
    def share(self) -> float:
        """The cost of a pass over these columns, as a fraction of a pass over X."""
        if len(self._variables) == np.prod(self._model.shape):
            return 1.0
        return float(np.mean([output.entries for output in self._outputs]) / (self._plain.entries or 1))

    def diagonal(self) -> HostArray:
        return np.asarray(self._moments[1] + self._ridge)

    def product(self, vector: HostArray) -> HostArray:
        return np.asarray(self._gathered(self._bent(self._predicted(vector))) + self._ridge * vector)

    def descend(
        self, x: HostArray, gradient: HostArray, weights: HostArray, added: HostArray, rng: Generator
    ) -> tuple[HostArray, HostArray, float]:
        """Sweep the variables once, in random order.

        On correlated columns, a fixed order needs several times as many sweeps.
        """
        ridge, move, pulls = self._ridge + added, np.zeros(len(x)), np.zeros_like(self._curvatures)
        for k in rng.permutation(len(self._outputs)):
            output, curvatures = self._outputs[k], self._curvatures[k]
            own, following = output.place, pulls[k].copy()
            if own.start == own.stop:
                continue
            slopes = gradient[own].copy()
            slopes[len(output.columns) :] += following.sum()
            first, second = (moment[own] for moment in self._moments)
            model = (x[own], slopes, weights[own], ridge[own], curvatures, first, second)
            order = rng.permutation(len(output.columns))
            kernels.sweep(output.matrix, output.columns, order, model, move[own], following)
            if self._model.outputs:  # The move changes the other classes' gradients too.
                rates = np.zeros_like(pulls)
                output.predict(move, rates[k])
                pulls += self._bent(rates)
            else:
                pulls[k] = following + output.has_intercept * move[-1] * curvatures
        move[self._tied] -= move[self._tied].sum() / (len(self._tied) or 1)
        return x + move, gradient + self._gathered(pulls) + ridge * move, 1.5

    @cached_property
    def _outputs(self) -> list[_Output]:
        model = self._model
        if model.rows not in _copies:
            _copies[model.rows] = _by_columns(self._plain.matrix)
        matrix, outputs = _copies[model.rows], []
        ends = np.searchsorted(self._variables, model.size * np.arange((model.outputs or 1) + 1)).tolist()
        for first, last in pairwise(ends):
            own = self._variables[first:last] % model.size
            columns = own[own < self._plain.shape[1]]
            entries = float(np.sum(matrix[2][columns + 1] - matrix[2][columns]))
            outputs.append(_Output(matrix, slice(first, last), columns, entries))
        return outputs

    @cached_property
    def _terms(self) -> tuple[HostArray, HostArray, Any]:
        """The predictions as the loss takes them, the targets, and the rows' weights in the mean."""
        z, weights = self._predicted(self._x), self._plain.weights
        weights = self._model.scale * (1.0 if weights is None else weights)
        return z if self._model.outputs else z[0], self._plain.y.astype(float, copy=False), weights

    @cached_property
    def _curvatures(self) -> HostArray:
        z, y, weights = self._terms
        return np.ascontiguousarray(np.atleast_2d(weights * curvature_of(self._model.loss, z, y)), float)

    @cached_property
    def _moments(self) -> tuple[HostArray, HostArray]:
        first, second = np.empty((2, len(self._x)))
        for output, curvatures in zip(self._outputs, self._curvatures, strict=True):
            output.reduce(kernels.moments, curvatures, first, second)
        return first, second

    def _bent(self, rates: HostArray) -> HostArray:
        """Each row's Hessian of the loss, times the rates at which its predictions change."""
        if not self._model.outputs:
            return np.asarray(self._curvatures * rates)
        z, y, weights = self._terms
        return np.ascontiguousarray(weights * curvature_times(self._model.loss, z, y, rates))

    def _predicted(self, values: HostArray) -> HostArray:
        z = np.empty((len(self._outputs), self._plain.shape[0]))
        for output, own in zip(self._outputs, z, strict=True):
            output.predict(values, own)
        return z

    def _gathered(self, pulls: HostArray) -> HostArray:
        sums = np.empty(len(self._x))
        for output, own in zip(self._outputs, pulls, strict=True):
            output.reduce(kernels.dots, own, sums)
        return sums


def _by_columns(rows: Any) -> Matrix:
    copy = rows.tocsc()
    copy.sum_duplicates()
    data = copy.data.astype(float) if copy.dtype.itemsize > 8 else copy.data  # Numba has no long double.
    indices, indptr = (array.view(f"u{array.itemsize}") for array in (copy.indices, copy.indptr))
    return data, indices, indptr
