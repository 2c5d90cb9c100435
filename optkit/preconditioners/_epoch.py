"""One epoch of stochastic steps from a point whose whole gradient is known: an inexact Newton step.

A step follows the SVRG estimate G + y, where G is the whole gradient at the anchor a, and y is the change in
a minibatch's gradient from a to a + δ. It has Nesterov's momentum, and the metric of a `Sketch`.

There is no step size to tune. On average a step of size η shrinks δ's part of the error while
η < 2·δ·y / y·M⁻¹y, and both products are available at every step. Far from the optimum y is as noisy as the
minibatch's own gradient and costs twice as much, so the rest of such an epoch takes plain steps, which follow
the minibatch's gradient with no correction.

Where the objective leaves its values on a device, no step waits for it. The step size stays there too, and
the device chooses between a step and its undoing. The host reads numbers only to renew the metric and to
drop the correction, a few times in an epoch.
"""

import math
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from optkit._support.arrays import dot, floats, like, namespace, norm
from optkit.preconditioners._schedule import rounding
from optkit.preconditioners._sketch import Sketch, most_axes
from optkit.protocols import Array, Point, Problem

# Nesterov's momentum. The running means below also keep this share of their past at each step.
MOMENTUM = 0.9
# The step, as a share of δ·y / y·M⁻¹y: more travels further, and leaves more noise to average away.
BOLDNESS = 0.55
# The share of the epoch, at its end, whose iterates are averaged: more removes more noise, and lags more.
AVERAGED = 0.45
# SVRG's correction is not worth its second evaluation once more than this share of the noise remains with it.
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
# On a device, an epoch renews its metric about this often, after a few early times. More waits more, and
# fewer takes more passes on a badly scaled sum.
RENEWALS = 6

# The array functions that a step applies to its numbers, for numbers that are Python's floats.
_FLOATS = SimpleNamespace(
    where=lambda condition, yes, no: yes if condition else no,
    divide=lambda a, b: a / (b or math.nan),
    matmul=dot,
    maximum=max,
    sqrt=math.sqrt,
)


class Experience(NamedTuple):
    """The metric and the step size statistics that one epoch passes on to the next."""

    sketch: Sketch
    step: float
    bend: float = 0.0  #: A running sum of δ·y.
    spread: float = 0.0  #: A running sum of y·M⁻¹y.
    plain_steps: int = 0

    @classmethod
    def none(cls, point: Point) -> Self:
        x, _, gradient = point
        return cls(Sketch(namespace(x).ones_like(x)), FIRST_MOVE * (norm(x) or 1.0) / norm(gradient))

    def solve(self, vector: Array) -> Array:
        return self.step * self.sketch.solve(vector)


class _Walk(NamedTuple):
    """What a step changes. `step`, `bend` and `spread` are those of `Experience`."""

    move: Array  # δ
    trail: Array  # A mean of its recent values.
    velocity: Array
    step: Array
    bend: Array
    spread: Array
    usual_noise: Array = 0.0
    left: Array = 0.0  # The share of a typical batch's noise that the correction leaves.

    def advanced(self, solved: Array) -> Self:
        push = (MOMENTUM - 1) * self.step * solved
        trail = self.trail + (1 - MOMENTUM) / 2 * (self.move - self.trail)
        velocity = MOMENTUM * (self.velocity + push)
        return self._replace(move=self.move + velocity + push, trail=trail, velocity=velocity)

    def retreated(self) -> Self:
        """Go back to the mean of the recent iterates, and shorten the steps. A repeat goes back further."""
        back = self._replace(move=self.trail, trail=self.trail / 2, velocity=0 * self.trail)
        return back._replace(step=self.step / 4, bend=self.bend / 2)


