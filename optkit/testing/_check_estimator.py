"""The conformance check for gradient estimators."""

from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator

import optkit
from optkit._objectives.space import Space
from optkit._objectives.view import View
from optkit._support.contracts import check_piece
from optkit.directions import SteepestDescent
from optkit.linesearch import FixedStep
from optkit.protocols import Array, Estimate, GradientEstimator, Move, Objective, Point, Problem
from optkit.testing._falsify import Cases, Fault, expect, falsify
from optkit.testing._problems import SumOfTerms
from optkit.testing._watch import STEPS, Spy, convex_problems, expect_close, expect_vector, run_twice, steps

# An estimator must evaluate the whole objective in this many steps, or in twice its `inner_steps`.
LONGEST_EPOCH = 2000
# Estimates along the fixed path on which bias is measured.
PATH_LENGTH = 4
# The stages of the test for bias, as (paths, standard errors). If the mean error exceeds that many standard
# errors, the next stage measures it on more paths. Only the last stage reports a failure, which happens by
# chance about once in 10⁸ comparisons.
SUSPICION = ((16, 2.0), (64, 2.5), (256, 3.0), (1024, 6.0))


def check_gradient_estimator(
    estimator: GradientEstimator,
    *,
    unbiased: bool = True,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Run a gradient estimator on `finite_sums`, and raise `ConformanceError` at a fault.

    In each `Estimate`, `point` must hold the value and gradient of `objective`, and that objective's gradient
    must be the derivative of its value. The estimator must regularly give `whole`, the value and gradient of
    the whole objective. It must leave its inputs and its state unchanged, and keep runs independent.

    Parameters
    ----------
    estimator
        The estimator to check. If it has a `batch_size`, every test problem has at least that many terms.
    unbiased
        Require that along a fixed path the estimates average, over seeds, to the true gradient. SVRG, SAGA
        and SARAH do; pass False for an estimator that is biased by design, such as SAG.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `SumOfTerms`.
    """
    __tracebackhide__ = True
    check_piece("gradient", estimator, GradientEstimator)
    sums = partial(convex_problems, estimator, range(1, 4), sums_only=True)
    falsify(check_gradient_estimator, estimator, _trial, sums, (cases, max_examples, seed), unbiased=unbiased)


class _Estimator(Spy):
    def __init__(self, piece: GradientEstimator, case: SumOfTerms) -> None:
        super().__init__(piece)
        self._case, self._calls = case, 0

    def estimate(self, state: Any, problem: Problem, move: Move, rng: Generator) -> Estimate:
        self.inputs.lend(x=move.x)
        answer = self.ask("estimate", Estimate, state, problem, move, rng, rng=rng)
        self._calls += 1
        if answer.whole is not None:
            _expect_on("whole", answer.whole, "the whole objective", self._case, move.x)
            self.inputs.lend(**{"whole.gradient": answer.whole.gradient})
        if self._calls <= STEPS // 4 or answer.whole is not None:
            _expect_on("point", answer.point, "its `objective`", answer.objective, move.x)
            _expect_derivative(answer.objective, answer.point)
        if answer.gradient is not None:
            expect_vector("its gradient", answer.gradient, move.x)
        return answer


def _expect_on(name: str, point: Point, owner: str, objective: Objective, model: Array) -> None:
    expect_vector(f"{name}.x", point.x, model)
    expect_vector(f"{name}.gradient", point.gradient, model)
    value, gradient = objective.value_and_gradient(point.x)
    tolerance = 1e-9 * (1 + abs(value) + np.abs(gradient).max())
    expect_close(f"{name}.value is not that of {owner}", point.value, value, tolerance)
    expect_close(f"{name}.gradient is not that of {owner}", point.gradient, gradient, tolerance)


def _expect_derivative(objective: Objective, point: Point) -> None:
    move = 1e-5 * np.linspace(1, 2, point.x.size)
    rise = objective.value_and_gradient(point.x + move)[0] - objective.value_and_gradient(point.x - move)[0]
    tolerance = 1e-9 * (1 + abs(point.value) + np.abs(point.gradient).max())
    expect(
        abs(rise / 2 - point.gradient @ move) <= tolerance,
        "the gradient of its `objective` is not the derivative of the value, which misleads a line search. "
        "optkit.gradients.Corrected corrects both",
    )


def _trial(estimator: GradientEstimator, case: SumOfTerms, unbiased: bool) -> None:
    def build() -> optkit.Optimizer:
        spy, search = _Estimator(estimator, case), FixedStep(0.2 / case.smoothness)
        return optkit.Optimizer(gradient=spy, direction=SteepestDescent(), line_search=search)

    if not any(step.exact for step in run_twice(build, case)):
        limit = max(LONGEST_EPOCH, 2 * int(getattr(estimator, "inner_steps", None) or 0))
        ends = any(step.exact for step in islice(steps(build(), case, case.start), limit))
        expect(ends, f"it gave no checkpoint (`Estimate.whole`) in {limit} steps, so no run could stop")
    if unbiased:
        _expect_unbiased(estimator, case)


def _expect_unbiased(estimator: GradientEstimator, case: SumOfTerms) -> None:
    # This far from the minimizer, every term falls along the path. An estimator that ends an epoch when its
    # sample stops falling then decides alike for all samples, and its choice is not mistaken for bias.
    start = case.start * (100 / case.l2 / np.linalg.norm(case.start))
    rounding = 1e-10 * np.abs(case.value_and_gradient(start)[1]).max()
    rng, problem = np.random.default_rng(case.seed), View.of(case, Space.of(start))
    errors: list[Array] = []
    for paths, limit in SUSPICION:
        errors += [_errors(estimator, problem, rng) for _ in range(paths - len(errors))]
        bias = np.mean(errors, axis=0)
        scores = np.abs(bias) / (np.std(errors, axis=0, ddof=1) / paths**0.5 + rounding)
        if scores.max() <= limit:
            return
    step, entry = np.unravel_index(scores.argmax(), scores.shape)
    raise Fault(
        f"it is biased: after {step} steps of a fixed path, entry {entry} of its gradient is off by "
        f"{bias[step, entry]:.3g} on average over {paths} seeds, which is {scores.max():.3g} standard "
        "errors. If that is by design, pass unbiased=False"
    )


def _errors(estimator: GradientEstimator, problem: View, rng: Generator) -> Array:
    """The errors of the estimates along a path that does not depend on them."""
    state, errors, x, stride = None, [], problem.start.copy(), problem.start / (2 * PATH_LENGTH)
    objective: Objective = problem
    for _ in range(PATH_LENGTH):
        estimate = estimator.estimate(state, problem, Move(x, partial(_evaluate, objective, x)), rng)
        point = estimate.point
        gradient = point.gradient if estimate.gradient is None else estimate.gradient
        errors.append(gradient - problem.source.value_and_gradient(point.x)[1])
        state, objective, x = estimate.state, estimate.objective, point.x - stride
    return errors


def _evaluate(objective: Objective, x: Array) -> Point:
    return Point(x, *objective.value_and_gradient(x))
