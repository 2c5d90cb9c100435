"""Many curves at once, by Levenberg-Marquardt on stacked arrays with Nielsen's (1999) damping."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit._fitting.covariance import inverted, labels, scaled
from optkit._fitting.curve_fit import as_reals, check_sigma
from optkit._fitting.least_squares import UNBOUNDED, as_bounds, is_default
from optkit._objectives.squares import reciprocal
from optkit._support.arrays import Array, beside, device_of, is_array, is_complex, namespace, to_host
from optkit._support.checks import check_count
from optkit._support.warning import warn
from optkit.directions._levenberg_marquardt import UNFELT, WEAKEST

# The points in one block of curves, on the host and on a device. More take more memory, fewer more calls.
BLOCK, DEVICE_BLOCK = 60_000, 4_000_000
# A curve has converged at the relative gap GAP, or at ENOUGH once its damping is above STUCK. STEP is the
# relative difference step, and RIDGE keeps singular systems solvable.
GAP, ENOUGH, STUCK, STEP, RIDGE = 1e-10, 1e-6, 1e8, 1.5e-8, 1e-14
CONVERGED, UNFINISHED, STALLED, NOT_FINITE = range(4)


def fit_curves(
    f: Any,
    xdata: Any,
    Y: Any,
    p0: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = UNBOUNDED,
    *,
    maxiter: int = 200,
) -> OptimizeResult:
    """Fit `f(xdata, *parameters)` to each row of `Y`.

    Parameters
    ----------
    f, xdata, Y
        The model, its input, and the curves. `f` gets a column for each parameter, and broadcasts.
    p0, sigma, absolute_sigma, bounds
        As in `curve_fit`, but `sigma` is never a covariance. Each array may have a row for each curve.
    maxiter
        The most iterations for a curve.

    Returns
    -------
    OptimizeResult
        It has a row for each curve in `x`, `stderr`, `cost`, `success` and `status`. The status is 0 if the
        fit converged, 1 if it reached `maxiter`, 2 if it stalled, and 3 if it is not finite. For complex
        parameters, `stderr` has the errors of the real parts and then those of the imaginary parts.
    """
    check_count("maxiter", maxiter, least=0, required=True)
    check_sigma(sigma)
    Y, p0 = (each if is_array(each) else np.array(each) for each in (Y, p0))
    xp, box, paired = namespace(Y), as_bounds(bounds), is_complex(p0)
    if Y.ndim != 2 or 0 in Y.shape:
        raise ValueError(f"Y must be a matrix with a row for each curve, but has shape {tuple(Y.shape)}")
    if not np.all(box.lb <= box.ub):
        raise ValueError("a lower bound must not exceed its upper bound")
    if paired and not is_default(box):
        raise ValueError("complex parameters have no order, so they take no bounds")
    x = np.array(xdata) + np.float64(0) if isinstance(xdata, list | tuple) else xdata
    x = beside(x, Y) if is_array(x) else x
    size = max((BLOCK if str(Y.device) == "cpu" else DEVICE_BLOCK) // Y.shape[1], 1)
    parts = []
    with device_of(Y), np.errstate(all="ignore"):
        p0 = as_reals(xp.reshape(beside(p0, Y), p0.shape or (1,)))
        given = (p0, box.lb, box.ub, Y, 1 if sigma is None else sigma)
        shapes = [(len(Y), p0.shape[-1])] * 3 + [Y.shape] * 2
        arrays = [beside(each if is_array(each) else np.array(each), Y) for each in given]
        for i in range(0, len(Y), size):
            block = (a[i : i + size] for a in map(xp.broadcast_to, arrays, shapes))
            doubles = (xp.astype(a, xp.complex128 if is_complex(a) else xp.float64) for a in block)
            parts.append(_fit(_Curves(f, x, paired, *doubles), absolute_sigma, int(maxiter)))
        p, stderr, cost, status = (xp.concat(column) for column in zip(*parts, strict=True))
        lost = to_host(xp.sum(xp.isinf(stderr), axis=0))
    names = labels([f"p[{i}]" for i in range(p.shape[1])], p)
    if named := ", ".join(f"{name} in {n} curves" for name, n in zip(names, lost, strict=True) if n):
        warn(f"On a bound or not determined by the data, so with infinite error: {named}", OptimizeWarning)
    return OptimizeResult(x=p, stderr=stderr, cost=cost, status=status, success=status == CONVERGED)


def _fit(curves: "_Curves", absolute_sigma: bool, maxiter: int) -> tuple[Array, ...]:
    """The parameters, standard errors, cost and status of each curve in a block."""
    xp, p = curves.xp, curves.p
    found = [0 * p, 0 * p[..., None] * curves.eye, 0 * p, 0 * curves.damping, 0 * curves.rows]
    for nit in range(maxiter + 1):
        curves.linearize()
        curves.judge()
        free = (curves.lower < curves.p) & (curves.p < curves.upper)
        latest = (curves.p, curves.normal, free, curves.squares, curves.status)
        for whole, part in zip(found, latest, strict=True):
            whole[curves.rows] = xp.astype(part, whole.dtype)
        if nit == maxiter or not xp.any(curves.status == UNFINISHED):
            break
        curves.propose()
        curves.drop_finished()
        curves.accept_or_damp()
    p, normal, free, squares, status = found
    matrix = inverted(normal, free, p.shape[1] * RIDGE)
    if not absolute_sigma:
        points = xp.sum(xp.isfinite(curves.sigma), axis=1) * (curves.r.shape[1] // curves.Y.shape[1])
        matrix = scaled(matrix, squares[:, None, None], points[:, None, None], free)
    stderr = xp.where(status[:, None] == NOT_FINITE, np.nan, xp.linalg.diagonal(matrix) ** 0.5)
    return curves.parameters(p), stderr, squares / 2, status


class _Curves:
    """The curves of a block that are still being fitted, which are its `rows`.

    `arrays` are the start, the bounds, Y and sigma. If the parameters are `paired`, p has their `as_reals`.
    """

    def __init__(self, f: Any, x: Any, paired: bool, *arrays: Array) -> None:
        self.f, self.x, self.paired = f, x, paired
        p, self.lower, self.upper, self.Y, self.sigma = arrays
        self.xp = xp = namespace(p)
        self.eye = beside(np.eye(p.shape[1]), p)
        self.rows = beside(np.arange(len(p)), p)
        self.weighted = bool(xp.any(self.sigma != 1))
        self.p = xp.clip(p, self.lower, self.upper)
        self.r = self._residuals(self.p)
        self.damping = xp.full_like(p[:, 0], 1e-3)
        sizes = as_reals(xp.abs(self.parameters(self.p)) * (1 + 1j if paired else 1))
        self.least = xp.where(sizes == 0, 1.0, sizes)  # The least size that a parameter counts as.
        self.longest = xp.zeros_like(p)  # The greatest length that each column of J has had.

    def parameters(self, p: Array) -> Array:
        return p[:, : p.shape[1] // 2] + 1j * p[:, p.shape[1] // 2 :] if self.paired else p

    def linearize(self) -> None:
        """Find JᵀJ and Jᵀr by forward differences, which turn backward near an upper bound."""
        xp, p, lower, upper = self.xp, self.p, self.lower, self.upper
        self.sizes = xp.maximum(xp.abs(p), self.least)
        h = STEP * self.sizes
        moved = xp.clip(p + xp.where(upper - p >= xp.minimum(h, p - lower), h, -h), lower, upper)
        columns = [self._residuals(xp.where(unit > 0, moved, p)) - self.r for unit in self.eye]
        rises = xp.stack(columns, axis=1)
        per = xp.where(moved == p, 0.0, 1 / (moved - p))
        self.normal = rises @ xp.matrix_transpose(rises) * (per[:, None] * per[..., None])
        self.gradient = (rises @ self.r[..., None])[..., 0] * per
        self.squares = _dot(self.r, self.r)
        self.lengths = xp.linalg.diagonal(self.normal) ** 0.5
        held = ((p <= lower) & (self.gradient > 0)) | ((p >= upper) & (self.gradient < 0))
        self.free = xp.astype(~held, p.dtype)

    def judge(self) -> None:
        xp, squares, lengths = self.xp, self.squares, self.lengths
        finite = xp.isfinite(squares + _dot(lengths, lengths))
        self.status = xp.where(finite, xp.where(self.damping > STUCK, STALLED, UNFINISHED), NOT_FINITE)
        ulp = 4 * STEP**2 * _dot(lengths, xp.abs(self.p))
        rounding = ulp * (ulp + squares**0.5)
        gap = -_dot(self.gradient, self._step(0 * self.damping, lengths))
        wanted = xp.where(self.status == STALLED, ENOUGH * squares, GAP * squares) + rounding
        plateau = xp.any((lengths == 0) & (self.lower < self.upper), axis=1) & (squares > rounding)
        self.status = xp.where((gap <= wanted) & finite, xp.where(plateau, STALLED, CONVERGED), self.status)

    def propose(self) -> None:
        """Choose each curve's trial, with weak columns raised as in `LevenbergMarquardt`."""
        xp, sizes = self.xp, self.sizes
        effects = self.lengths * sizes
        strongest = xp.max(effects, axis=1, keepdims=True)
        self.longest = xp.maximum(self.longest, self.lengths)
        self.least = xp.where((effects < UNFELT * strongest) & (sizes < 1), 100 * sizes, self.least)
        step = self._step(self.damping, xp.maximum(self.longest, WEAKEST * strongest / sizes))
        self.trial = xp.clip(self.p + step, self.lower, self.upper)
        move = self.trial - self.p
        self.promised = -_dot(move, 2 * self.gradient + (self.normal @ move[..., None])[..., 0])

    def drop_finished(self) -> None:
        going = self.status == UNFINISHED
        if not self.xp.all(going):
            state = ("p", "r", "squares", "trial", "promised", "damping", "least", "longest")
            for name in ("rows", "Y", "lower", "upper", *state):
                setattr(self, name, getattr(self, name)[going])

    def accept_or_damp(self) -> None:
        xp, trial = self.xp, self.trial
        r = self._residuals(trial)
        fall = self.squares - _dot(r, r)
        worse = ~((fall > 0) & (self.promised > 0))
        trial[worse], r[worse] = self.p[worse], self.r[worse]
        self.p, self.r = trial, r
        change = xp.where(worse, 10.0, xp.clip(1 - (2 * fall / self.promised - 1) ** 3, 0.03, None))
        self.damping = xp.clip(self.damping * change, RIDGE, None)

    def _residuals(self, p: Array) -> Array:
        p = self.parameters(p)
        r = self.f(self.x, *(p[:, i, None] for i in range(p.shape[1]))) - self.Y
        return as_reals(r / self.sigma[self.rows] if self.weighted else r)

    def _step(self, damping: Array, lengths: Array) -> Array:
        units = self.free * reciprocal(lengths)
        ridge = (damping[:, None, None] + RIDGE) * self.eye
        matrix = self.normal * (units[:, None] * units[..., None]) + ridge
        matrix[self.status == NOT_FINITE] = self.eye
        return -units * self.xp.linalg.solve(matrix, (units * self.gradient)[..., None])[..., 0]


def _dot(a: Array, b: Array) -> Array:
    return namespace(a).einsum("ij,ij->i", a, b)
