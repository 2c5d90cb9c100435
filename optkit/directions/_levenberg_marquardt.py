"""Levenberg-Marquardt as a trust-region method (Moré, 1978).

It departs from Moré in keeping bounds, and in bending a step as geodesic acceleration does (Transtrum and
Sethna, 2012), by the error that the linear model makes at the end of that step.
"""

from dataclasses import dataclass
from math import inf, nan
from typing import Any, ClassVar

from optkit._objectives.box import Box, inside
from optkit._objectives.normal_equations import UNDAMPED, Solver, solver_for
from optkit._support.arrays import dot, epsilon, is_array, like, max_abs, namespace, norm
from optkit.linesearch import TrustRegion
from optkit.protocols import Array, Direction, HasResiduals, Linearization, Position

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

    The search is the damping rule, since it chooses t.

    Parameters
    ----------
    x_scale
        A positive unit for all the variables, or one for each. By default it follows the Jacobian's columns.
    solver
        `solver(linearization, w)` returns a function of (v, λ) that gives (WJᵀJW + λI)⁻¹v, where W = diag(w).
        By default it is chosen by the kind of the Jacobian.
    """

    x_scale: Any = None
    solver: Solver | None = None
    needs: ClassVar = (HasResiduals,)
    keeps_bounds: ClassVar = True
    suited_search: ClassVar = TrustRegion()

    def direction(self, longest: Array | None, position: Position) -> Direction:
        x, gradient, xp = position.x, position.gradient, namespace(position.x)
        model = position.problem.linearized(x) if 0 < max_abs(gradient) < inf else None
        if model is None or not norm(model.lengths) < inf:
            return Direction(-gradient, longest)
        lengths = _raised_lengths(model, x, position.problem.start)
        longest = lengths if longest is None else xp.maximum(longest, lengths)
        units = 1 / longest if self.x_scale is None else like(self.x_scale, x) + 0 * x
        if self.x_scale is not None and not bool(xp.all((units > 0) & (units < inf))):
            raise ValueError(f"x_scale must hold positive numbers, not {self.x_scale!r}")
        scale = xp.where(Box(*position.bounds).holds(x, gradient), 0.0, units) if position.bounds else units
        if not 0 < norm(scale * gradient) < inf:
            return Direction(0 * x, longest)
        path = _Path(position, model, scale, self.solver or solver_for)
        full = norm(path.undamped)
        # Where a damped step takes several costly solves, the first trial is the undamped one.
        first = is_array(model.normal) * norm(x / units) or full
        last = full if full > 0 else inf
        return Direction(path.steepest, longest, first, max_step=last, path=path.at, decrease=path.decrease)


def _raised_lengths(model: Linearization, x: Array, start: Array) -> Array:
    """The lengths of the Jacobian's columns, with the weak ones raised."""
    xp = namespace(x)
    sizes = xp.maximum(xp.abs(x), xp.where(start == 0, 1.0, xp.abs(start)))
    effects = model.lengths * sizes
    strongest = max_abs(effects)
    sizes = xp.where((effects < UNFELT * strongest) & (sizes < 1), 1.0, sizes)
    return xp.maximum(model.lengths, WEAKEST * strongest / sizes)


class _Path:
    """The steps from one point, by their radius. `scale` has each variable's unit, or 0 if it is held."""

    def __init__(self, position: Position, model: Linearization, scale: Array, solver: Solver) -> None:
        self.x, self.gradient, self.problem = position.x, position.gradient, position.problem
        self.model, self.scale, self.solver = model, scale, solver
        self.bounded = bool(position.bounds)
        self.downhill = -scale * self.gradient
        self.steepest = scale * self.downhill / norm(self.downhill)
        self.solve = solver(model, scale)
        self.undamped = self.solve(self.downhill, UNDAMPED)
        self._known: dict[float, tuple[Array, Array, Array, Any]] = {}

    def at(self, radius: float) -> tuple[Array, Array]:
        """The end of the step, bent while that pays, and the derivative of the straight step."""
        if not radius > 0:
            return self.x, self.steepest
        end, tangent, free, solve = self._straight(radius)
        value = self.problem.value(end)
        expected = self.gradient + self.model.product(end - self.x)
        fall = self._predicted(end)
        for _ in range(ROUNDS):
            error = free * (expected - self.model.jacobian.T @ self.model.residuals_at(end))
            bend = solve(error)
            if not (dot(bend, error) / 2 > min(GAIN * fall, LEFT * value) and norm(bend) <= radius / 2):
                break
            bent = inside(self.problem, end + free * bend)
            lower = self.problem.value(bent)
            if not lower < value:
                break
            end, value = bent, lower
        return end, tangent

    def decrease(self, radius: float) -> float:
        return self._predicted(self._straight(radius)[0]) if radius > 0 else 0.0

    def _predicted(self, end: Array) -> float:
        step = end - self.x
        return -dot(step, self.gradient + self.model.product(step) / 2)

    def _straight(self, radius: float) -> tuple[Array, Array, Array, Any]:
        """The end of the step and its derivative in the radius, with the weights and solver used."""
        if radius not in self._known:
            step, damping, tangent = self._damped(radius)
            end, free, solve = self._within_bounds(self.x + self.scale * step, damping)
            if self._predicted(end) < 0 and radius > epsilon(self.x) * norm(self.undamped):
                # A shorter step is nearer to the gradient, which does descend.
                self._known[radius] = self._straight(radius / 4)
            else:
                self._known[radius] = end, tangent, free, lambda vector: solve(vector, damping)
        return self._known[radius]

    def _damped(self, radius: float) -> tuple[Array, float, Array]:
        """The scaled step that fits the radius, its damping, and its derivative in the radius."""
        step, damping, tangent = self.undamped, UNDAMPED, 0 * self.x
        for _ in range(SOLVES):  # Newton's method on 1/‖step‖, which rises to the root from below.
            length = norm(step)
            if not length > (1 + SLACK) * radius:
                break
            turn = self.solve(step / length, damping)
            rate = dot(turn, step / length) or nan
            tangent = self.scale * turn / rate
            damping += (length / radius - 1) / rate
            step = self.solve(self.downhill, damping)
        return step, damping, tangent

    def _within_bounds(self, end: Array, damping: float) -> tuple[Array, Array, Any]:
        """Hold the variables that cross a bound, and solve again for the others, which keep their weights."""
        xp, free, solve = namespace(end), self.scale, self.solve
        for _ in range(ROUNDS if self.bounded else 0):
            clipped = inside(self.problem, end)
            if max_abs(clipped - end) > 0:
                free = xp.where(clipped == end, free, 0.0)
                solve = self.solver(self.model, free)
                base = xp.where(free > 0, self.x, clipped)
                end = base - free * solve(free * (self.gradient + self.model.product(base - self.x)), damping)
        return inside(self.problem, end), free, solve
