"""Metrics made from the curvature of the function that the step is taken on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives.tilted import Corrected
from optkit._support.arrays import dot, identity, like
from optkit.preconditioners import _differences
from optkit.protocols import (
    Array,
    Curvature,
    CurvatureRequest,
    Estimate,
    HasCurvature,
    Metric,
    Point,
    Problem,
)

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
# A model that is only part of the Hessian gains less from being renewed than conjugate directions lose by
# the restart, once the decrease that it predicts is below this share of the value.
SETTLED = 0.02
# Steps until a diagonal is first measured again. The wait doubles, since each change restarts the rule.
FIRST_DIAGONAL_AGE = 12


class _Model(NamedTuple):
    curvature: Curvature | None
    factored: bool
    age: int
    """Steps since `curvature` was made."""
    steps: int
    decrement: float = 0.0
    """gᵀM⁻¹g when it was made."""
    cautious: bool = False
    """It leaves out curvature that matters."""


def _curved(estimate: Estimate) -> Problem | None:
    """The function of this step, less any linear correction, if it offers curvature."""
    local: Any = estimate.objective
    local = local.batch if isinstance(local, Corrected) else local
    return local if hasattr(local, "offers") and local.offers(HasCurvature) else None


def _bound(curvature: Curvature, point: Point) -> float | None:
    """The gap by an old model. Infinity keeps the run going until a fresh one can certify it."""
    if curvature.bound is not None:
        return curvature.bound(point.gradient)
    return None if curvature.safety is None else math.inf


def _decrement(curvature: Curvature, point: Point) -> float:
    return dot(point.gradient, curvature.solve(point.gradient))


def _diagonal_metric(model: _Model | None, curved: Problem | None, estimate: Estimate) -> Metric:
    steps = model.steps + 1 if model else 0
    if model is None or estimate.restart or model.age >= max(FIRST_DIAGONAL_AGE, steps / 2):
        rough = curved.curvature_model(CurvatureRequest(estimate.point, rough=True)) if curved else None
        model = _Model(rough, False, 0, steps)
    else:
        model = _Model(model.curvature, False, model.age + 1, steps)
    if model.curvature is None:
        return Metric(identity, model)
    gap = model.curvature.bound(estimate.point.gradient) if model.curvature.bound else None
    return Metric(model.curvature.solve, model, model.age == 0, gap=gap)


@dataclass(frozen=True)
class SampledHessian:
    """The Hessian of the function that the step is taken on: a minibatch's, under a stochastic estimator.

    It makes a method indifferent to the units of the variables. The Hessian is factored as often as its
    cost allows. An objective with `HasCurvature`, such as a `LinearObjective`, supplies it, and then it also
    bounds the gap that stops the run. For others of up to 1,000 variables it comes from differences.
    """

    def metric(self, state: _Model | None, estimate: Estimate) -> Metric:
        curved, point, local = _curved(estimate), estimate.point, estimate.objective
        if not hasattr(local, "offers") and isinstance(local, HasCurvature):  # An estimator's own model.
            return Metric(local.curvature_model(CurvatureRequest(point)).solve, restart=True, step=1.0)
        cost = curved.run_traits.curvature_cost if curved else _differences.cost_in_steps(point)
        steps = state.steps + 1 if state else 0
        if state is None or state.curvature is None or not state.factored:
            if cost > max(AFFORDABLE, steps):
                return _diagonal_metric(state, curved, estimate)
        elif curved and state.curvature.safety is None:
            old, age = state.curvature, state.age + 1
            moving = state.decrement > SETTLED * abs(point.value)
            if age < (cost if moving else max(FIRST_DIAGONAL_AGE, cost, steps / 2)):
                return Metric(
                    old.solve, state._replace(age=age, steps=steps), step=1.0, gap=_bound(old, point)
                )
        else:
            old, age = state.curvature, state.age + 1
            decrement, bound = _decrement(old, point), _bound(old, point)
            keeps_pace = decrement <= state.decrement * FRESH_RATE ** (age / (1 + cost))
            serves = age < 2 * cost and not state.cautious and (keeps_pace or age < cost / 4)
            if (
                curved
                and bound is not None
                and _needs_certificate(decrement, bound, abs(point.value), serves * cost)
            ):
                return _certifying_metric(None if state.cautious else old, curved, point, steps)
            if serves or (bound is not None and bound <= USUAL_GAP * abs(point.value) and age <= 2):
                return Metric(old.solve, state._replace(age=age, steps=steps), step=1.0, gap=bound)
        if curved:
            fresh = curved.curvature_model(CurvatureRequest(point))
        else:
            fresh = _differences.factor(estimate.objective, point)
        model = _Model(fresh, True, 0, steps, _decrement(fresh, point))
        return Metric(fresh.solve, model, restart=True, step=1.0, gap=_bound(fresh, point))


def _needs_certificate(decrement: float, bound: float, value: float, cost: float) -> bool:
    """Whether the run looks finished, and a fresh Hessian would show it sooner than the free bound will.

    `cost` is that Hessian's, in steps: nil if one is due anyway.
    """
    if decrement > 2 * NEARLY_DONE * value:
        return False
    reach = STEP_GAIN ** min(cost, MOST_WAITING) if decrement > LAST_CALL * value else 1.0
    return not bound <= reach * USUAL_GAP * value


def _certifying_metric(whole: Curvature | None, curved: Problem, point: Point, steps: int) -> Metric:
    """A fresh, cautious model, whose gap may stop the run. `whole` is a recent one that omits nothing."""
    whole = whole or curved.curvature_model(CurvatureRequest(point))
    newton = whole.solve(point.gradient)
    fresh = curved.curvature_model(CurvatureRequest(point, heading=-newton))
    decrement = _decrement(fresh, point)
    gap = fresh.safety * decrement / 2 if fresh.safety and decrement >= 0 else _bound(fresh, point)
    # Where the two disagree, the rows left out may be leaving or be held in place: steps try both in turn.
    cautious = decrement > DISAGREEMENT * dot(point.gradient, newton)
    model = _Model(fresh, True, 0, steps, decrement, cautious)
    return Metric((whole if cautious and steps % 2 else fresh).solve, model, restart=True, step=1.0, gap=gap)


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
        x, diagonal = estimate.point.x, self.diagonal
        if diagonal is None:
            if curved := _curved(estimate):
                return _diagonal_metric(state, curved, estimate)
            rows = _differences.hessian_rows(estimate.objective, estimate.point)
            diagonal = np.array([abs(row[i]) for i, row in enumerate(rows)])
            diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        divide = _Divide(like(diagonal, x))
        if divide.diagonal.shape != x.shape:
            raise ValueError(
                f"diagonal has shape {tuple(divide.diagonal.shape)}, but x has {x.shape[0]} entries"
            )
        return Metric(divide, divide)
