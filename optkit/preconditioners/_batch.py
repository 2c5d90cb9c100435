"""An epoch for a sum with very many rows for each variable: a few steps of BFGS on one corrected minibatch.

Each epoch multiplies the gap by about (variables / rows in the minibatch). All use the same minibatch, whose
Hessian the correction does not change, so BFGS keeps what it has learned.
"""

import math
from typing import NamedTuple, Self

from numpy.random import Generator

from optkit._objectives.tilted import Corrected
from optkit._support.arrays import dot, norm
from optkit.directions._secants import Secants, squared_units
from optkit.gradients._sampling import draw_spread
from optkit.linesearch import StrongWolfe
from optkit.linesearch._first_trial import BLIND_SHARE
from optkit.protocols import Array, Point, Problem, Ray

# The minibatch has this many times √(rows × variables) rows: more needs fewer epochs, and dearer ones.
BATCH = 3.0


class Batch(NamedTuple):
    terms: Problem
    secants: Secants

    @classmethod
    def drawn(cls, problem: Problem, point: Point, calls: float, rng: Generator) -> Self | None:
        """None unless a step for each variable costs less than a pass, and the rows outweigh a call."""
        n, d = problem.n_terms, point.x.shape[0]
        size = int(BATCH * math.sqrt(n * d))
        secants = Secants.empty(squared_units(point.x, point.gradient)) if d <= n / size <= calls else None
        return secants and cls(draw_spread(problem, size, rng), secants)

    def solve(self, vector: Array) -> Array:
        return -self.secants.descent(vector)

    def epoch(self, problem: Problem, anchor: Point) -> tuple[Array, Self]:
        """Return the move from `anchor`, which ends once a step would gain less than the sampling noise."""
        local, point, model, size = Corrected(self.terms, anchor), anchor, self.secants, self.terms.n_terms
        for _ in range(problem.n_terms // size):
            vector = model.descent(point.gradient)
            slope, line = dot(point.gradient, vector), local.line(point, vector)
            if not -slope > anchor.x.shape[0] / size * (anchor.value - point.value):
                break
            first = 1.0 if model.seen else (BLIND_SHARE * norm(point.x) or 1.0) / (norm(vector) or 1.0)
            ray = Ray(line, point.value, slope, first, noise=problem.noise(point.value))
            if not (found := StrongWolfe(c2=0.7).search(ray)).success:
                break
            last, point = point, line.point(found.step)
            model = model.added(point.x - last.x, point.gradient - last.gradient)
        return point.x - anchor.x, self._replace(secants=model)
