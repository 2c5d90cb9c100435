"""The conformance check for stopping rules."""

from functools import partial
from typing import Any

import numpy as np

import optkit
from optkit._support.contracts import check_piece
from optkit.directions import SteepestDescent
from optkit.linesearch import FixedStep
from optkit.protocols import Iteration, StoppingRule, Verdict
from optkit.testing._falsify import Cases, Fault, expect, falsify
from optkit.testing._watch import Spy, convex_problems, expect_close, run_twice

# A rule must end a run within this many iterations, if its steps do not move x.
MOST_IDLE = 500
# A success counts as false if more than this share of the gap at the start remains.
REMAINING = 1e-3


def check_stopping_rule(
    rule: StoppingRule,
    *,
    converges: bool = True,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Run a stopping rule on strongly convex problems, and raise `ConformanceError` at a fault.

    The runs converge, crawl and stand still. The rule must end the last kind, and the points that it gives
    must have their true values. It must leave its inputs and its state unchanged, and keep runs independent.

    Parameters
    ----------
    rule
        The stopping rule to check.
    converges
        Whether a success claims that x is near a minimizer. Pass False for a rule such as early stopping.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `SmoothObjective` or a `SumOfTerms`.
    """
    __tracebackhide__ = True
    check_piece("stop", rule, StoppingRule)
    problems = partial(convex_problems, rule)
    falsify(check_stopping_rule, rule, _trial, problems, (cases, max_examples, seed), converges=converges)


class _Rule(Spy):
    def verdict(self, state: Any, now: Iteration) -> Verdict:
        self.inputs.lend(x=now.point.x, gradient=now.point.gradient)
        verdict = self.ask("verdict", Verdict, state, now)
        for x, value, _ in filter(None, (verdict.restart, verdict.best)):
            error = now.problem.precision**0.5 * abs(value)
            expect_close("it gave a point with a wrong value", value, now.problem.value(x), error)
        return verdict


def _trial(rule: Any, case: Any, converges: bool) -> None:
    run_twice(lambda: optkit.Optimizer(stop=_Rule(rule)), case)
    (first, gradient), least = case.value_and_gradient(case.start), optkit.minimize(case, case.start).fun
    crawl = 1e-9 * float(np.abs(case.start).max() or 1) / float(np.abs(gradient).max() or 1)
    method = optkit.Optimizer(stop=_Rule(rule), maxiter=MOST_IDLE)
    runs = {"converges": method, "stands still": method.replace(line_search=FixedStep(lambda t: 0.0))}
    runs["crawls"] = method.replace(line_search=FixedStep(crawl), direction=SteepestDescent())
    allowed = REMAINING * (first - least) + 100 * np.spacing(case.start.dtype.type(abs(least)))
    for name, optimizer in runs.items():
        result = optimizer.minimize(case, case.start)
        expect(name != "stands still" or result.reason != "maxiter", "it never ends a run that stands still")
        if converges and result.success and not result.fun - least <= allowed:
            raise Fault(f"it reported a success far from the minimum, in a run that {name}")
