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
# steps without it have cost as much, which at most doubles the time of whichever choice was right. For
# the same reason, models may come from samples of the data for this many steps.
AFFORDABLE = 25.0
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


class _Kept(NamedTuple):
    curvature: Curvature | None
    factored: bool
    age: int
    """Steps since `curvature` was made."""
    steps: int
    decrement: float = 0.0
    """gᵀM⁻¹g when it was made."""
    cautious: bool = False
    """It leaves out curvature that matters."""
    latest: float = 0.0
    """gᵀM⁻¹g at the last step."""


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


def _diagonal_metric(model: _Kept | None, curved: Problem | None, estimate: Estimate) -> Metric:
    steps = model.steps + 1 if model else 0
    if model is None or estimate.restart or model.age >= max(FIRST_DIAGONAL_AGE, steps / 2):
        rough = curved.curvature_model(CurvatureRequest(estimate.point, rough=True)) if curved else None
        model = _Kept(rough, False, 0, steps)
    else:
        model = _Kept(model.curvature, False, model.age + 1, steps)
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

    def metric(self, state: _Kept | None, estimate: Estimate) -> Metric:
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
            old, age, cost = state.curvature, state.age + 1, state.curvature.cost or cost
            decrement, bound = _decrement(old, point), _bound(old, point)
            keeps_pace = decrement <= state.decrement * FRESH_RATE ** (age / (1 + cost))
            serves = age < 2 * cost and not state.cautious and (keeps_pace or age < cost / 4)
            if curved and bound is not None and old.safety:
                enough = curved.run_traits.gap_enough * abs(point.value)
                # A fresh Hessian would certify the gap. But the free bound may get there in the time of that.
                pace = min(decrement / state.latest, 1.0) if decrement > 0 < state.latest else 1.0
                # A cheap one is worth a try even if its safety factor may spoil it.
                likely = decrement * (old.safety / 2 if cost > 1 else 1.0)
                if likely <= enough < bound * pace ** (serves * cost):
                    return _certifying_metric(None if state.cautious else old, curved, point, steps)
                serves = serves or (bound * pace <= curved.run_traits.gap_tol * abs(point.value) and age <= 2)
            if serves:
                return Metric(
                    old.solve, state._replace(age=age, steps=steps, latest=decrement), step=1.0, gap=bound
                )
        if curved:
            fresh = curved.curvature_model(CurvatureRequest(point, exact=steps > AFFORDABLE))
        else:
            fresh = _differences.factor(estimate.objective, point)
        decrement = _decrement(fresh, point)
        model = _Kept(fresh, True, 0, steps, decrement, latest=decrement)
        return Metric(fresh.solve, model, restart=True, step=1.0, gap=_bound(fresh, point))


def _certifying_metric(whole: Curvature | None, curved: Problem, point: Point, steps: int) -> Metric:
    """A fresh, cautious model, whose gap may stop the run. `whole` is a recent one that omits nothing."""
    whole = whole or curved.curvature_model(CurvatureRequest(point, exact=steps > AFFORDABLE))
    newton = whole.solve(point.gradient)
    fresh = curved.curvature_model(CurvatureRequest(point, heading=-newton, exact=steps > AFFORDABLE))
    decrement = _decrement(fresh, point)
    gap = fresh.safety * decrement / 2 if fresh.safety and decrement >= 0 else _bound(fresh, point)
    # Where the two disagree, the rows left out may be leaving or be held in place: steps try both in turn.
    cautious = decrement > DISAGREEMENT * dot(point.gradient, newton)
    model = _Kept(fresh, True, 0, steps, decrement, cautious, decrement)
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

    def metric(self, state: _Kept | _Divide | None, estimate: Estimate) -> Metric:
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
