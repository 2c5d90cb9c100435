"""The conformance check for objectives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from optkit import protocols
from optkit._support.contracts import check_piece, offers
from optkit.protocols import Array, CurvatureRequest, Objective, Point
from optkit.testing._falsify import Cases, Fault, expect, falsify
from optkit.testing._source import Case
from optkit.testing._strategies import cases_of, one_of, seeds
from optkit.testing._watch import Inputs, expect_close, expect_vector

# A derivative is right if a difference over any of these relative steps agrees with it.
DIFFERENCE_STEPS = (1e-5, 1e-3, 1e-7, 1e-2, 1e-4, 1e-6, 1e-9)


@dataclass(frozen=True, repr=False)
class Probe(Case):
    """A case of `check_objective`: a point near x0, a direction and some rows.

    Parameters
    ----------
    radius
        How far each entry is from x0's, relative to that entry's size (or to 1, where it is 0).
    seed
        The seed from which the point, the direction and the rows are drawn.
    """

    radius: float = 0.01
    seed: int = 0


def check_objective(
    objective: Objective,
    x0: Array,
    *,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Try an objective on real NumPy arrays around `x0`, and raise `ConformanceError` at a fault.

    Its gradient must be the derivative of its value. It must leave x unchanged, and give the same answer
    twice. If it has subsets, they must average to the whole objective. If it has a Hessian product or a line,
    these must agree with its gradient. A proximal step, a curvature model and a bound on the gap are checked
    too. Points where the value is not finite are skipped.

    Parameters
    ----------
    objective
        The objective to check. Wrap plain functions in `optkit.Function` or `optkit.FiniteSum`.
    x0
        A point where the objective is finite, with entries of typical size.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `Probe`.
    """
    __tracebackhide__ = True
    check_piece("objective", objective, Objective)
    x0 = np.atleast_1d(x0)
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. Check a function of the real and the imaginary parts.")
    x0 = x0 if x0.dtype == np.float32 else x0.astype(float)
    falsify(check_objective, objective, _trial, _probes, (cases, max_examples, seed), x0=x0)


def _probes() -> Any:
    return cases_of(Probe, radius=one_of([0.01, 0.1, 1.0]), seed=seeds())


def _evaluate(objective: Objective, x: Array) -> Point:
    answer = Inputs().call(objective.value_and_gradient, x=x)
    paired = isinstance(answer, tuple | list) and len(answer) == 2 and np.size(answer[0]) == 1
    expect(paired, "`value_and_gradient` must return a number and an array")
    value, gradient = np.asarray(answer[0]).item(), np.array(answer[1], dtype=float)
    expect(gradient.size == x.size, f"the gradient has shape {gradient.shape}, but x has shape {x.shape}")
    return Point(x, value, gradient.reshape(x.shape))


def _trial(objective: Any, case: Probe, x0: Array) -> None:
    rng = np.random.default_rng(case.seed)
    units = np.where(x0 == 0, 1, np.abs(x0))
    x = (x0 + case.radius * units * rng.uniform(-1, 1, x0.shape)).astype(x0.dtype)
    direction = (units * rng.standard_normal(x0.shape)).astype(x0.dtype)
    point = _evaluate(objective, x)
    if offers(objective, protocols.HasProx):
        _expect_proximal(objective, x, direction)
    if not math.isfinite(point.value):
        expect(math.isfinite(_evaluate(objective, x0).value), "its value at x0 is not finite")
        return
    expect_vector("the gradient", point.gradient, x)
    precision = float(np.finfo(x.dtype).eps)
    _evaluate(objective, x0)
    _expect_same("a second evaluation differs", _evaluate(objective, x), point, precision)

    # Along one axis a wrong entry cannot hide behind larger ones; a random direction covers them all.
    axis = np.zeros_like(x)
    entry = int(rng.integers(x.size))
    axis.flat[entry] = 1
    for name, vector in ((f"entry {entry} of the gradient", axis), ("the slope along a line", direction)):
        reach = float(units.flat[entry]) if vector is axis else 1.0
        slope = float(np.vdot(point.gradient, vector))
        _expect_derivative(name, slope, partial(_smooth_value, objective), x, vector, reach)
    if offers(objective, protocols.HasHessianProduct):
        product = np.array(objective.hessian_product(x, direction)).reshape(x.shape)
        gradient = lambda at: _evaluate(objective, at).gradient  # noqa: E731
        _expect_derivative("the Hessian product", product, gradient, x, direction, 1.0)
    if offers(objective, protocols.HasTerms):
        _expect_mean(objective, point, rng, precision)
    if offers(objective, protocols.HasCurvature) and point.gradient.any():
        solved = objective.curvature_model(CurvatureRequest(point)).solve(point.gradient)
        expect(np.vdot(point.gradient, solved) > 0, "its curvature model is not positive definite")
    if offers(objective, protocols.HasGap):
        answer = objective.gap_bound(point, math.inf)
        bound = answer[0] if isinstance(answer, tuple) else answer
        fall = point.value - _evaluate(objective, x0).value
        enough = not bound < fall - precision**0.5 * abs(point.value)
        expect(enough, f"its gap bound is {bound:.3g} at a point that is {fall:.3g} above x0")
    if offers(objective, protocols.HasLine):
        _expect_line(objective, point, direction, case.radius / 10, precision)


