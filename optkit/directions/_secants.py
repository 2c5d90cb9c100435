"""A BFGS inverse Hessian whose first matrix H₀ can be chosen afresh at every step.

With each pair (s, y) scaled so that s·y = 1, BFGS's updates of H₀ come to

    H = (I − TᵀY)·H₀·(I − YᵀT) + TᵀT,

where the rows of Y are the y's, and T = R⁻¹S with R the upper triangle of SYᵀ (Byrd, Nocedal and Schnabel,
1994). Neither T nor Y depends on H₀, which acts only on what the steps have not explored. It is a diagonal D
that learns the units of the variables, by the update of Gilbert and Lemaréchal (1989). A new pair rewrites
all of T, so this form suits problems of moderate size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from optkit._support.arrays import dot, epsilon, identity, like, namespace, to_host
from optkit.directions._pairs import trusted
from optkit.protocols import Array

# Sizes whose logarithms vary by less than this say little about units. More trusts the starting point less.
SAME_SIZE = 1.0


class Secants(NamedTuple):
    """T, Y and H₀ = gamma·D. With a preconditioner M, H₀ = gamma·M⁻¹ and the diagonal stays as it is."""

    t: Array
    y: Array
    diagonal: Array
    precision: float
    gamma: float = 1.0
    seen: int = 0

    @classmethod
    def empty(cls, diagonal: Array) -> Self:
        rows = namespace(diagonal).zeros((0, diagonal.shape[0]), dtype=diagonal.dtype, device=diagonal.device)
        return cls(rows, rows, diagonal, epsilon(diagonal))

    def added(
        self, s: Array, y: Array, precondition: Callable[[Array], Array] = identity, memory: int | None = None
    ) -> "Secants":
        """Return the model with the pair (s, y) added, keeping at most `memory` pairs.

        The pair is skipped if its curvature is negative or lost in rounding.
        """
        t, rows, diagonal, precision, _, seen = self
        pulled, squares = s / diagonal, y * y
        sy, length, spread = dot(s, y), dot(s, pulled), dot(squares, diagonal)
        if not trusted(sy, length, spread, precision):
            return self
        if precondition is identity:
            # The diagonal of BFGS's update of D⁻¹, once D has been scaled to this pair.
            diagonal = sy / ((1 + 4 * precision - s * pulled / length) * (spread / diagonal) + squares)
            gamma = sy / (dot(squares, diagonal) or math.nan)
            # This gamma suits the part of the step with the highest curvature. Until a pair is dropped, H₀
            # acts only on directions that no step has explored, which have less. So gamma is replaced by its
            # geometric mean with s·D⁻¹s / s·y.
            if t.shape[0] != memory:
                gamma = math.sqrt(gamma) * math.sqrt(dot(s, s / diagonal) / sy)
        else:
            gamma = sy / (dot(y, precondition(y)) or math.nan)
        if not 0 < gamma < math.inf:
            return self
        if t.shape[0] == memory:
            t, rows = t[1:, :], rows[1:, :]
        s, y, xp = s / math.sqrt(sy), y / math.sqrt(sy), namespace(s)
        t = xp.concat([t - (t @ y)[:, None] * s, s[None, :]])
        return Secants(t, xp.concat([rows, y[None, :]]), diagonal, precision, gamma, seen + 1)

    def compressed(self) -> "Secants":
        """The same H with no more rows than variables."""
        orthogonal, triangle = namespace(self.t).linalg.qr(self.t)
        return self._replace(t=triangle, y=orthogonal.T @ self.y)

    def matrix(self, precondition: Callable[[Array], Array] = identity) -> Array:
        """H."""
        t, y, diagonal, _, gamma, _ = self
        xp, size = namespace(t), diagonal.shape[0]
        turn = xp.eye(size, dtype=t.dtype, device=t.device) - t.T @ y
        if precondition is identity:
            return (turn * (gamma * diagonal)) @ turn.T + t.T @ t
        return gamma * xp.stack([precondition(turn[i, :]) for i in range(size)]) @ turn.T + t.T @ t

    def descent(self, vector: Array, precondition: Callable[[Array], Array] = identity) -> Array:
        """−H·vector."""
        t, y, diagonal, _, gamma, _ = self
        weights = t @ vector
        rest = gamma * precondition(diagonal * (weights @ y - vector))
        return rest - (weights + y @ rest) @ t


def squared_units(x: Array, gradient: Array) -> Array:
    """The squares of the variables' apparent units.

    A variable in small units is large and has a small partial derivative. So each unit is taken to be a power
    of the variable's size. The exponent, between 0 and 1, is the rate at which the partial derivatives fall
    as the sizes rise, fitted on a logarithmic scale.
    """
    sizes, slopes = (np.log(np.abs(to_host(vector)), dtype=float) for vector in (x, gradient))
    known = np.isfinite(sizes + slopes)
    if known.sum() < 2:
        return namespace(x).ones_like(x)
    sizes = np.where(known, sizes - sizes[known].mean(), 0.0)
    power = -(sizes[known] @ slopes[known]) / (sizes @ sizes + SAME_SIZE)
    limit = -math.log(epsilon(x))
    return like(np.exp(np.clip(2 * min(max(power, 0.0), 1.0) * sizes, -limit, limit)), x)
