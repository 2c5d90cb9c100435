"""The conformance check for preconditioners."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import optkit
from optkit._support.checks import check_count
from optkit._support.contracts import check_piece, offers
from optkit.directions import PolakRibierePlus
from optkit.gradients import SVRG, FullGradient
from optkit.linesearch import StrongWolfe
from optkit.protocols import Array, Estimate, HasTerms, Metric, Preconditioner
from optkit.testing._falsify import Cases, expect, falsify
from optkit.testing._watch import Spy, convex_problems, expect_close, expect_step, expect_vector, run_twice

# The first this many metrics of a run are checked as whole matrices, and later ones on the gradient alone.
EXAMINED = 4


def check_preconditioner(
    preconditioner: Preconditioner | Callable[[Array], Array],
    *,
    size: int | None = None,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Run a preconditioner on strongly convex problems, and raise `ConformanceError` at a fault.

    With the full gradient and with `SVRG`, its `solve` must be linear, symmetric and positive definite, and
    return a new array each time. It must leave its inputs and its state unchanged, and keep runs independent.

    Parameters
    ----------
    preconditioner
        The preconditioner to check, or a function that takes a vector v and returns M⁻¹v.
    size
        The number of variables, if the preconditioner works for only one size.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `SmoothObjective` or a `SumOfTerms`.
    """
    __tracebackhide__ = True
    check_piece("preconditioner", preconditioner, Preconditioner)
    check_count("size", size)
    problems = partial(convex_problems, preconditioner, [size] if size else range(1, 7))
    falsify(check_preconditioner, preconditioner, _trial, problems, (cases, max_examples, seed))


class _Preconditioner(Spy):
    _calls = 0

    def metric(self, state: Any, estimate: Estimate) -> Metric:
        x, _, gradient = estimate.point
        self.inputs.lend(x=x, gradient=gradient)
        answer = Metric(self.piece)
        if offers(self.piece, Preconditioner):
            answer = self.ask("metric", Metric, state, estimate, rng=estimate.rng)
        expect_step("its step", answer.step)
        expect(answer.gap is None or answer.gap >= 0, f"its gap is {answer.gap}, but f − f* is not negative")
        self._calls += 1
        if gradient.any():
            scaled = self._solve(answer, gradient)
            expect(gradient @ scaled > 0, f"M is not positive definite: g·M⁻¹g is {gradient @ scaled:.3g}")
            if self._calls <= EXAMINED:
                self._examine(answer, gradient, scaled)
        return answer

    def _solve(self, metric: Metric, vector: Array) -> Array:
        solved = self.inputs.call(metric.solve, vector=vector)
        expect_vector("M⁻¹v", solved, vector)
        return solved

    def _examine(self, metric: Metric, gradient: Array, scaled: Array) -> None:
        kept = scaled.copy()
        axes = np.eye(gradient.size, dtype=gradient.dtype)
        inverse = np.array([self._solve(metric, axis).astype(float) for axis in axes]).T
        expect(np.array_equal(scaled, kept), "`solve` overwrote its earlier result, which a rule may keep")
        tolerance = np.finfo(gradient.dtype).eps ** (1 / 3) * np.abs(inverse).max()
        expect_close("`solve` is not linear", scaled, inverse @ gradient, tolerance * np.abs(gradient).sum())
        asymmetry = np.abs(inverse - inverse.T).max()
        expect(asymmetry <= tolerance, f"M is not symmetric: M⁻¹ and its transpose differ by {asymmetry:.3g}")
        least = np.linalg.eigvalsh(inverse + inverse.T)[0] / 2
        definite = least > -1e-3 * tolerance and np.diag(inverse).min() > 0
        expect(definite, f"M is not positive definite: the least eigenvalue of M⁻¹ is {least:.3g}")


def _trial(preconditioner: Any, case: Any) -> None:
    sampled = offers(case, HasTerms) and case.n_terms >= 8

    def build() -> optkit.Optimizer:
        return optkit.Optimizer(
            gradient=SVRG(batch_size=case.n_terms // 8) if sampled else FullGradient(),
            direction=PolakRibierePlus(),
            line_search=StrongWolfe(c2=0.1),
            preconditioner=_Preconditioner(preconditioner),
        )

    run_twice(build, case)