class Epoch:
    """The steps of one epoch, shortened by the factor `caution`. It changes nothing that it is given."""

    def __init__(self, anchor: Point, experience: Experience, caution: float) -> None:
        self._anchor, self._boldness = anchor, caution * BOLDNESS
        self._sketch, step, bend, spread, self._plain_steps = experience
        self._drift, zero = self._sketch.solve(anchor.gradient), namespace(anchor.x).zeros_like(anchor.x)
        self._walk = _Walk(zero, zero, zero, step, bend, spread).advanced(self._drift)
        self._xp: Any = _FLOATS
        self._queued = False  # Whether the values are on a device.
        self._samples: list[Array] = []
        self._weight = 0.0
        self.corrected = True  # Whether every step had SVRG's correction.
        self.evaluations = 0

    def run(self, batches: Iterator[Problem], steps: int) -> tuple[Array, Experience]:
        """Take `steps` steps, or more if the correction is dropped. Return the mean of the last δ's."""
        total, count, taken, renewed = self._walk.move, 1, 1, 0
        while taken < steps:
            taken += 1
            probing = taken % PROBE_INTERVAL == 0 or taken < 3 * PROBE_INTERVAL
            (self._corrected_step if self.corrected else self._plain_step)(next(batches), probing)
            # The first renewals come sooner: until then, the highest curvature limits the step size.
            if len(self._samples) >= min(most_axes(total), max(4, self._sketch.moments.weight)):
                if self._queued and taken - renewed < min(renewed / 2, steps / RENEWALS):
                    self._sketch, self._samples = self._sketch.noted(self._samples), []
                else:
                    self._renew()
                    renewed = taken
            if self.corrected and (renewed == taken or not self._queued) and self._walk.left > BREAK_EVEN:
                self.corrected = False
                steps = int(min(max(LEAST_PLAIN * steps, self._plain_steps), MOST_PLAIN * steps))
                self._plain_steps += steps
            averaging = taken > (1 - AVERAGED) * steps
            total, count = (total + self._walk.move, count + 1) if averaging else (self._walk.move, 1)
        numbers = self._walk.step, self._walk.bend, self._walk.spread
        step, bend, spread = floats(*numbers) if self._queued else numbers
        return total / count, Experience(self._sketch, step, bend, spread, self._plain_steps)

    def _corrected_step(self, batch: Problem, probing: bool) -> None:
        value, gradient = self._evaluate(batch, self._walk.move)
        before, at_anchor = self._evaluate(batch, 0.0)
        xp, walk, change = self._xp, self._walk, gradient - at_anchor
        solved = self._sketch.solve(change)
        noise = xp.matmul(change, solved)
        if probing:
            plain = xp.matmul(gradient, self._sketch.solve(gradient))
            left = xp.where(noise < plain, xp.divide(noise, plain), 1.0)
            walk = walk._replace(left=walk.left + PROBE_WEIGHT * (left - walk.left))
        walk = self._adapted(walk, xp.matmul(walk.move, change), noise, xp.maximum(noise, walk.usual_noise))
        tame = self._is_tame(value, before, at_anchor) & (noise < math.inf)
        self._settle(tame, walk.advanced(self._drift + solved), change, noise)

    def _plain_step(self, batch: Problem, probing: bool) -> None:
        value, gradient = self._evaluate(batch, self._walk.move)
        xp, walk, solved = self._xp, self._walk, self._sketch.solve(gradient)
        noise = xp.matmul(gradient, solved)
        tame = self._is_tame(value, self._anchor.value, self._anchor.gradient)
        if self._queued or not tame:  # A minibatch's value may exceed the whole sum's by chance.
            tame = tame | self._is_tame(value, *self._evaluate(batch, 0.0))
        tame = tame & (noise < math.inf)
        if probing and (self._queued or tame):
            change = gradient - self._evaluate(batch, walk.trail)[1]
            spread = xp.matmul(change, self._sketch.solve(change))
            walk = self._adapted(walk, xp.matmul(walk.move - walk.trail, change), spread, spread)
        self._settle(tame, walk.advanced(solved), gradient, noise)

    def _evaluate(self, batch: Problem, move: Array | float) -> tuple[Array, Array]:
        self.evaluations += 1
        value, gradient = batch.queued(self._anchor.x + move)
        if self.evaluations == 1 and not isinstance(value, float):
            self._queued, self._xp = True, namespace(value)
            self._walk = _Walk._make(like(part, value) for part in self._walk)
        return value if self._queued else float(value), gradient

    def _is_tame(self, value: Array, before: Array, at_anchor: Array) -> Array:
        """Whether f has not risen much, by SVRG's estimate from a batch's values and its slope at a."""
        slope = self._xp.matmul(self._anchor.gradient, self._walk.move)
        rise = value - before + slope - self._xp.matmul(at_anchor, self._walk.move)
        return (rise > -math.inf) & (rise <= RISE * abs(slope) + rounding(self._anchor))

    def _adapted(self, walk: _Walk, bend: Array, spread: Array, unit: Array) -> _Walk:
        """Update the step size with new values of δ·y and y·M⁻¹y.

        Both are divided by `unit`, so that no single step dominates the running sums.
        """
        xp, usable = self._xp, (spread > 0) & (spread < math.inf) & (abs(bend) < math.inf)
        bend = xp.where(usable, MOMENTUM * walk.bend + xp.divide(abs(bend), unit), walk.bend)
        spread = xp.where(usable, MOMENTUM * walk.spread + xp.divide(spread, unit), walk.spread)
        safe, grown = xp.divide(self._boldness * bend, spread), GROWTH * walk.step
        step = xp.where((bend > 0) & (safe < grown), safe, grown)
        return walk._replace(step=step, bend=bend, spread=spread)

    def _settle(self, tame: Array, ahead: _Walk, sample: Array, noise: Array) -> None:
        """If the last step was `tame`, go ahead and keep its sample of the noise. Otherwise retreat."""
        if not (self._queued or tame):
            self._walk = self._walk.retreated()
            return
        xp, self._weight = self._xp, MOMENTUM * self._weight + 1
        ahead = ahead._replace(usual_noise=ahead.usual_noise + (noise - ahead.usual_noise) / self._weight)
        if self._queued:
            ahead = _Walk._make(map(partial(xp.where, tame), ahead, self._walk.retreated()))
        if self._queued or noise > 0:
            self._samples.append(xp.where(tame & (noise > 0), sample / xp.sqrt(noise), 0.0))
        self._walk = ahead

    def _renew(self) -> None:
        gradient = self._anchor.gradient
        # An uncorrected sample already contains the gradient, and the anchor's is out of date by then.
        signal = gradient / self._xp.sqrt(self._walk.usual_noise) if self.corrected else 0 * gradient
        self._sketch = self._sketch.updated(self._samples, signal, self._walk.move)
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
