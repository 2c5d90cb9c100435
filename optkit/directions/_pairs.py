"""The L-BFGS inverse Hessian in compact form (Byrd, Nocedal and Schnabel, 1994, Theorem 2.2).

With S and Y the stored pairs, R the upper triangle of SᵀY, D its diagonal and H₀ = γM⁻¹,

    H·g = H₀g − H₀Y·a + S·R⁻ᵀ((D + YᵀH₀Y)·a − YᵀH₀g),    a = R⁻¹Sᵀg,

so a product reads the history twice. R⁻¹ is kept, not R: dropping the oldest pair deletes its row and
column, and a new pair adds a column.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from optkit._support.arrays import dot, epsilon, fetched, like, namespace, to_host
from optkit.protocols import Array


class Pairs(NamedTuple):
    """The last few curvature pairs, in a ring buffer.

    A new pair is written into the arrays, and only `seen` and `gamma` are new in the answer. Adding the same
    pair to the same ring again therefore changes nothing, so an interrupted step can be taken again.
    """

    rows: Array  #: Row 2k holds s, and row 2k + 1 holds M⁻¹y, of the pair in slot k.
    inverse: Array
    yy: Array
    sy: Array
    precision: float
    seen: int = 0
    gamma: float = 1.0

    @classmethod
    def empty(cls, memory: int, model: Array) -> Self:
        rows = namespace(model).zeros((2 * memory, model.shape[0]), dtype=model.dtype, device=model.device)
        square = np.zeros((memory, memory))
        return cls(rows, square, square.copy(), np.zeros(memory), epsilon(model))

    def project(self, vector: Array) -> Array:
        """rows·vector, on the host."""
        rows = self.rows
        return rows.dot(vector) if type(rows) is np.ndarray else to_host(rows @ vector)

    def added(
        self, s: Array, y: Array, scaled_y: Array, gradient: Array, before: Array | None = None
    ) -> tuple["Pairs", Array]:
        """Return the model with the pair (s, y) added, and `project(gradient)`.

        The pair is skipped if its curvature is negative or lost in rounding. `before` may give the projection
        of the previous gradient, `gradient` − y, which saves one read of the rows.
        """
        rows, inverse, yy, diagonal, precision, seen, _ = self
        if type(rows) is np.ndarray:
            sy, ss, spread, known = dot(s, y), dot(s, s), dot(y, scaled_y), None
            length = spread if scaled_y is y else dot(y, y)
        else:  # Two matrix products give all the numbers below, with one wait for the device.
            new = namespace(s).stack([s, scaled_y, gradient, y])
            own, known = fetched(new @ new.T, new[2:, :] @ rows.T)
            (ss, _, _, sy), spread, length = own[0].tolist(), float(own[1, 3]), float(own[3, 3])
        if not (trusted(sy, ss, length, precision) and spread > 0):
            return self, self.project(gradient) if known is None else known[0]
        slot = seen % len(diagonal)
        rows[2 * slot, ...] = s
        rows[2 * slot + 1, ...] = scaled_y
        if known is None:
            projection = self.project(gradient)
            products = self.project(y) if before is None else projection - before
        else:
            projection, products = known
            projection[2 * slot : 2 * slot + 2] = own[:2, 2]
        products[2 * slot], products[2 * slot + 1] = 0.0, spread
        column = inverse.dot(products[::2])
        column *= -1 / sy
        column[slot] = 1 / sy
        inverse[slot] = 0.0
        inverse[:, slot] = column
        yy[slot] = yy[:, slot] = products[1::2]
        diagonal[slot] = sy
        return Pairs(rows, inverse, yy, diagonal, precision, seen + 1, sy / spread), projection

    def descent(self, scaled: Array, projection: Array) -> Array:
        """−H·v, given M⁻¹v and `project(v)`."""
        if not self.seen:
            return -scaled
        rows, weights = self.rows, self.weights(projection)
        on_host = type(rows) is np.ndarray and rows.dtype == weights.dtype
        product = weights.dot(rows) if on_host else like(weights, rows) @ rows
        product -= scaled
        product *= self.gamma
        return product

    def weights(self, projection: Array) -> Array:
        """N·projection, where H = γ·(M⁻¹ − rowsᵀ·N·rows)."""
        _, inverse, yy, diagonal, _, _, gamma = self
        weights = np.empty(len(projection))
        weights[1::2] = a = inverse.dot(projection[::2])
        weights[::2] = (projection[1::2] - yy.dot(a) - diagonal * a / gamma).dot(inverse)
        return weights

    def middle(self) -> Array:
        """The matrix N of `weights`."""
        inverse, middle = self.inverse, np.zeros((2 * len(self.sy),) * 2)
        middle[::2, ::2] = -inverse.T @ (self.yy + np.diag(self.sy / self.gamma)) @ inverse
        middle[::2, 1::2], middle[1::2, ::2] = inverse.T, inverse
        return middle


def trusted(sy: float, ss: float, yy: float, precision: float) -> bool:
    """Whether a pair's curvature s·y is positive beyond rounding, and safe to divide by."""
    least = 1e-30 if precision > 1e-10 else 1e-290  # Its inverse must stay well inside the dtype's range.
    return 0 < yy < math.inf and math.inf > sy > max(precision * math.sqrt(ss) * math.sqrt(yy), least)
