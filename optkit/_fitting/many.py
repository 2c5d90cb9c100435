"""Many curves at once, by Levenberg-Marquardt on stacked arrays with Nielsen's (1999) damping."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit._fitting.covariance import inverted, scaled
from optkit._fitting.least_squares import UNBOUNDED, as_bounds
from optkit._objectives.squares import reciprocal
from optkit._support.arrays import Array, beside, device_of, is_array, namespace, to_host
from optkit._support.warning import warn
from optkit.directions._levenberg_marquardt import UNFELT, WEAKEST

# The points in one block of curves, on the host and on a device. More take more memory, fewer more calls.
BLOCK, DEVICE_BLOCK = 60_000, 4_000_000
# A curve has converged at the relative gap GAP, or at ENOUGH once its damping is above STUCK. STEP is the
# relative difference step, and RIDGE keeps singular systems solvable.
GAP, ENOUGH, STUCK, STEP, RIDGE = 1e-10, 1e-6, 1e8, 1.5e-8, 1e-14


def fit_curves(
    f: Any, xdata: Any, Y: Any, p0: Any, sigma: Any = None, absolute_sigma: bool = False,
    bounds: Any = UNBOUNDED, *, maxiter: int = 200,
) -> OptimizeResult:  # fmt: skip
    """Fit `f(xdata, *parameters)` to each row of `Y`. `f` gets a column for each parameter, in float64.

    `p0`, `sigma` and `bounds` are as in `curve_fit`, or have a row for each curve. The result has a row for
    each in `x`, `stderr`, `cost`, `success` and `status`: 0 converged, 1 `maxiter`, 2 stalled, 3 not finite.
    """
    xp, box = namespace(Y := Y if is_array(Y) else np.asarray(Y)), as_bounds(bounds)
    if Y.ndim != 2 or 0 in Y.shape or "complex" in str(Y.dtype):
        raise ValueError(f"Y must be a real matrix with a row for each curve, but has shape {tuple(Y.shape)}")
    if not np.all(box.lb <= box.ub):
        raise ValueError("a lower bound must not exceed its upper bound")
    x = np.array(xdata, float) if isinstance(xdata, list | tuple) else xdata
    x = beside(x, Y) if is_array(x) else x
    given = (p0, box.lb, box.ub, Y, 1 if sigma is None else sigma)
    shapes = [(len(Y), (np.shape(p0) or (1,))[-1])] * 3 + [Y.shape] * 2
    size, parts = max((BLOCK if str(Y.device) == "cpu" else DEVICE_BLOCK) // Y.shape[1], 1), []
    with device_of(Y), np.errstate(all="ignore"):
        arrays = [beside(each if is_array(each) else np.array(each), Y) for each in given]
        for i in range(0, len(Y), size):
            block = (xp.astype(a[i : i + size], xp.float64) for a in map(xp.broadcast_to, arrays, shapes))
            parts.append(_fit(f, x, absolute_sigma, maxiter, *block))
        p, stderr, cost, status = (xp.concat(column) for column in zip(*parts, strict=True))
    lost = to_host(xp.sum(xp.isinf(stderr), axis=0))
    if named := ", ".join(f"p[{i}] in {count} curves" for i, count in enumerate(lost) if count):
        warn(f"On a bound or not determined by the data, so with infinite error: {named}", OptimizeWarning)
    return OptimizeResult(x=p, stderr=stderr, cost=cost, status=status, success=status == 0)


def _fit(f: Any, x: Any, absolute: bool, maxiter: int, p: Array, *data: Array) -> tuple[Array, ...]:
    xp, (lower, upper, Y, sigma) = namespace(p), data
    eye, rows, weighted = beside(np.eye(p.shape[1]), p), beside(np.arange(len(p)), p), xp.any(sigma != 1)

    def residuals(p: Array) -> Array:
        r = f(x, *(p[:, i, None] for i in range(len(eye)))) - Y
        return r / sigma[rows] if weighted else r

    def step(damping: Array, units: Array) -> Array:
        matrix = normal * (units[:, None] * units[..., None]) + (damping[:, None, None] + RIDGE) * eye
        matrix[status == 3] = eye
        return -units * xp.linalg.solve(matrix, (units * gradient)[..., None])[..., 0]

    r, damping = residuals(p := xp.clip(p, lower, upper)), xp.full_like(p[:, 0], 1e-3)
    least, longest, dot = xp.where(p == 0, 1.0, xp.abs(p)), xp.zeros_like(p), partial(xp.einsum, "ij,ij->i")
    found = [0 * p, 0 * p[..., None] * eye, 0 * p, 0 * damping, 0 * rows]
    for nit in range(maxiter + 1):
        h = STEP * (sizes := xp.maximum(xp.abs(p), least))
        moved = xp.clip(p + xp.where(upper - p >= xp.minimum(h, p - lower), h, -h), lower, upper)
        J = xp.stack([residuals(xp.where(unit > 0, moved, p)) - r for unit in eye], axis=1)
        per = xp.where(moved == p, 0.0, 1 / (moved - p))
        normal = J @ xp.matrix_transpose(J) * (per[:, None] * per[..., None])
        gradient, squares, lengths = (
            (J @ r[..., None])[..., 0] * per,
            dot(r, r),
            xp.linalg.diagonal(normal) ** 0.5,
        )
        free = xp.astype(~(((p <= lower) & (gradient > 0)) | ((p >= upper) & (gradient < 0))), p.dtype)
        status = xp.where(xp.isfinite(squares + dot(lengths, lengths)), xp.where(damping > STUCK, 2, 1), 3)
        rounding = (ulp := 4 * STEP**2 * dot(lengths, xp.abs(p))) * (ulp + squares**0.5)
        gap = -dot(gradient, step(0 * damping, free * reciprocal(lengths)))
        small = (gap <= xp.where(status == 2, ENOUGH * squares, GAP * squares) + rounding) & (status < 3)
        flat = xp.any((lengths == 0) & (lower < upper), axis=1) & (squares > rounding)  # Perhaps a plateau.
        status = xp.where(small, xp.where(flat, 2, 0), status)
        for whole, part in zip(found, (p, normal, (lower < p) & (p < upper), squares, status), strict=True):
            whole[rows] = xp.astype(part, whole.dtype)
        if nit == maxiter or not xp.any(going := status == 1):
            break
        strongest, longest = xp.max(lengths * sizes, axis=1, keepdims=True), xp.maximum(longest, lengths)
        least = xp.where((lengths * sizes < UNFELT * strongest) & (sizes < 1), 100 * sizes, least)
        units = free * reciprocal(xp.maximum(longest, WEAKEST * strongest / sizes))
        move = (trial := xp.clip(p + step(damping, units), lower, upper)) - p
        promised = -dot(move, 2 * gradient + (normal @ move[..., None])[..., 0])
        if not xp.all(going):  # Finished curves drop out.
            kept = (rows, p, r, trial, squares, promised, damping, least, longest, lower, upper, Y)
            rows, p, r, trial, squares, promised, damping, least, longest, lower, upper, Y = (
                each[going] for each in kept
            )
        fall = squares - dot(new := residuals(trial), new)
        worse = ~((fall > 0) & (promised > 0))
        trial[worse], new[worse] = p[worse], r[worse]
        change = xp.where(worse, 10.0, xp.clip(1 - (2 * fall / promised - 1) ** 3, 0.03, None))
        p, r, damping = trial, new, xp.clip(damping * change, RIDGE, None)
    p, normal, free, squares, status = found
    matrix, points = inverted(normal, free, len(eye) * RIDGE), xp.sum(xp.isfinite(sigma), axis=1)
    matrix = matrix if absolute else scaled(matrix, squares[:, None, None], points[:, None, None], free)
    return p, xp.where(status[:, None] == 3, np.nan, xp.linalg.diagonal(matrix) ** 0.5), squares / 2, status
