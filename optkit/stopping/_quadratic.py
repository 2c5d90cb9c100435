"""A test from values alone of whether a point found by forward differences is a minimizer.

Two samples of each variable give an accurate gradient and the Hessian's diagonal, and one more for each pair
of variables gives the rest of the Hessian. Where these show a clear bowl, Newton's method removes the error
that forward differences left in x. Anything less clear is left to central differences.
"""

import numpy as np

from optkit._objectives.accuracy import NOISE_ULPS
from optkit._objectives.differences import RESOLVED
from optkit._support.arrays import beside, max_abs, to_host
from optkit.protocols import Array, Iteration, Verdict
from optkit.stopping._escapes import asymptote, plateau
from optkit.stopping._optimality import ZOOM
from optkit.stopping._outcomes import GO_ON, Outcome
from optkit.stopping._stencil import Stencil

# With more variables, the samples for the Hessian cost more than the gradients that they would save.
MOST_VARIABLES = 50
# The Hessian is trusted for steps up to this share of each variable's size, and for this many of them.
FARTHEST, MOST_STEPS = 1e-2, 3
# Forward differences may disagree with the samples by an error in x of this many tolerances.
DISAGREEMENT = 10.0
# With a unit diagonal, smaller eigenvalues of the Hessian may be mostly the error of its samples.
LEAST_EIGENVALUE = 1e-3


def check_by_values(now: Iteration, tolerance: float, may_move: bool) -> Verdict:
    """Try to show that a minimizer is within the relative distance `tolerance`, or lower only by rounding.

    If the verdict has a `restart`, its `ending` or `refine` applies once the run has moved there.
    """
    if now.point.x.shape[0] > MOST_VARIABLES:
        return GO_ON
    found = _Model(now, tolerance, MOST_STEPS if may_move else 0).verdict()
    (x, value, _), end = now.point, found.restart or now.point
    # Rounding may raise the value over a short step, though never above the start. A long one must not rise.
    long = max_abs((end.x - x) / now.problem.sizes(x)) > DISAGREEMENT * tolerance
    if long and end.value > value + now.problem.noise(value):
        return GO_ON
    return Verdict(ending=found.ending) if found.restart and end.value > now.start_value else found


