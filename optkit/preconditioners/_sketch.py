"""A metric learned from the noise of minibatch gradients, without reading any extra rows.

In a sum of many terms that noise is large along the directions in which the terms curve most, and it is what
limits a stochastic step. The metric has two parts.

A diagonal evens out the variables. Its best entry j would be |δⱼ| / |uⱼ|, where uⱼ is the noise in variable j
and δⱼ is how far the variable has to move. δ is estimated from the moves so far, which are only a rough
guide. The part of them that varies as a power of the noise, as it would under a change of units, is used in
full. Of the remaining factor, only the square root is used.

A part of low rank, from an incremental SVD, then lowers the leading eigenvalues of the noise to the rest.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from optkit._support.arrays import epsilon, fetched, like, namespace, to_host
from optkit.directions._flexible import LEAST_MEMORY, MANY_VARIABLES
from optkit.protocols import Array

# The directions that are evened out: more allows longer steps, and costs time and memory in proportion.
RANK = 16
# The share of their past that the running sums keep at an update: more is steadier, and follows more slowly.
KEPT = 0.9
# A variable is common if (mean |u|)² / mean u², about the share of batches that touch it, is above this. A
# rare one shows no noise in the batches that miss it, so a typical common variable's noise is added to it.
COMMON = 0.2
# This share of a variable's squared gradient is added to its noise, to limit its step if no batch touched it.
SIGNAL = 0.05
# The variance of log u² that is put down to chance, not to units: less heeds small differences of scale more.
UNIT_SPREAD = 4.0


class Moments(NamedTuple):
    """Running sums, by variable, over `weight` samples of the noise."""

    weight: float = 0.0
    squares: Array = 0.0
    centred_squares: Array = 0.0
    deviations: Array = 0.0
    moves: Array = 0.0

    def added(self, samples: list[Array], mean: Array) -> Self:
        # Working a row at a time keeps the temporaries in the cache.
        return self._replace(
            weight=KEPT * self.weight + len(samples),
            squares=KEPT * self.squares + sum(sample * sample for sample in samples),
            centred_squares=KEPT * self.centred_squares + sum((sample - mean) ** 2 for sample in samples),
            deviations=KEPT * self.deviations + sum(abs(sample - mean) for sample in samples),
        )


class Sketch(NamedTuple):
    """M⁻¹ = S·(I − axesᵀ·diag(`cuts`)·axes)·S, where S = diag(`scales`) and the axes are orthonormal."""

    scales: Array
    axes: Array = None
    cuts: Array = None
    strengths: tuple[float, ...] = ()  #: The root of the scaled noise's sum of squares along each axis.
    moments: Moments = Moments()

    def solve(self, vector: Array) -> Array:
        solved = self.scales * vector
        if self.strengths:
            solved -= (self.cuts * (self.axes @ solved)) @ self.axes
        solved *= self.scales
        return solved

    def noted(self, samples: list[Array]) -> Self:
        """The same metric, whose next update will heed `samples`. This does not wait for a device."""
        return self._replace(moments=self.moments.added(samples, sum(samples) / len(samples)))

    def updated(self, samples: list[Array], signal: Array, move: Array) -> "Sketch":
        """Return the metric updated with `samples` of the noise, of unit length in M⁻¹. It empties that list.

        `signal` is the gradient on the same scale, and `move` is how far the steps have come.
        """
        xp, count, mean = namespace(move), len(samples), sum(samples) / len(samples)
        length = xp.sqrt((move / self.scales) @ (move / self.scales))
        moves = KEPT * self.moments.moves + (move / xp.where(length > 0, length, xp.ones_like(length))) ** 2
        moments = self.moments.added(samples, mean)._replace(moves=moves)
        roots = np.sqrt(_diagonal(moments.weight, *fetched(*moments[1:], signal)))
        scales = like(roots, move)
        noise = xp.empty((count + len(self.strengths), move.shape[0]), dtype=move.dtype, device=move.device)
        for k in range(count):
            noise[k, :] = samples.pop(0) - mean
        for k, strength in enumerate(self.strengths):
            noise[count + k, :] = strength * KEPT**0.5 * self.axes[k, :] / self.scales
        noise *= scales
        gram = to_host(noise @ noise.T).astype(np.float64)
        if not float(np.sum(roots + 1 / roots)) + gram.trace() < math.inf:
            return self
        if not gram.trace() > 0:
            return Sketch(scales, moments=moments)

        values, vectors = np.linalg.eigh(gram)
        values, vectors = np.maximum(values[::-1], 100 * epsilon(move) * values[-1]), vectors[:, ::-1]
        rank = min(most_axes(move), len(values) // 2, move.shape[0])  # The rest have too few samples.
        level, strengths = values[min(rank, move.shape[0] - 1)], np.sqrt(values[:rank])
        axes = like((vectors[:, :rank] / strengths).T, move) @ noise
        cuts = 1 - level / values[:rank]
        return Sketch(scales, axes, like(cuts, move), tuple(strengths.tolist()), moments)


def most_axes(x: Array) -> int:
    return RANK if x.shape[0] <= MANY_VARIABLES else LEAST_MEMORY


def _diagonal(weight: float, *sums: Array) -> Array:
    """From the fields of `Moments` and the signal, all on the host."""
    squares, centred_squares, deviations, moves, signal = sums
    common = deviations * deviations > COMMON * weight * centred_squares
    usual = _median(squares[common], 0.0) or float(squares.mean())
    variances = np.where(common, squares, squares + usual) + SIGNAL * weight * signal * signal
    variances, moved = variances / (usual or 1.0), moves > 0
    trend = variances ** _power(variances[moved], moves[moved])
    excess = moves / trend  # Its median is added below, for the variables that start to move late.
    diagonal = np.sqrt(trend * np.sqrt(excess + _median(excess[moved], 1.0)) / variances)
    return diagonal / _median(diagonal, 1.0)


def _power(variances: Array, moves: Array) -> float:
    """The p of moves ∝ variancesᵖ, by ridge regression: −1 if the variables differ only in units."""
    logs = np.log(variances, dtype=float)
    logs -= logs.sum() / max(len(logs), 1)
    slope = logs @ np.log(moves) / (logs @ logs + UNIT_SPREAD * len(logs) + 1)
    return float(np.clip(slope, -1, 0))


def _median(entries: Array, default: float) -> float:
    middle = entries.shape[0] // 2
    return float(np.partition(entries, middle)[middle]) if entries.shape[0] else default