def _smooth_value(objective: Any, x: Array) -> float:
    """The value without the penalty, which the gradient leaves out."""
    return _evaluate(objective, x).value - float(
        objective.penalty(x) if offers(objective, protocols.HasProx) else 0
    )


def _expect_proximal(objective: Any, x: Array, direction: Array) -> None:
    expect(math.isfinite(objective.penalty(x)), "its penalty is not finite. For a set, answer 0 everywhere")
    for step in (0.01, 1.0):
        starts = (x, x + direction / 100, x - direction / 100, x + direction)
        targets = [objective.proximal_step(start.copy(), step) for start in starts]
        own, *others = (step * objective.penalty(z) + np.sum((z - x) ** 2) / 2 for z in targets)
        lowest = own <= min(others) + np.finfo(x.dtype).eps ** 0.5 * abs(own)
        expect(lowest, f"proximal_step(x, {step}) does not minimize step·penalty(z) + ‖z − x‖² / 2")


def _expect_derivative(
    name: str, claimed: Array, function: Callable[[Array], Array], x: Array, vector: Array, reach: float
) -> None:
    precision = float(np.finfo(x.dtype).eps)
    measured = []
    for step in (reach * share for share in DIFFERENCE_STEPS if share > 100 * precision):
        above, below = function(x + step * vector), function(x - step * vector)
        measured.append((above - below) / (2 * step))
        # The allowance for rounding is capped, since at the shortest steps it would let any error pass.
        rounding = 4 * precision * np.max(np.abs(above)) / max(step, reach * precision ** (1 / 3))
        tolerance = precision**0.25 * np.max(np.abs(claimed)) + rounding
        if np.max(np.abs(measured[-1] - claimed)) <= tolerance < math.inf:
            return
    finite = [difference for difference in measured if np.isfinite(difference).all()]
    if finite:
        raise Fault(f"{name} is {claimed}, but differences give {finite[0]}")


def _expect_same(complaint: str, found: Point, wanted: Point, precision: float, *parts: Point) -> None:
    """Require agreement to within rounding, allowing for the size of the `parts` that `found` sums."""
    points, share = (wanted, *parts), precision ** (1 / 3)
    size = max(abs(point.value) for point in points)
    expect_close(f"{complaint} in value", found.value, wanted.value, share * size)
    size = max(np.abs(point.gradient).max() for point in points)
    expect_close(f"{complaint} in gradient", found.gradient, wanted.gradient, share * size)


def _expect_mean(objective: Any, point: Point, rng: np.random.Generator, precision: float) -> None:
    n, x = objective.n_terms, point.x
    shuffled = np.array_split(rng.permutation(n), min(n, 3))
    first, last = shuffled[0][:1], shuffled[-1][-1:]
    repeated = _evaluate(objective.subset(np.concatenate([first, last, first])), x)
    for complaint, groups, wanted in (
        ("the mean of subsets that cover all terms differs from the whole", shuffled, point),
        ("the mean of single terms differs from their subset with a repeat", [first, last, first], repeated),
    ):
        parts = [_evaluate(objective.subset(rows), x) for rows in groups]
        weights = [len(rows) for rows in groups]
        value = float(np.average([part.value for part in parts], weights=weights))
        gradient = np.average([part.gradient for part in parts], axis=0, weights=weights)
        _expect_same(complaint, Point(x, value, gradient), wanted, precision, *parts)


def _expect_line(objective: Any, start: Point, direction: Array, step: float, precision: float) -> None:
    line = objective.line(start, direction)
    wanted = _evaluate(objective, start.x + step * direction)
    if line is None or not math.isfinite(wanted.value):
        return
    value, slope = line(step)
    share, products = precision ** (1 / 3), wanted.gradient * direction
    expect_close("its line has the wrong value", value, wanted.value, share * abs(wanted.value))
    expect_close("its line has the wrong slope", slope, products.sum(), share * np.abs(products).sum())
    point = line.point(step)
    expect_close("its line's point is misplaced", point.x, wanted.x, share * np.abs(wanted.x).max())
    _expect_same("its line's point differs", point, wanted, precision)
