"""Levenberg-Marquardt as a trust-region method (Moré, 1978).

It departs from Moré in keeping bounds, and in bending a step as geodesic acceleration does (Transtrum and
Sethna, 2012), by the error that the linear model makes at the end of that step.
"""

from dataclasses import dataclass
from functools import cache
from math import inf, nan
from typing import Any, ClassVar

from optkit._objectives.box import Box, inside
from optkit._objectives.normal_equations import UNDAMPED, Solver, solver_for
from optkit._support.arrays import dot, epsilon, is_array, like, max_abs, namespace, norm
from optkit.linesearch import TrustRegion
from optkit.protocols import Array, Direction, HasResiduals, Position

# For its variable's size, a column counts as at least this share of the longest. Less lets a variable with
# little effect run off to where it has none, and more slows badly scaled fits. A small variable whose share
# is below UNFELT counts as being of size 1.
WEAKEST, UNFELT = 0.1, 1e-3
# A step may exceed the radius by this share. Less takes more solves, of which there are at most SOLVES.
SLACK, SOLVES = 0.1, 20
# A bend costs a call and may save a Jacobian. It must promise GAIN of the predicted decrease, or LEFT of the
# value. A step is bent, or solved again without the variables that cross a bound, at most ROUNDS times.
GAIN, LEFT, ROUNDS = 0.02, 0.25, 3


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The path of damped Gauss-Newton steps, on which t is the distance from x in units of `x_scale`.

    The search is the damping rule, since it chooses t. By default, `x_scale` follows the Jacobian's columns.
    `solver(linearization, w)` returns a function of (v, λ) that gives (WJᵀJW + λI)⁻¹v, where W = diag(w).
    """

    x_scale: Any = None
    solver: Solver | None = None
    needs: ClassVar = (HasResiduals,)
    keeps_bounds: ClassVar = True
    suited_search: ClassVar = TrustRegion()

    def direction(self, longest: Array | None, position: Position) -> Direction:
        x, gradient, problem, xp = position.x, position.gradient, position.problem, namespace(position.x)
        if not 0 < max_abs(gradient) < inf or not norm((model := problem.linearized(x)).lengths) < inf:
            return Direction(-gradient, longest)
        sizes = xp.maximum(xp.abs(x), xp.where(problem.start == 0, 1.0, xp.abs(problem.start)))
        strongest = max_abs(effects := model.lengths * sizes)
        sizes = xp.where((effects < UNFELT * strongest) & (sizes < 1), 1.0, sizes)
        lengths = xp.maximum(model.lengths, WEAKEST * strongest / sizes)
        longest = lengths if longest is None else xp.maximum(longest, lengths)
        units = 1 / longest if self.x_scale is None else like(self.x_scale, x) + 0 * x
        if not bool(xp.all((units > 0) & (units < inf))) and self.x_scale is not None:
            raise ValueError(f"x_scale must hold positive numbers, not {self.x_scale!r}")
        scale = xp.where(Box(*position.bounds).holds(x, gradient), 0.0, units) if position.bounds else units
        if not 0 < (size := norm(downhill := -scale * gradient)) < inf:
            return Direction(0 * x, longest)
        solver, vector = self.solver or solver_for, scale * downhill / size
        full = (solve := solver(model, scale))(downhill, UNDAMPED)

        def predicted(step: Array) -> float:
            return -dot(step, gradient + model.product(step) / 2)

        @cache
        def straight(radius: float) -> tuple[Array, Array, Array, Any]:
            """The end of the step and its derivative in the radius, with the weights and solver used."""
            step, damping, tangent, free, reduced = full, UNDAMPED, 0 * x, scale, solve
            for _ in range(SOLVES):  # Newton's method on 1/‖step‖, which rises to the root from below.
                if not (length := norm(step)) > (1 + SLACK) * radius:
                    break
                rate = dot(turn := solve(step / length, damping), step / length) or nan
                tangent, damping = scale * turn / rate, damping + (length / radius - 1) / rate
                step = solve(downhill, damping)
            end = x + scale * step
            for _ in range(ROUNDS if position.bounds else 0):
                if max_abs((clipped := inside(problem, end)) - end) > 0:
                    reduced = solver(model, free := xp.where(clipped == end, free, 0.0))
                    base = xp.where(free > 0, x, clipped)
                    end = base - free * reduced(free * (gradient + model.product(base - x)), damping)
            if predicted((end := inside(problem, end)) - x) < 0 and radius > epsilon(x) * norm(full):
                return straight(radius / 4)  # A shorter step is nearer to the gradient, which does descend.
            return end, tangent, free, lambda vector: reduced(vector, damping)

        def path(radius: float) -> tuple[Array, Array]:
            if not radius > 0:
                return x, vector
            end, tangent, free, damped = straight(radius)
            value, expected, fall = problem.value(end), gradient + model.product(end - x), predicted(end - x)
            for _ in range(ROUNDS):
                bend = damped(error := free * (expected - model.jacobian.T @ model.residuals_at(end)))
                if not (dot(bend, error) / 2 > min(GAIN * fall, LEFT * value) and norm(bend) <= radius / 2):
                    break
                if not (lower := problem.value(bent := inside(problem, end + free * bend))) < value:
                    break
                end, value = bent, lower
            return end, tangent

        def decrease(radius: float) -> float:
            return predicted(straight(radius)[0] - x) if radius > 0 else 0.0

        # Where a damped step takes several costly solves, the first trial is the undamped one.
        first, last = is_array(model.normal) * norm(x / units) or norm(full), norm(full) or inf
        return Direction(vector, longest, first, max_step=min(inf, last), path=path, decrease=decrease)
