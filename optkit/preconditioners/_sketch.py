"""A metric learned from the noise of minibatch gradients, at no cost in rows.

In a sum of many terms that noise is large along the directions in which the terms curve most, and it is what
limits a stochastic step. The metric has two parts. A diagonal evens out the variables: its entry j is
√|δⱼ| / |uⱼ|, where uⱼ is the noise in variable j and δⱼ is how far the variable moves. A part of low rank
then brings the leading eigenvalues of the noise's covariance down towards the rest. An incremental SVD keeps
track of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from optkit._support.arrays import epsilon, like, namespace, to_host
from optkit.protocols import Array

# The directions that are evened out: more allows longer steps, and costs time and memory in proportion.
RANK = 16
# The power of an eigenvalue's excess that is removed: 1 allows the longest steps, but slows these directions.
WHITENING = 0.7
# The share of their past that the running sums keep at an update: more is steadier, and follows more slowly.
KEPT = 0.9
# A variable is common if (mean |u|)² / mean u² is above this, which is about the share of batches that touch
# it. A rare variable looks quiet between its rows, so it is given the noise of a common one too.
COMMON = 0.2
# The share of its squared gradient that counts as a variable's noise: it reins in one that no batch touched.
SIGNAL = 0.05
# Every variable is taken to move by this share of the median square: less starves one that starts late.
LEAST_MOVE = 0.3
# A median is taken over about this many entries.
MEDIAN_ENTRIES = 1000


class Moments(NamedTuple):
    """Running sums, by variable, over `weight` samples of the noise."""

    weight: float = 0.0
    squares: Array = 0.0
    centred_squares: Array = 0.0
    deviations: Array = 0.0
    moves: Array = 0.0


class Sketch(NamedTuple):
    """M⁻¹ = diag(`diagonal`) − axesᵀ·diag(`cuts`)·axes."""

    diagonal: Array
    axes: Array = None
    cuts: Array = None
    strengths: Array = None
    """The root of the noise's sum of squares along each axis."""
    moments: Moments = Moments()

    @classmethod
    def blank(cls, model: Array) -> Self:
        return cls(namespace(model).ones_like(model))

    def solve(self, vector: Array) -> Array:
        solved = self.diagonal * vector
        if self.axes is not None:
            solved -= (self.cuts * (self.axes @ vector)) @ self.axes
        return solved

    def updated(self, samples: Sequence[Array], signal: Array, move: Array) -> "Sketch":
        """After more `samples` of the noise, each of unit length in M⁻¹.

        `signal` is the gradient on the same scale, and `move` is how far the steps have come.
        """
        xp, old, count = namespace(move), self.moments, len(samples)
        noise = xp.stack(samples)
        mean = xp.mean(noise, axis=0)
        noise -= mean
        centred, moves = xp.sum(noise * noise, axis=0), move * move
        moments = Moments(
            KEPT * old.weight + count,
            KEPT * old.squares + centred + count * mean * mean,
            KEPT * old.centred_squares + centred,
            KEPT * old.deviations + xp.sum(xp.abs(noise), axis=0),
            KEPT * old.moves + moves / (float(xp.sum(moves / self.diagonal)) or 1.0),
        )
        diagonal = _diagonal(moments, signal)
        if self.axes is not None:
            noise = xp.concat([noise, self.axes * (KEPT**0.5 * self.strengths)[:, None] / self.diagonal])
        scaled = noise * diagonal
        gram = to_host(scaled @ noise.T).astype(np.float64)
        if not float(xp.sum(diagonal + 1 / diagonal)) + gram.trace() < math.inf:
            return self
        if not gram.trace() > 0:
            return Sketch(diagonal, moments=moments)

        values, vectors = np.linalg.eigh(gram)
        values, vectors = np.maximum(values[::-1], 100 * epsilon(move) * values[-1]), vectors[:, ::-1]
        rank = min(RANK, len(values) // 2, move.shape[0])  # The later eigenvalues rest on too few samples.
        level, strengths = values[min(rank, move.shape[0] - 1)], np.sqrt(values[:rank])
        axes = like((vectors[:, :rank] / strengths).T, move) @ scaled
        cuts = 1 - (level / values[:rank]) ** WHITENING
        return Sketch(diagonal, axes, like(cuts, move), like(strengths, move), moments)


def _diagonal(moments: Moments, signal: Array) -> Array:
    weight, squares, centred_squares, deviations, moves = moments
    xp = namespace(squares)
    common = deviations * deviations > COMMON * weight * centred_squares
    usual = _median(squares[common]) or float(xp.mean(squares))
    variances = xp.where(common, squares, squares + usual) + SIGNAL * weight * signal * signal
    diagonal = xp.sqrt(xp.sqrt(moves + LEAST_MOVE * (_median(moves[moves > 0]) or 1.0)) / variances)
    return diagonal / (_median(diagonal) or 1.0)


def _median(entries: Array) -> float:
    """That of a regular sample of the entries, or 0 if there are none."""
    sample = np.sort(to_host(entries[:: entries.shape[0] // MEDIAN_ENTRIES | 1]))
    return float(sample[len(sample) // 2]) if len(sample) else 0.0
