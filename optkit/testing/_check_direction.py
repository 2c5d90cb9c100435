"""The conformance check for direction rules."""

from contextlib import suppress
from functools import partial
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

import optkit
from optkit._support.arrays import epsilon, norm
from optkit._support.contracts import check_piece, offers
from optkit.linesearch import Backtracking, StrongWolfe
from optkit.protocols import Direction, DirectionRule, HasProx, LineSearch, Position
from optkit.testing._falsify import Cases, Fault, circumstance, expect, falsify
from optkit.testing._problems import SumOfTerms
from optkit.testing._watch import STEPS, Spy, convex_problems, expect_step, expect_vector, run_twice, steps

# At this step size, a proximal step is the projection onto the penalty's domain.
VANISHING = 1e-30
# A rule that claims to handle bounds or penalties meets these cases first, whatever the seed.
_LANDMARKS = [SumOfTerms(size=size, l2=0.1, seed=size) for size in (2, 4)]


def check_direction_rule(
    rule: DirectionRule,
    *,
    descends: bool = False,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Run a direction rule with `StrongWolfe` on strongly convex problems. Faults raise `ConformanceError`.

    Its directions must be finite and shaped like x, with or without a preconditioner. A direction made with
    no state must be a descent direction, because the run falls back on it after a failed search. The rule
    must leave its inputs and its state unchanged, and keep runs independent of each other.

    A rule with `keeps_bounds` is also run within bounds, and must never point out of one that x lies on. A
    rule with `handles_prox` is also run, with `Backtracking`, under an l1 penalty and within a ball, which it
    may refuse with a ValueError. Descent then counts the penalty, and x + direction must be in the ball.

    Parameters
    ----------
    rule
        The direction rule to check.
    descends
        Require every direction to descend, as those of Fletcher-Reeves and BFGS do after strong Wolfe steps.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `SmoothObjective`, a `SumOfTerms`, or any objective with a
        `start`, which may offer `HasProx`.
    """
    __tracebackhide__ = True
    check_piece("direction", rule, DirectionRule)
    constrained = getattr(rule, "keeps_bounds", False) or getattr(rule, "handles_prox", False)
    problems = partial(convex_problems, rule)
    for group in (_LANDMARKS, None) if cases is None and constrained else (cases,):
        falsify(check_direction_rule, rule, _trial, problems, (group, max_examples, seed), descends=descends)


class _Rule(Spy):
    def __init__(self, piece: DirectionRule, descends: bool) -> None:
        super().__init__(piece)
        self.keeps_bounds = getattr(piece, "keeps_bounds", False)
        self.handles_prox = getattr(piece, "handles_prox", False)
        self._descends = descends
        self._reach = self._step = 0.0

    def direction(self, state: Any, position: Position) -> Direction:
        x, gradient, problem = position.x, position.gradient, position.problem
        self.inputs.lend(x=x, gradient=gradient)
        answer = self.ask("direction", Direction, state, position, rng=position.rng)
        if not self._reach:
            self._reach = norm(x) or 1.0
            self._step = self._reach / (norm(gradient) or 1.0)
        lower, upper = position.bounds or (-np.inf, np.inf)
        target, penalized = x - self._step * gradient, problem.offers(HasProx)
        target = np.clip(problem.proximal_step(target, self._step) if penalized else target, lower, upper)
        # The loop also asks at the minimizer, where it has no use for the answer. A penalty's part of the
        # slope is a difference of values, so it is lost in rounding sooner.
        if not norm(target - x) > epsilon(x) ** (0.25 if penalized else 0.5) * self._reach:
            return answer
        vector = answer.vector
        expect_vector("the direction", vector, x)
        expect_step("its step", answer.step)
        outward = np.flatnonzero(((x <= lower) & (vector < 0)) | ((x >= upper) & (vector > 0))).tolist()
        expect(not outward, f"the direction points out of the bounds on which the variables {outward} lie")
        slope, name = float(gradient @ vector), "its product with the gradient"
        if penalized:
            outside = norm(problem.proximal_step(x + vector, VANISHING) - (x + vector))
            if outside > epsilon(x) ** 0.5 * self._reach:
                raise Fault(f"x + direction is {outside:.3g} from any result of a proximal step")
            slope, name = slope + problem.penalty(x + vector) - problem.penalty(x), "g·p + h(x + p) − h(x)"
        which = "a direction" if state is not None else "the direction made with no state"
        complaint = f"{which} does not descend: {name} is {slope:.3g}"
        expect(slope < 0 or not (state is None or self._descends), complaint)
        return answer


def _trial(rule: Any, case: Any, descends: bool) -> None:
    def build(search: LineSearch, scaling: Any = None) -> optkit.Optimizer:
        return optkit.Optimizer(direction=_Rule(rule, descends), line_search=search, preconditioner=scaling)

    def run(search: LineSearch, problem: Any, bounds: Any = None) -> None:
        _expect_fall(list(islice(steps(build(search), problem, start, bounds=bounds), STEPS)), problem, start)

    start, wolfe = case.start, StrongWolfe(c2=0.1)
    if offers(case, HasProx):
        optkit.Optimizer(direction=rule).iterate(case, start)  # A refusal names the rule, and not its spy.
        taken = run_twice(partial(build, Backtracking()), case)
        # A start outside the penalty's domain may be lower than any point in it.
        _expect_fall(taken, case, case.proximal_step(start, VANISHING))
        return
    weights = np.linspace(0.5, 2.0, start.size, dtype=start.dtype)
    scaling = partial(np.multiply, weights) if getattr(case, "seed", 0) % 2 else None
    _expect_fall(run_twice(partial(build, wolfe, scaling), case), case, start)
    if getattr(rule, "keeps_bounds", False):
        with circumstance(f"within the bounds {(bounds := _bounds_across(case))},\n"):
            run(wolfe, case, bounds)
    if getattr(rule, "handles_prox", False):
        with circumstance(f"with the penalty h(x) = {(lasso := _with_l1(case)).l1_weights.tolist()}·|x|,\n"):
            run(Backtracking(), lasso)
        with circumstance("within the ball ‖x − start‖ ≤ 0.5,\n"), suppress(ValueError):
            run(Backtracking(), _within_ball(case))


def _expect_fall(taken: list[Any], problem: Any, start: Any) -> None:
    first = problem.value_and_gradient(start)[0]
    expect(taken and taken[-1].fun < first, f"a run of {len(taken)} steps did not lower the value")


def _bounds_across(case: Any) -> list[tuple[float, float]]:
    """Bounds such that a variable leaves one and meets another, or is held on one, or falls freely."""
    start, gradient = case.start, case.value_and_gradient(case.start)[1]
    role = np.argsort(np.argsort(-abs(gradient))) % 3  # The steepest variable must be able to move.
    behind, ahead = np.array([[0, 0.5], [np.inf, 0], [1, np.inf]], start.dtype)[role].T
    below, above = np.where(gradient > 0, [ahead, behind], [behind, ahead])
    return list(zip((start - below).tolist(), (start + above).tolist(), strict=True))


def _with_l1(case: Any) -> Any:
    """The weights are, in turn, below and above the slopes at x = 0."""
    w = np.resize([0.5, 2.0], case.start.size) * abs(case.value_and_gradient(0 * case.start)[1])
    return _penalized(case, lambda x: w @ abs(x), lambda x, t: x - np.clip(x, -t * w, t * w), l1_weights=w)


def _within_ball(case: Any) -> Any:
    c = case.start
    return _penalized(case, lambda x: 0.0, lambda x, t: c + (x - c) / max(2 * np.linalg.norm(x - c), 1))


def _penalized(case: Any, penalty: Any, proximal_step: Any, **members: Any) -> Any:
    def total(x: Any) -> tuple[float, Any]:
        value, gradient = case.value_and_gradient(x)
        return value + penalty(x), gradient

    members |= {name: getattr(case, name, None) for name in ("start", "hessian_product", "n_terms", "subset")}
    return SimpleNamespace(value_and_gradient=total, penalty=penalty, proximal_step=proximal_step, **members)
