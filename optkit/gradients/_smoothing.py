"""Continuation for objectives with kinks, such as the hinge."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from numpy.random import Generator

from optkit.gradients._basic import FullGradient
from optkit.protocols import Array, Estimate, GradientEstimator, Move, Point, Problem

FIRST_WIDTH = 1.0
# How much the width shrinks per stage: more makes fewer stages, each starting further from its optimum.
SHRINK = 5.0
# Below this width, the smoothing is smaller than the rounding errors of the margins.
LEAST_WIDTH = 1e-13
# The true objective is evaluated at least this often, so that limits on iterations apply.
REPORT_INTERVAL = 25


class _Rounding(NamedTuple):
    width: float
    problem: Problem  #: The objective, smoothed over `width`.
    inner: Estimate
    coarser: float = math.inf  #: The last stage's final value.
    floor: float = -math.inf  #: A lower bound on the true optimum.
    steps: int = 0


@dataclass(frozen=True)
class Smoothing:
    """Minimizes an objective with kinks, such as the hinge, through a sequence of smoothed versions of it.

    Each stage smooths the kinks over a smaller width than the stage before. The optimal value of the smoothed
    objective is a convex function of the width. Extending the line through the optima of two stages to width
    0 therefore gives a lower bound on the true optimum. The run stops when the objective is close to that
    bound.

    `estimator` runs the first stage, or the whole run if the objective has no kinks. Later stages use the
    full gradient, because they depend on the few rows near the kink, which a minibatch would miss.
    """

    estimator: GradientEstimator

    @property
    def needs(self) -> tuple[type, ...]:
        return tuple(getattr(self.estimator, "needs", ()))

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator) -> Estimate:
        if not getattr(problem, "kinked", False):
            return self.estimator.estimate(state, problem, move, rng)
        if state is None:
            stage = _begin(problem, self.estimator, FIRST_WIDTH, move.x, rng)
            return _report(stage, problem.evaluate(move.x))

        stage, began = state, state.inner.whole
        gap = move.metric.gap if move.metric and began is stage.inner.point else None
        stuck = move.failed and stage.inner.objective is stage.problem
        # The error of the bound is about the sum of two stages' gaps, so each stage must be solved to well
        # within the run's tolerance.
        wanted = problem.run_traits.gap_enough / (2 * SHRINK)
        solved = began is not None and gap is not None and gap <= wanted * abs(began.value)
        if stage.width <= LEAST_WIDTH:  # The move is dropped, so that the run sees that it is stuck.
            return _report(stage, problem.evaluate(stage.inner.point.x))
        if solved or stuck:
            floor, began = stage.floor, began or stage.inner.point
            if gap is not None:
                least = began.value - gap
                floor = max(floor, least + max(least - stage.coarser, 0.0) / (SHRINK - 1))
            x = move.x if stage.inner.objective is stage.problem else began.x
            stage = _begin(problem, FullGradient(), stage.width / SHRINK, x, rng)
            return _report(stage._replace(coarser=began.value, floor=floor), problem.evaluate(x))

        estimator = self.estimator if stage.width == FIRST_WIDTH else FullGradient()
        inner = estimator.estimate(stage.inner.state, stage.problem, move, rng)
        stage = stage._replace(inner=inner, steps=stage.steps + 1)
        return _report(stage, problem.evaluate(inner.point.x) if stage.steps % REPORT_INTERVAL == 0 else None)


def _begin(problem: Problem, estimator: Any, width: float, x: Array, rng: Generator) -> _Rounding:
    rounded = problem.smoothed(width)
    inner = estimator.estimate(None, rounded, Move(x, partial(rounded.evaluate, x)), rng)
    return _Rounding(width, rounded, inner._replace(restart=True))


def _report(stage: _Rounding, whole: Point | None) -> Estimate:
    gap = max(whole.value - stage.floor, 0.0) if whole else None
    return stage.inner._replace(state=stage, whole=whole, gap=gap)