class _Model:
    """Its vectors are on the host, and cover the variables that are not fixed."""

    def __init__(self, now: Iteration, tolerance: float, steps: int) -> None:
        self._problem, self._point, self._tolerance, self._steps = now.problem, now.point, tolerance, steps
        problem, point = now.problem, now.point
        self._rounding = rounding = problem.noise(point.value)
        self._stencil = stencil = Stencil(problem, point)
        self._size = to_host(problem.sizes(point.x))[stencil.movable]
        self._offsets, self._rises, self._slopes, self._curvature = stencil.parabolas()
        self._rough, self._forward = to_host(point.gradient)[stencil.movable], stencil.forward_offsets()
        # A bound holds a variable if the value rises away from it at once, and not merely by its curvature.
        rise = self._slopes * self._offsets
        steep = rise > np.maximum(RESOLVED * rounding, np.abs(self._rises[0] - rise))
        self._held = stencil.on_bound() & steep
        self._flat = ~self._held & (np.abs(self._rises).max(axis=0) <= RESOLVED * rounding)
        self._free = np.flatnonzero(~(self._held | self._flat))

    def verdict(self) -> Verdict:
        free, slopes, curvature, size = self._free, self._slopes, self._curvature, self._size
        bent = curvature * self._offsets**2 > RESOLVED * self._rounding
        near = np.abs(slopes) <= FARTHEST * size * curvature
        if not (np.isfinite(self._rises).all() and (bent & near)[free].all()):
            return GO_ON
        if self._flat.any() and (verdict := self._look_far()):
            return verdict
        if free.size == 0:
            return Verdict(ending=Outcome.STATIONARY)
        if not self._is_smooth():
            return GO_ON
        error = self._error()
        hessian = self._stencil.mixed(free, self._offsets, self._rises[0]) + np.diag(curvature[free])
        # A feature far narrower than the samples' spacing would pass the tests above, so one more sample near
        # the centre is compared with the quadratic model.
        step = self._offsets[free] / ZOOM
        bend = step @ hessian @ step / 2
        misfit = abs(self._stencil.rise(free, step) - slopes[free] @ step - bend)
        if not misfit <= abs(bend) / 2 + error < np.inf:
            return GO_ON
        return self._newton(hessian, error)

    def _error(self) -> float:
        """The error of values, if their terms are as large as the curvature suggests."""
        bends = (self._curvature * self._forward**2)[self._free]
        return self._rounding + NOISE_ULPS * float(np.max(bends))

    def _is_smooth(self) -> bool:
        """Whether forward differences agree with the samples, as they do not at a kink or in noise."""
        curvature, forward = self._curvature, self._forward
        corrected = self._rough - curvature * forward / 2
        discord = np.abs(corrected - self._slopes) - self._error() / np.abs(forward)
        agreed = discord <= DISAGREEMENT * self._tolerance * self._size * curvature
        return bool((agreed & (curvature * self._offsets**2 > RESOLVED * self._rounding))[self._free].all())

    def _look_far(self) -> Verdict | None:
        """Try the flat variables far from the point. Return None if the function does not use them."""
        if self._flat.all():
            return GO_ON
        flat = np.zeros(self._point.x.shape[0], dtype=bool)
        flat[self._stencil.movable] = self._flat
        found = plateau(self._problem, self._point, beside(flat, self._point.x), False, self._rounding)
        if found:
            return Verdict(restart=found.restart)
        # Their samples may only have been too near to change the value, so try a longer step.
        which = np.flatnonzero(self._flat)
        lengths = np.maximum(np.abs(to_host(self._point.x))[flat], 1.0)
        step = FARTHEST * np.copysign(lengths, self._offsets[which])
        return None if abs(self._stencil.rise(which, step)) <= RESOLVED * self._rounding else GO_ON

    def _newton(self, hessian: Array, error: float) -> Verdict:
        """Take Newton steps with the Hessian scaled to a unit diagonal, until they are short enough.

        An eigenvector is `soft` if its eigenvalue is too small to trust. No step is taken along it, and the
        slope along it must be zero to within rounding.
        """
        stencil, free, slopes, rounding = self._stencil, self._free, self._slopes, self._rounding
        units, size = 1 / np.sqrt(self._curvature[free]), self._size[free]
        eigenvalues, axes = np.linalg.eigh(hessian * np.outer(units, units))
        gain = units / np.abs(self._offsets[free])  # From an error in a value to one in a scaled slope.
        least = max(LEAST_EIGENVALUE, rounding * float(np.linalg.norm(gain**2)))
        soft = eigenvalues < least
        if eigenvalues[0] < -least or (soft.any() and asymptote(self._problem, self._point, rounding)):
            return GO_ON
        if soft.any():
            rounding = max(rounding, self._problem.measure_noise(self._point))
        blur = rounding * np.linalg.norm(gain * axes.T, axis=1)
        strict = np.minimum(size, size ** (1 / 3))  # A large variable may be a position, and not a magnitude.
        moved, curvature = None, self._curvature
        for remaining in range(self._steps, -1, -1):
            along = (units * slopes[free]) @ axes
            shares = np.where(soft, 0.0, along / eigenvalues)
            step = -units * (axes @ shares)
            length, level = np.max(np.abs(step) / strict), (np.abs(along) <= blur)[soft].all()
            lost = shares @ along / 2 <= (rounding if moved else rounding / RESOLVED)
            settled = length <= self._tolerance or lost
            if settled and level:
                return Verdict(ending=Outcome.STATIONARY, restart=moved)
            if settled:  # Central differences are needed, unless forward ones still show the slope.
                bias = np.linalg.norm((self._rough - self._slopes)[free] * units)
                if np.linalg.norm(along[soft]) > DISAGREEMENT * bias:
                    return Verdict(restart=moved)
                if moved:
                    break
            trusted = remaining and (np.abs(step) <= FARTHEST * size).all()
            if not (trusted and stencil.move(free, step, error)):
                break
            # After a short step, the curvatures still serve to correct one sample of each variable.
            stale = length > FARTHEST * max(eigenvalues[0], least)
            offsets, _, slopes, curvature = stencil.parabolas(None if stale else curvature)
            moved = stencil.point_with(slopes)
            if not np.isfinite(slopes).all() or (slopes * offsets <= 0)[self._held].any():
                return GO_ON
        return Verdict(restart=moved, refine=True) if moved else GO_ON
