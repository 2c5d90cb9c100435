"""Faults that show only after the first step, in values alone, at tiny scales, or under constraints."""

import math
import re
from itertools import islice

import numpy as np
import pytest

import optkit
from optkit import directions, linesearch, testing
from optkit.protocols import Direction, FirstTrial, SearchResult, SearchStatus
from optkit.testing import ConformanceError, LineFunction, SmoothObjective, armijo, strong_wolfe
from optkit.testing._lines import SHAPES
from tests.pieces import name
from tests.testing.sound_pieces import Halving, Zoom


class Counts(Zoom):
    def first_trial(self, count, approach):
        return FirstTrial(approach.hint or 1.0, (count or 0) + 1)


class TrustsItsSecondTrial(Counts):
    caught = "at step 2 of a run"

    def search(self, ray):
        return super().search(ray) if ray.state == 1 else SearchResult(self.first(ray))


class TiresLate(Counts):
    caught = "at step 10 of a run"

    def search(self, ray):
        return super().search(ray) if ray.state < 10 else SearchResult(0.0, SearchStatus.EXHAUSTED)


class TrustsWhatItFound(Zoom):
    caught = "at step 2 of a run"

    def first_trial(self, found, approach):
        return FirstTrial(approach.hint or 1.0, found)

    def search(self, ray):
        return SearchResult(self.first(ray)) if ray.state else SearchResult(*super().search(ray), state=True)


class KeepsItsFirstSlope(Zoom):
    caught = "strong curvature fails"

    def first_trial(self, slope, approach):
        return FirstTrial(approach.hint or 1.0, slope or approach.slope)

    def flat(self, ray, slope):
        return abs(slope) <= -self.c2 * ray.state


class NegatesItsLastStep(Zoom):
    caught = "outside [0, max_step]"

    def first_trial(self, state, approach):
        return FirstTrial(-approach.last_step or 1.0)


class SkipsSlopesWhereValuesAreCheap(Zoom):
    caught = "when `ray.value_at` is given"

    def search(self, ray):
        return (Halving() if ray.value_at else super()).search(ray)


class LooksBeyondMaxStep(Zoom):
    caught = "when `ray.value_at` is given, it tried"

    def first(self, ray):
        if ray.value_at:
            ray.value_at(ray.first_step)
        return super().first(ray)


class ForgivesASmallRise(Zoom):
    caught = "sufficient decrease fails"

    def too_high(self, ray, step, value):
        return super().too_high(ray, step, value - 1e-12)


class AcceptsASmallSlope(Zoom):
    caught = "strong curvature fails"

    def flat(self, ray, slope):
        return abs(slope) < 1e-10 or super().flat(ray, slope)


class AcceptsASmallStep(Zoom):
    caught = "it reported SUCCESS"

    def search(self, ray):
        tiny = ray.slope < 0 and ray.first_step < 1e-14
        return SearchResult(self.first(ray)) if tiny else super().search(ray)


class IgnoresBounds(directions.SteepestDescent):
    caught, keeps_bounds = "points out of the bounds", True


class KeepsOnlyLowerBounds:
    caught, keeps_bounds = "points out of the bounds", True

    def direction(self, state, position):
        lower = position.bounds[0] if position.bounds else -np.inf
        return Direction(np.maximum(-position.gradient, lower - position.x))


class NeverLeavesABound:
    caught, keeps_bounds = "does not descend", True

    def direction(self, state, position):
        lower, upper = position.bounds or (-np.inf, np.inf)
        return Direction(-position.gradient * (lower < position.x) * (position.x < upper))


class IgnoresThePenalty(directions.LBFGS):
    caught, handles_prox = "with the penalty", True


class ForgetsTheProximalStepSize:
    caught, handles_prox = "with the penalty", True

    def direction(self, state, position):
        x = position.x
        return Direction(position.problem.proximal_step(x - 0.2 * position.gradient, 1.0) - x, step=1.0)


class Overshoots(directions.ProximalGradient):
    caught = "from any result of a proximal step"

    def direction(self, state, position):
        answer = super().direction(state, position)
        return answer._replace(vector=answer.vector * (1 if state is None else 1.05))


SEARCHES = [
    *(TrustsItsSecondTrial, TiresLate, TrustsWhatItFound, KeepsItsFirstSlope, NegatesItsLastStep),
    *(SkipsSlopesWhereValuesAreCheap, LooksBeyondMaxStep),
    *(ForgivesASmallRise, AcceptsASmallSlope, AcceptsASmallStep),
]
RULES = [
    *(IgnoresBounds, KeepsOnlyLowerBounds, NeverLeavesABound),
    *(IgnoresThePenalty, ForgetsTheProximalStepSize, Overshoots),
]


