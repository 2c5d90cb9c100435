"""The conformance check for direction rules."""

from functools import partial
from typing import Any

import numpy as np

from optkit._run.answers import check_answer
from optkit._run.optimizer import Optimizer
from optkit._support.contracts import check_piece
from optkit.linesearch import StrongWolfe
from optkit.protocols import Direction, DirectionRule, Position
from optkit.testing._falsify import Cases, expect, falsify
from optkit.testing._watch import Spy, convex_problems, expect_step, expect_vector, run_twice


def check_direction_rule(
    rule: DirectionRule,
    *,
    descends: bool = False,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Check a direction rule in runs with `StrongWolfe` on strongly convex problems.

    Its directions must be finite and shaped like x, with or without a preconditioner. A direction made with
    no state must be a descent direction, because the run falls back on it after a failed search. The rule
    must leave its inputs and its state unchanged, and keep runs independent of each other.

    Parameters
    ----------
    rule
        The direction rule to check.
    descends
        Require every direction to descend, as those of Fletcher-Reeves and BFGS do after strong Wolfe steps.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `SmoothObjective` or a `SumOfTerms`.

    Raises
    ------
    ConformanceError
        With the smallest failing case found, and code that reproduces the failure.
    """
    __tracebackhide__ = True
    check_piece("direction", rule, DirectionRule)
    arguments = {"descends": True} if descends else {}
    trial, problems = partial(_trial, descends=descends), partial(convex_problems, rule)
    falsify(check_direction_rule, "rule", rule, arguments, trial, cases, problems, max_examples, seed)


class _Rule(Spy):
    def __init__(self, piece: DirectionRule, descends: bool) -> None:
        super().__init__(piece)
        self._descends = descends
        self._first_size = 0.0

    def direction(self, state: Any, position: Position) -> Direction:
        self.inputs.lend(x=position.x, gradient=position.gradient)
        answer: Direction = self.ask(self.piece.direction, state, position, rng=position.rng)
        check_answer(self.piece, "direction", answer, Direction)
        self.inputs.verify()
        size = float(np.linalg.norm(position.gradient))
        self._first_size = self._first_size or size
        # The loop also asks at the minimizer, where it has no use for the answer.
        if size > np.finfo(position.x.dtype).eps ** 0.5 * self._first_size:
            expect_vector("the direction", answer.vector, position.x)
            expect_step("its step", answer.step)
            slope = float(position.gradient @ answer.vector)
            which = "a direction" if state is not None else "the direction made with no state"
            expect(
                slope < 0 or not (state is None or self._descends),
                f"{which} does not descend: its product with the gradient is {slope:.3g}",
            )
        return answer


def _trial(rule: DirectionRule, case: Any, descends: bool) -> None:
    start = case.start
    weights = np.linspace(0.5, 2.0, start.size, dtype=start.dtype)
    preconditioner = partial(np.multiply, weights) if getattr(case, "seed", 0) % 2 else None

    def build() -> Optimizer:
        search = StrongWolfe(c2=0.1)
        return Optimizer(direction=_Rule(rule, descends), line_search=search, preconditioner=preconditioner)

    taken, first = run_twice(build, case), case.value_and_gradient(start)[0]
    expect(taken and taken[-1].fun < first, f"a run of {len(taken)} steps did not lower the value")
