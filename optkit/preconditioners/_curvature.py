"""Metrics made from the curvature of the function that the step is taken on."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from optkit._abilities import Curvature, Inverse, RichProblem, offers
from optkit._objectives.tilted import Corrected
from optkit._support.arrays import dot, identity, like
from optkit.preconditioners._differences import DifferenceCurvature
from optkit.protocols import Array, Estimate, Metric, Point

# A factorization that costs no more than this many steps is made at once; a dearer one waits until the
# steps without it have cost as much, which at most doubles the time of whichever choice was right.
AFFORDABLE = 25.0
# A model that predicts a relative decrease below this is replaced by a fresh one, fit to stop the run.
NEARLY_DONE = 2e-7
# That is put off while the bound of strong convexity is within a few steps of the usual tolerance, at this
# gain per step; but not past the decrement at which rounding may end the run.
USUAL_GAP, STEP_GAIN, MOST_WAITING, LAST_CALL = 1e-6, 4.0, 4, 1e-10
# What a fresh factorization is expected to multiply the decrement by. An old one is kept while it does
# as well in the same time.
FRESH_RATE = 3e-3
# A fresh model whose decrement is this many times the old one's has lost curvature that matters.
DISAGREEMENT = 10.0
# Steps until a diagonal is first measured again. The wait doubles, since each change restarts the rule.
FIRST_DIAGONAL_AGE = 12


class _Model(NamedTuple):
    inverse: Inverse | None
    factored: bool
    age: int
    """Steps since `inverse` was made."""
    steps: int
    decrement: float = 0.0
    """gᵀM⁻¹g when it was made."""
    cautious: bool = False
    """It leaves out curvature that matters."""


def _curvature(estimate: Estimate) -> Curvature:
    local = estimate.objective
    untilted = local.batch if isinstance(local, Corrected) else local
    known = cast(RichProblem, untilted).curvature() if offers(untilted, RichProblem) else None
    return known or DifferenceCurvature(local, estimate.point.x.shape[0])


def _diagonal_metric(model: _Model | None, curvature: Curvature, estimate: Estimate) -> Metric:
    steps = model.steps + 1 if model else 0
    if model is None or estimate.restart or model.age >= max(FIRST_DIAGONAL_AGE, steps / 2):
        model = _Model(curvature.diagonal(estimate.point), False, 0, steps)
    else:
        model = _Model(model.inverse, False, model.age + 1, steps)
    if model.inverse is None:
        return Metric(identity, model)
    return Metric(model.inverse, model, model.age == 0, gap=model.inverse.bound(estimate.point.gradient))


@dataclass(frozen=True)
class SampledHessian:
    """The Hessian of the function that the step is taken on: a minibatch's, under a stochastic estimator.

    It makes a method indifferent to the units of the variables. The Hessian is factored as often as its
    cost allows. For a `LinearObjective` it is exact, goes through the rows where they are fewer than the
    columns, gives way to a diagonal where both are many, and bounds the gap that stops the run. For other
    objectives of up to 1,000 variables it comes from differences of gradients.
    """

    def metric(self, state: _Model | None, estimate: Estimate) -> Metric:
        curvature, point = _curvature(estimate), estimate.point
        cost, steps = curvature.factor_cost, state.steps + 1 if state else 0
        if state is None or state.inverse is None or not state.factored:
            if cost > max(AFFORDABLE, steps):
                return _diagonal_metric(state, curvature, estimate)
        else:
            decrement, age = dot(point.gradient, state.inverse(point.gradient)), state.age + 1
            bound = state.inverse.bound(point.gradient)
            keeps_pace = decrement <= state.decrement * FRESH_RATE ** (age / (1 + cost))
            serves = age < 2 * cost and not state.cautious and (keeps_pace or age < cost / 4)
            if bound is not None and _needs_certificate(decrement, bound, abs(point.value), serves * cost):
                return _certifying_metric(None if state.cautious else state.inverse, curvature, point, steps)
            if serves or (bound is not None and bound <= USUAL_GAP * abs(point.value) and age <= 2):
                return Metric(state.inverse, state._replace(age=age, steps=steps), step=1.0, gap=bound)
        inverse = curvature.factor(point, None)
        model = _Model(inverse, True, 0, steps, dot(point.gradient, inverse(point.gradient)))
        return Metric(inverse, model, restart=True, step=1.0, gap=inverse.bound(point.gradient))


def _needs_certificate(decrement: float, bound: float, value: float, cost: float) -> bool:
    """Whether the run looks finished, and a fresh Hessian would show it sooner than the free bound will.

    `cost` is that Hessian's, in steps: nil if one is due anyway.
    """
    if decrement > 2 * NEARLY_DONE * value:
        return False
    reach = STEP_GAIN ** min(cost, MOST_WAITING) if decrement > LAST_CALL * value else 1.0
    return not bound <= reach * USUAL_GAP * value


def _certifying_metric(whole: Inverse | None, curvature: Curvature, point: Point, steps: int) -> Metric:
    """A fresh, cautious model, whose gap may stop the run. `whole` is a recent one that omits nothing."""
    whole = whole or curvature.factor(point, None)
    newton = whole(point.gradient)
    inverse = curvature.factor(point, -newton)
    gap, decrement = inverse.gap(point.gradient), dot(point.gradient, inverse(point.gradient))
    # Where the two disagree, the rows left out may be leaving or be held in place: steps try both in turn.
    cautious = decrement > DISAGREEMENT * dot(point.gradient, newton)
    model = _Model(inverse, True, 0, steps, decrement, cautious)
    return Metric(whole if cautious and steps % 2 else inverse, model, restart=True, step=1.0, gap=gap)


@dataclass(frozen=True)
class _Divide:
    diagonal: Array

    def __call__(self, vector: Array) -> Array:
        return vector / self.diagonal


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A diagonal metric, which evens out the units of the variables.

    Parameters
    ----------
    diagonal
        M's positive diagonal. By default it is measured: for a `LinearObjective` from the variances of
        the columns, which are also centred; otherwise at the start, with one gradient per variable.
    """

    diagonal: Array | None = None

    def __post_init__(self) -> None:
        if self.diagonal is not None and not all(0 < float(entry) < math.inf for entry in self.diagonal):
            raise ValueError("every entry of diagonal must be positive and finite")

    def metric(self, state: _Model | _Divide | None, estimate: Estimate) -> Metric:
        if isinstance(state, _Divide):
            return Metric(state, state)
        x, curvature, diagonal = estimate.point.x, _curvature(estimate), self.diagonal
        if diagonal is None:
            if not isinstance(curvature, DifferenceCurvature):
                return _diagonal_metric(state, curvature, estimate)
            diagonal = np.array([abs(row[i]) for i, row in enumerate(curvature.rows(estimate.point))])
            diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        divide = _Divide(like(diagonal, x))
        if divide.diagonal.shape != x.shape:
            raise ValueError(
                f"diagonal has shape {tuple(divide.diagonal.shape)}, but x has {x.shape[0]} entries"
            )
        return Metric(divide, divide)
