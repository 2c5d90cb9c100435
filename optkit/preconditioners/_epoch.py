"""One epoch of stochastic steps from a point whose whole gradient is known: an inexact Newton step.

A step follows the SVRG estimate G + y, where G is the whole gradient at the anchor a, and y is the change in
a minibatch's gradient from a to a + δ. It has Nesterov's momentum, and the metric of a `Sketch`.

There is no step size to tune. On average a step of size η shrinks δ's part of the error while
η < 2·δ·y / y·M⁻¹y, and both products are available at every step. Far from the optimum y is as noisy as the
minibatch's own gradient and costs twice as much, so the rest of such an epoch takes plain steps, which follow
the minibatch's gradient with no correction.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from optkit._support.arrays import dot, namespace, norm
from optkit.preconditioners._schedule import rounding
from optkit.preconditioners._sketch import Sketch, most_axes
from optkit.protocols import Array, Point, Problem

# Nesterov's momentum. The running means below also keep this share of their past at each step.
MOMENTUM = 0.9
# The step, as a share of δ·y / y·M⁻¹y: more travels further, and leaves more noise to average away.
BOLDNESS = 0.55
# The share of the epoch, at its end, whose iterates are averaged: more removes more noise, and lags more.
AVERAGED = 0.45
# SVRG's correction is dropped once more than this share of the noise remains with it. Beyond that, it is not
# worth the second evaluation that it costs.
BREAK_EVEN = 0.5
# An epoch of plain steps is as long as all before it, within these multiples of the usual length.
LEAST_PLAIN, MOST_PLAIN = 2.5, 10.0
# The steps between the measurements that need extra work, and the weight of the latest one in their running
# mean. A shorter interval and a larger weight react sooner.
PROBE_INTERVAL, PROBE_WEIGHT = 8, 0.3
# A step counts as divergent if f is estimated to have risen by more than this many times the first-order
# change: less also undoes steps for mere noise.
RISE = 3.0
# The first step moves x by this share of its length, and each grows by at most this factor: more
# wastes fewer steps, and leaps into other basins more often.
FIRST_MOVE, GROWTH = 1e-3, 1.6


class Experience(NamedTuple):
    """The metric and the step size statistics that one epoch passes on to the next."""

    sketch: Sketch
    step: float
    bend: float = 0.0
    """A running sum of δ·y."""
    spread: float = 0.0
    """A running sum of y·M⁻¹y."""
    plain_steps: int = 0

    @classmethod
    def none(cls, point: Point) -> Self:
        x, _, gradient = point
        return cls(Sketch(namespace(x).ones_like(x)), FIRST_MOVE * (norm(x) or 1.0) / norm(gradient))

    def solve(self, vector: Array) -> Array:
        return self.step * self.sketch.solve(vector)


class Epoch:
    """The steps of one epoch, shortened by the factor `caution`. It changes nothing that it is given."""

    def __init__(self, anchor: Point, experience: Experience, caution: float) -> None:
        self._anchor, self._boldness = anchor, caution * BOLDNESS
        self._sketch, self._step, self._bend, self._spread, self._plain_steps = experience
        # δ, a mean of its recent values, and the momentum.
        self._move = self._trail = self._velocity = namespace(anchor.x).zeros_like(anchor.x)
        self._drift = self._sketch.solve(anchor.gradient)
        self._samples: list[Array] = []
        self._usual_noise = self._weight = 0.0
        self._left = 0.0  # The share of a typical batch's noise that the correction leaves.
        self.corrected = True
        """Every step had SVRG's correction."""
        self.evaluations = 0

    @property
    def experience(self) -> Experience:
        return Experience(self._sketch, self._step, self._bend, self._spread, self._plain_steps)

    def run(self, batches: Iterator[Problem], steps: int) -> Array:
        """Take `steps` steps, or more if the correction is dropped. Return the mean of the last δ's."""
        self._advance(self._drift)
        total, count, taken = self._move, 1, 1
        while taken < steps:
            taken += 1
            probing = taken % PROBE_INTERVAL == 0 or taken < 3 * PROBE_INTERVAL
            (self._corrected_step if self.corrected else self._plain_step)(next(batches), probing)
            if self.corrected and self._left > BREAK_EVEN:
                self.corrected = False
                steps = int(min(max(LEAST_PLAIN * steps, self._plain_steps), MOST_PLAIN * steps))
                self._plain_steps += steps
            averaging = taken > (1 - AVERAGED) * steps
            total, count = (total + self._move, count + 1) if averaging else (self._move, 1)
        return total / count

    def _corrected_step(self, batch: Problem, probing: bool) -> None:
        move = self._move
        value, gradient = self._evaluate(batch, move)
        before, at_anchor = self._evaluate(batch, 0.0)
        change = gradient - at_anchor
        solved = self._sketch.solve(change)
        noise = dot(change, solved)
        if not (noise < math.inf and self._is_tame(value, before, at_anchor)):
            self._retreat()
            return
        if probing:
            plain = dot(gradient, self._sketch.solve(gradient))
            self._left += PROBE_WEIGHT * ((noise / plain if noise < plain else 1.0) - self._left)
        self._adapt(dot(move, change), noise, max(noise, self._usual_noise))
        self._advance(self._drift + solved)
        self._learn(change, noise)

    def _plain_step(self, batch: Problem, probing: bool) -> None:
        move = self._move
        value, gradient = self._evaluate(batch, move)
        solved = self._sketch.solve(gradient)
        noise, anchor = dot(gradient, solved), self._anchor
        # A minibatch's value may exceed the whole sum's by chance. If it seems to have risen, it is compared
        # with its own value at the anchor.
        tame = self._is_tame(value, anchor.value, anchor.gradient) or self._is_tame(
            value, *self._evaluate(batch, 0.0)
        )
        if not (noise < math.inf and tame):
            self._retreat()
            return
        if probing:
            change = gradient - self._evaluate(batch, self._trail)[1]
            spread = dot(change, self._sketch.solve(change))
            self._adapt(dot(move - self._trail, change), spread, spread)
        self._advance(solved)
        self._learn(gradient, noise)

    def _evaluate(self, batch: Problem, move: Array | float) -> tuple[float, Array]:
        self.evaluations += 1
        return batch.value_and_gradient(self._anchor.x + move)

    def _is_tame(self, value: float, before: float, at_anchor: Array) -> bool:
        """Whether f has not risen much, by SVRG's estimate from a batch's values and its slope at a."""
        slope = dot(self._anchor.gradient, self._move)
        rise = value - before + slope - dot(at_anchor, self._move)
        return -math.inf < rise <= RISE * abs(slope) + rounding(self._anchor)

    def _retreat(self) -> None:
        """Go back to the mean of the recent iterates, and shorten the steps. A repeat goes back further."""
        self._move, self._trail, self._velocity = self._trail, self._trail / 2, 0 * self._trail
        self._step, self._bend = self._step / 4, self._bend / 2

    def _adapt(self, bend: float, spread: float, unit: float) -> None:
        """Update the step size with new values of δ·y and y·M⁻¹y.

        Both are divided by `unit`, so that no single step dominates the running sums.
        """
        if 0 < spread < math.inf and math.isfinite(bend):
            self._bend = MOMENTUM * self._bend + abs(bend) / unit
            self._spread = MOMENTUM * self._spread + spread / unit
        safe = self._boldness * self._bend / self._spread if self._bend else math.inf
        self._step = min(GROWTH * self._step, safe)

    def _advance(self, solved: Array) -> None:
        push = (MOMENTUM - 1) * self._step * solved
        self._trail = self._trail + (1 - MOMENTUM) / 2 * (self._move - self._trail)
        self._velocity = MOMENTUM * (self._velocity + push)
        self._move = self._move + self._velocity + push

    def _learn(self, sample: Array, noise: float) -> None:
        self._weight = MOMENTUM * self._weight + 1
        self._usual_noise += (noise - self._usual_noise) / self._weight
        if noise > 0:
            self._samples.append(sample / math.sqrt(noise))
        # The first updates come sooner: until then, the variable with the highest curvature limits the step
        # size.
        if len(self._samples) >= min(most_axes(sample), max(4, self._sketch.moments.weight)):
            gradient = self._anchor.gradient
            # An uncorrected sample already contains the gradient, and the anchor's is out of date by then.
            signal = gradient / math.sqrt(self._usual_noise) if self.corrected else 0.0
            self._sketch = self._sketch.updated(self._samples, signal, self._move)
            self._drift = self._sketch.solve(gradient)


def spread_batches(problem: Problem, size: int, rng: Generator) -> Iterator[Problem]:
    """Yield minibatches with one row from each of `size` equal ranges of the data. Rows seldom repeat.

    Sorted data is covered evenly, the indices ascend, and no memory of size n is needed.
    """
    edges = np.arange(size + 1) * problem.n_terms // size
    starts, lengths = edges[:-1], np.diff(edges)
    while True:
        phases = rng.integers(lengths)
        for offset in rng.permutation(int(lengths.min())):
            yield problem.subset(starts + (phases + offset) % lengths)
