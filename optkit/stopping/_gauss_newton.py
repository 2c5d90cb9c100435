"""The stopping rule of least squares, which reads from the Jacobian what `Verified` must sample."""

import math
from dataclasses import dataclass, replace

import numpy as np

from optkit._objectives.accuracy import irregular
from optkit._objectives.box import free_sizes, inside
from optkit._objectives.normal_equations import UNDAMPED, Solver, solver_for
from optkit._objectives.squares import reciprocal
from optkit._support.arrays import dot, max_abs, namespace, norm
from optkit.protocols import Array, Ending, HasResiduals, Iteration, Linearization, Verdict
from optkit.stopping._outcomes import GO_ON, Outcome
from optkit.stopping._tolerances import EXACT_FIT, concluded, not_finite, small_step
from optkit.stopping._trend import Trend, updated
from optkit.stopping._verified import Verified

# The default gap_tol, and the gap that forward differences may hide. Less takes more steps, or central ones.
GAP_TOL, BLUR = 1e-12, 1e-10
# A run is stuck if a step gains less than BLUR and moves x by less than this share. Less wastes calls.
CREEP = 1e-8
# The model is tested on a step that should raise the value by the share PROBE. The rise must lie between LOW
# and HIGH times that. A narrower range sends more fits to the costly checks.
PROBE, LOW, HIGH = 1e-6, 0.7, 10.0


@dataclass(frozen=True)
class GaussNewtonGap:
    """Succeeds once the Gauss-Newton step would lower the value by less than `gap_tol` of it, or 1e-12.

    The Jacobian must have full rank, and one more value must confirm the model. Other points, and runs with a
    `gtol` or without residuals, go to `Verified(restarts)`. `solver` is as in `LevenbergMarquardt`.
    """

    restarts: bool = False
    solver: Solver | None = None

    def verdict(self, state: Trend | None, now: Iteration) -> Verdict:
        verified = Verified(self.restarts).verdict
        if now.criteria.gtol is not None or not now.problem.offers(HasResiduals):
            return verified(state, now)
        trend = updated(state, now)
        if state and now.nit > state.nit and trend.barely_fell(BLUR):  # Such steps can go on for ever.
            trend.stuck |= max_abs((now.point.x - state.point.x) / now.problem.sizes(now.point.x)) < CREEP
        found = not_finite(now, trend) or small_step(now, trend, now.criteria.ftol) or self._gap(now, trend)
        return concluded(found, now, trend) if found else verified(state, replace(now, stuck=True))

    def _gap(self, now: Iteration, trend: Trend) -> Verdict | None:
        """The verdict, or None if the run has arrived somewhere that the model cannot vouch for."""
        problem = now.problem
        x, value, gradient = now.point
        model = problem.linearized(x)
        size = math.sqrt(2 * abs(value))
        rounding = problem.precision * norm(model.lengths * x)  # Of the residuals, in which terms cancel.
        reach = model.lengths * problem.sizes(x)
        if value <= EXACT_FIT * min(now.start_value, dot(reach, reach)) or size <= rounding < math.inf:
            return Verdict(ending=Ending("exact_fit", "Converged: the residuals are zero, up to rounding."))

        share = max(now.criteria.gap_tol or GAP_TOL, problem.run_traits.gap_enough if trend.stuck else 0.0)
        wanted = max(share * value, problem.noise(value), rounding * size)
        tolerable = max(wanted, BLUR * value)
        unfinished = None if trend.stuck else GO_ON
        free = namespace(x).sign(free_sizes(problem, now.point))
        scale = free * reciprocal(model.lengths)
        slopes = scale * gradient
        if not max_abs(slopes) <= math.sqrt(2 * tolerable):  # Each variable alone shows a part of the gap.
            return unfinished

        solve = (self.solver or solver_for)(model, scale)
        probe = irregular(np.random.default_rng(0), free)
        # This leans to the least determined directions.
        weak = scale * solve(probe * namespace(x).sign(scale), UNDAMPED)
        curvature = dot(weak, model.product(weak))
        gap = dot(slopes, solve(slopes, UNDAMPED)) / 2
        blur = model.precision**2 * curvature * value * getattr(problem.differences, "forward", False)
        if blur > tolerable and gap <= 100 * blur:
            return Verdict(refine=True)
        if not gap <= max(wanted, blur):
            return unfinished
        if not (norm(scale * model.product(weak) - probe) < 0.1 and curvature > 0):  # The rank is not full.
            return None
        step = math.sqrt(2 * max(PROBE * value, 100 * wanted) / curvature) * weak
        return Verdict(ending=Outcome.GAP) if _rises_as_modelled(now, model, step) else None


def _rises_as_modelled(now: Iteration, model: Linearization, step: Array) -> bool:
    x, value, gradient = now.point
    end = inside(now.problem, x + step)
    rise = now.problem.value(end) - value - dot(gradient, end - x)
    expected = dot(end - x, model.product(end - x)) / 2
    return LOW * expected < rise <= HIGH * expected
