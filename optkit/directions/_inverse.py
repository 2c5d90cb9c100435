"""The `hess_inv` of an L-BFGS result."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit._support.arrays import to_host
from optkit.protocols import Array


class InverseHessian(LinearOperator):  # type: ignore[misc]
    """The inverse Hessian given by BFGS updates of an initial matrix, as an operator on NumPy vectors.

    Parameters
    ----------
    size
        The number of variables.
    steps, changes
        The steps s and the changes y of the gradient over them, oldest first.
    first
        The initial matrix, as a multiple of the identity, its diagonal, or a function that multiplies a
        vector by it. A function is not pickled: the unpickled operator has None, and cannot be applied.
    """

    __module__ = "optkit.directions"

    def __init__(
        self,
        size: int,
        steps: Sequence[Array],
        changes: Sequence[Array],
        first: float | Array | Callable[[Array], Array] | None,
    ) -> None:
        super().__init__(np.float64, (size, size))
        self._steps, self._changes, self._first = steps, changes, first
        self.n_corrs = len(steps)

    def __reduce__(self) -> tuple[Any, ...]:
        # From SciPy 1.18, an operator's own attributes cannot be pickled.
        first = None if callable(self._first) else self._first
        return InverseHessian, (self.shape[0], self.sk, self.yk, first)

    @cached_property
    def sk(self) -> Array:
        """The steps, one in each row."""
        return self._matrix(self._steps)

    @cached_property
    def yk(self) -> Array:
        """The changes of the gradient, one in each row."""
        return self._matrix(self._changes)

    @cached_property
    def rho(self) -> Array:
        """1 / s·y for each pair."""
        return 1 / np.vecdot(self.sk, self.yk)

    def todense(self) -> Array:
        """The n × n matrix."""
        return self @ np.eye(self.shape[0])

    def _matrix(self, rows: Sequence[Array]) -> Array:
        return np.array([to_host(row) for row in rows], dtype=float).reshape(-1, self.shape[0])

    def _matmat(self, columns: Array) -> Array:
        first, rows = self._first, np.array(columns.T, dtype=float)
        if first is None:
            raise RuntimeError("a saved result does not keep its preconditioner; resume it to get that back")
        pairs, shares = list(zip(self.sk, self.yk, self.rho, strict=True)), []
        for s, y, rho in reversed(pairs):
            shares.append(rho * (rows @ s))
            rows -= np.outer(shares[-1], y)
        rows = np.array([first(row) for row in rows], dtype=float) if callable(first) else first * rows
        for s, y, rho in pairs:
            rows += np.outer(shares.pop() - rho * (rows @ y), s)
        return rows.T

    def _adjoint(self) -> "InverseHessian":
        return self