@pytest.mark.parametrize("kind", SEARCHES + RULES, ids=name)
def test_it_is_caught_before_any_case_is_drawn_and_so_on_every_seed(kind, monkeypatch):
    monkeypatch.setattr("optkit.testing._falsify._shrink", lambda *_: None)
    check, arguments = testing.check_direction_rule, ()
    if kind in SEARCHES:
        check, arguments = testing.check_line_search, (strong_wolfe,)
    with pytest.raises(ConformanceError, match=re.escape(kind.caught)) as raised:
        check(kind(), *arguments)
    with pytest.raises(ConformanceError, match=re.escape(kind.caught)):
        exec(raised.value.code, {})


class RepeatsItsDecrease(Zoom):
    """Its first trial needs values that fall from step to step (Nocedal and Wright, equation 3.60)."""

    def first_trial(self, last, approach):
        value = approach.estimate.point.value
        known = last is not None and approach.slope < 0
        return FirstTrial(2 * (value - last) / approach.slope if known else 1.0, value)


class UsesValuesAlone(Halving):
    def search(self, ray):
        cheap = ray.value_at and (lambda step: (ray.value_at(step), math.nan))
        return super().search(ray._replace(phi=cheap or ray.phi))


class ClipsItsStep:
    keeps_bounds = True

    def direction(self, state, position):
        lower, upper = position.bounds or (-np.inf, np.inf)
        return Direction(np.clip(-position.gradient, lower - position.x, upper - position.x))


def test_sound_pieces_of_the_same_kinds_pass():
    lines = [LineFunction(kind, first_step=7.0) for kind in SHAPES]
    testing.check_line_search(RepeatsItsDecrease(), strong_wolfe, cases=lines)
    testing.check_line_search(UsesValuesAlone(), armijo, cases=lines)
    testing.check_direction_rule(ClipsItsStep(), descends=True, max_examples=5)


class NonNegative:
    start = np.array([3.0, -1.0, 2.0])

    def value_and_gradient(self, x):
        residuals = x - [1.0, -2.0, -3.0]
        return residuals**2 @ [1, 2, 3], residuals * [2, 4, 6]

    def penalty(self, x):
        return 0.0

    def proximal_step(self, x, step):
        return np.maximum(x, 0)


def test_a_case_may_have_a_proximal_step():
    testing.check_direction_rule(directions.ProximalGradient(), cases=[NonNegative()])
    with pytest.raises(ConformanceError, match="from any result of a proximal step"):
        testing.check_direction_rule(IgnoresThePenalty(), cases=[NonNegative()])
    with pytest.raises(ConformanceError, match="LBFGS cannot handle"):
        testing.check_direction_rule(directions.LBFGS(), cases=[NonNegative()])


def test_a_report_gives_the_formula_of_the_function():
    line = LineFunction("flat", sharpness=3.0, length=2.0, height=5.0, offset=-1.0)
    formula = "φ(α) = 5·(-1 + s(t)), with t = α/2 and s(t) = 1/(1 + 3·t)"
    with pytest.raises(ConformanceError, match=re.escape(formula)):
        testing.check_line_search(Halving(), strong_wolfe, c2=0.01, cases=[line])
    with pytest.raises(ConformanceError, match=re.escape("f(x) = 1·Σ(z²/2 + z⁴/4), with z ≈ [[")):
        testing.check_direction_rule(IgnoresBounds(), cases=[SmoothObjective("quartic", size=2)])


@pytest.mark.parametrize("kind", SHAPES)
def test_a_lines_formula_gives_its_values(kind):
    line = LineFunction(kind, sharpness=3.0)
    text = line.formula.partition("s(t) = ")[2].partition(", where")[0].replace("|t − 1|", "abs(t − 1)")
    symbols = {"−": "-", "·": "*", "²": "**2", "⁴": "**4", "√": "sqrt", "≥": ">=", "∞": "inf", "NaN": "nan"}
    for symbol, code in symbols.items():
        text = text.replace(symbol, code)
    names = vars(math) | {"π": math.pi, "γ": lambda beta: math.hypot(1, beta) - beta}
    for t in (0.0, 0.3, 0.995, 1.7):
        assert eval(text, names | {"t": t}) == pytest.approx(line(t)[0], nan_ok=True)


def test_a_lines_ray_has_the_noise_that_a_run_gives():
    rays, line = [], LineFunction(offset=10.0)

    class Listening:
        def search(self, ray):
            rays.append(ray)
            return linesearch.StrongWolfe().search(ray)

    objective = optkit.Function(lambda x: (line(x[0])[0], np.array([line(x[0])[1]])), jac=True)
    list(islice(optkit.Optimizer(line_search=Listening()).iterate(objective, [0.0]), 1))
    assert rays[0].noise == line.ray().noise
