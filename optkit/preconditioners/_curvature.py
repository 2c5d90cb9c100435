"""Preconditioners built from the curvature of the local objective, the function that a step is taken on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optkit._objectives.tilted import Corrected
from optkit._support.arrays import Array, dot, identity, like
from optkit.preconditioners import _differences
from optkit.preconditioners._differences import Divide
from optkit.protocols.objectives import Curvature, CurvatureRequest, HasCurvature, Point
from optkit.protocols.pieces import Estimate, Metric
from optkit.protocols.problem import Problem

# A factorization that costs no more than this many steps is computed at once. A more expensive one waits
# until the steps without it have cost as much, which at most doubles the time of the better choice. For the
# same reason, the Hessian may be estimated from a sample of the data during this many steps.
AFFORDABLE = 25.0
# The factor by which a step with a new factorization is expected to multiply the Newton decrement gᵀM⁻¹g. An
# old factorization is kept as long as it reduces the decrement as much in the same time.
FRESH_RATE = 3e-3
# If a new model's decrement is more than this many times the old one's, it has left out important curvature.
DISAGREEMENT = 10.0
# Once a model of only part of the Hessian has a decrement below this fraction of the value, it is renewed
# less often. Renewing it restarts the conjugate directions, which then loses more than the new model gains.
SETTLED = 0.02
# The steps before a diagonal is first measured again. Later waits double, as each restarts the rule.
FIRST_DIAGONAL_AGE = 12


class _Kept(NamedTuple):
    """The model in use. It is *diagonal* until a factor is affordable. A factor is *partial* if it covers too
    little of the Hessian to estimate the gap, and otherwise *whole*. Each kind has its own function below.
    """

    curvature: Curvature | None
    factored: bool
    age: int  #: Steps since `curvature` was made.
    steps: int
    decrement: float = 0.0  #: gᵀM⁻¹g when it was made.
    cautious: bool = False
    """Whether `curvature` leaves out important curvature, as judged by `DISAGREEMENT`."""
    latest: float = 0.0  #: gᵀM⁻¹g at the last step.

    def older(self) -> "_Kept":
        return self._replace(age=self.age + 1, steps=self.steps + 1)


def _curved(estimate: Estimate) -> Problem | None:
    """Return the local objective without its linear correction, or None if it does not offer curvature."""
    local: Any = estimate.objective
    local = local.batch if isinstance(local, Corrected) else local
    return local if hasattr(local, "offers") and local.offers(HasCurvature) else None


def _bound(curvature: Curvature, point: Point) -> float | None:
    """Return the bound on the gap that an old model gives.

    A bound of infinity keeps the run going until a new model can certify the gap.
    """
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
        model = model.older()
    if model.curvature is None:
        return Metric(identity, model)
    gap = model.curvature.bound(estimate.point.gradient) if model.curvature.bound else None
    return Metric(model.curvature.solve, model, model.age == 0, gap=gap)


@dataclass(frozen=True)
class SampledHessian:
    """A preconditioner that uses the Hessian of the function on which each step is taken.

    With a stochastic gradient estimator, that is the Hessian of a minibatch. This preconditioner makes a
    method independent of the units of the variables. The more a factorization costs, the longer it is reused.

    An objective with `HasCurvature`, such as a `LinearObjective`, supplies the Hessian itself. The Hessian
    then also gives the bound on the gap f − f* that stops the run. For other objectives of up to 1,000
    variables, it is computed by finite differences.
    """

    estimates_gap = True

    def metric(self, state: _Kept | None, estimate: Estimate) -> Metric:
        curved, point = _curved(estimate), estimate.point
        cost = curved.run_traits.curvature_cost if curved else _differences.cost_in_steps(point)
        steps = state.steps + 1 if state else 0
        if state is None or state.curvature is None or not state.factored:
            metric = _diagonal_metric(state, curved, estimate) if cost > max(AFFORDABLE, steps) else None
        elif curved and state.curvature.safety is None:
            metric = _partial_metric(state.older(), state.curvature, point, cost)
        else:
            metric = _whole_metric(state.older(), state.curvature, curved, point, cost)
        return metric or _fresh_metric(curved, estimate, steps)


def _fresh_metric(curved: Problem | None, estimate: Estimate, steps: int) -> Metric:
    point = estimate.point
    if curved:
        fresh = curved.curvature_model(CurvatureRequest(point, exact=steps > AFFORDABLE))
    else:
        fresh = _differences.factor(estimate.objective, point)
    decrement = _decrement(fresh, point)
    model = _Kept(fresh, True, 0, steps, decrement, latest=decrement)
    return Metric(fresh.solve, model, restart=True, step=1.0, gap=_bound(fresh, point))


def _partial_metric(kept: _Kept, old: Curvature, point: Point, cost: float) -> Metric | None:
    """Reuse a factor of part of the Hessian, or return None once it is due to be renewed."""
    moving = kept.decrement > SETTLED * abs(point.value)
    lifetime = cost if moving else max(FIRST_DIAGONAL_AGE, cost, kept.steps / 2)
    return Metric(old.solve, kept, step=1.0, gap=_bound(old, point)) if kept.age < lifetime else None


def _whole_metric(
    kept: _Kept, old: Curvature, curved: Problem | None, point: Point, cost: float
) -> Metric | None:
    """Reuse a factor of the whole Hessian, or certify the gap, or return None if a new factor would pay."""
    age, cost = kept.age, old.cost or cost
    decrement, bound = _decrement(old, point), _bound(old, point)
    keeps_pace = decrement <= kept.decrement * FRESH_RATE ** (age / (1 + cost))
    serves = age < 2 * cost and not kept.cautious and (keeps_pace or age < cost / 4)
    if curved and bound is not None and old.safety:
        traits, size = curved.run_traits, abs(point.value)
        # A new Hessian may be able to certify the gap. It is not computed if the old model's bound, which
        # costs nothing, is expected to get small enough in the same time.
        pace = min(decrement / kept.latest, 1.0) if decrement > 0 < kept.latest else 1.0
        # A cheap Hessian is worth trying even if its safety factor may make the gap too large.
        likely = decrement * (old.safety / 2 if cost > 1 else 1.0)
        if likely <= traits.gap_enough * size < bound * pace ** (serves * cost):
            return _certifying_metric(None if kept.cautious else old, curved, point, kept.steps)
        serves = serves or (bound * pace <= traits.gap_tol * size and age <= 2)
    return Metric(old.solve, kept._replace(latest=decrement), step=1.0, gap=bound) if serves else None


def _certifying_metric(whole: Curvature | None, curved: Problem, point: Point, steps: int) -> Metric:
    """Return a metric from a new model whose estimate of the gap is safe enough to stop the run.

    The model leaves out curvature that vanishes within a few Newton steps. `whole` is a recent model that
    leaves out nothing, or None if one must be computed.
    """
    whole = whole or curved.curvature_model(CurvatureRequest(point, exact=steps > AFFORDABLE))
    newton = whole.solve(point.gradient)
    fresh = curved.curvature_model(CurvatureRequest(point, heading=-newton, exact=steps > AFFORDABLE))
    decrement = _decrement(fresh, point)
    gap = fresh.safety * decrement / 2 if fresh.safety and decrement >= 0 else _bound(fresh, point)
    # If the two models disagree, the rows that were left out may really be losing their curvature, or may
    # keep it at the optimum. It is not known which, so the steps alternate between the models.
    cautious = decrement > DISAGREEMENT * dot(point.gradient, newton)
    model = _Kept(fresh, True, 0, steps, decrement, cautious, decrement)
    return Metric((whole if cautious and steps % 2 else fresh).solve, model, restart=True, step=1.0, gap=gap)


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A diagonal preconditioner, which compensates for variables that have different scales.

    `diagonal` is the positive diagonal of the metric M, which approximates the Hessian. By default it is
    measured. For a `LinearObjective` it comes from the variances of the columns, and the metric also centres
    them. For other objectives it is measured at the start, with one gradient per variable.
    """

    diagonal: Array | None = None

    def __post_init__(self) -> None:
        if self.diagonal is not None and not all(0 < float(entry) < math.inf for entry in self.diagonal):
            raise ValueError("every entry of diagonal must be positive and finite")

    def metric(self, state: _Kept | Divide | None, estimate: Estimate) -> Metric:
        if isinstance(state, Divide):
            return Metric(state, state)
        x = estimate.point.x
        if self.diagonal is not None:
            if (given := like(self.diagonal, x)).shape != x.shape:
                raise ValueError(f"diagonal has shape {tuple(given.shape)}, but x has {x.shape[0]} entries")
            return Metric(Divide(given), Divide(given))
        if curved := _curved(estimate):
            return _diagonal_metric(state, curved, estimate)
        rows = _differences.hessian_rows(estimate.objective, estimate.point)
        divide = _differences.inverse(np.array([row[i] for i, row in enumerate(rows)]), x)
        return Metric(divide, divide)
