"""The front end with the signature of `scipy.optimize.curve_fit`."""

import inspect
import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.optimize import OptimizeWarning

from optkit._fitting.covariance import of_fit, reported
from optkit._fitting.least_squares import UNBOUNDED, as_bounds, least_squares
from optkit._support.arrays import Array, beside, is_array, like, max_abs, namespace
from optkit._support.warning import warn

# From this many points, a fit begins on samples of a SHARE and a SHARE² of them. Fewer would save nothing.
MANY, SHARE = 200_000, 1 / 30
# A sample is trusted if each parameter rests on this many of its points. Fewer risks missing a narrow peak.
SUPPORT = 30
# The points in one call of a pointwise model. More overflow the cache, and fewer cost calls.
BLOCK = 32_768
# The relative gap at which such a fit ends. A smaller one takes another Jacobian of all the points.
FTOL = 2e-8


def curve_fit(
    f: Any, xdata: Any, ydata: Any, p0: Any = None, sigma: Any = None, absolute_sigma: bool = False,
    check_finite: bool | None = None, bounds: Any = UNBOUNDED, method: Any = None, jac: Any = None, *,
    full_output: bool = False, nan_policy: str | None = None, **kwargs: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """Fit `f(xdata, *parameters)` to `ydata`, with the arguments and results of `scipy.optimize.curve_fit`.

    Further keywords go to `least_squares`. The covariance treats parameters as `covariance` does.
    """
    if nan_policy not in (None, "raise", "omit"):
        refusal = f"`nan_policy={nan_policy!r}` is not supported by this function."
        raise ValueError(f"{refusal} nan_policy must be one of {{None, 'raise', 'omit'}}.")
    if "args" in kwargs:
        raise ValueError("curve_fit takes no args. Bind them to f with functools.partial.")
    names, box = [], as_bounds(bounds)
    with suppress(TypeError, ValueError):  # A compiled function may have no signature.
        names = [p.name for p in inspect.signature(f).parameters.values() if p.kind < p.VAR_POSITIONAL][1:]
    if p0 is None and not names:
        raise ValueError("Unable to determine number of fit parameters. Give p0.")
    if p0 is None:  # The middle of two bounds, one away from a single bound, or else 1.
        sides = np.broadcast(box.lb + 1, box.ub - 1, names)
        p0 = [np.mean([side for side in pair if np.isfinite(side)] or 1) for *pair, _ in sides]
    x, y, sigma = _data(xdata, ydata, sigma, nan_policy, check_finite)
    xp, root = namespace(y), cholesky(sigma, True) if getattr(sigma, "ndim", 0) == 2 * y.ndim > 0 else None
    p0 = xp.reshape(like(p0, xp.real(y)), (-1,))

    def whitened(r: Array, rows: Any = ...) -> Array:
        if root is not None:
            return solve_triangular(root, r, lower=True, check_finite=False)
        return r if sigma is None else r / (sigma[rows] if sigma.shape == y.shape else sigma)

    def residuals(p: Array, *parts: Any) -> Array:
        if parts:
            return np.concatenate([whitened(f(x[..., rows], *p) - y[rows], rows) for rows in parts])
        if math.prod((r := f(x, *p) - y).shape) > math.prod(y.shape) > 1:
            raise ValueError(f"f must return the shape of ydata, which is {tuple(y.shape)}")
        return whitened(r)

    def jacobian(p: Array) -> Array:
        return whitened(jac(x, *p)) if root is not None else whitened(beside(jac(x, *p), y).T).T

    settings = {"max_nfev": kwargs.pop("maxfev", 0) or None, "method": method or "trf", "bounds": box}
    settings |= {"jac": jacobian if callable(jac) else jac or "2-point"}
    settings |= {"diff_step": (kwargs.pop("epsfcn", 0) or 0) ** 0.5 or None}
    fit, plain = None, root is None and not callable(jac) and not kwargs
    if plain and xp is np and y.ndim == 1 and y.size >= MANY:
        with suppress(Exception):  # A model that cannot take some of its points is fitted on all at once.
            fit = _by_samples(partial(least_squares, residuals, ftol=FTOL, **settings), residuals, p0, y.size)
    fit = fit or least_squares(residuals, p0, **settings | kwargs)
    if fit.status in (0, -2) or fit.reason in ("bad_start", "not_finite"):
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    if not fit.success:  # At a kink, in noise or towards an asymptote, the fit may still be of use.
        warn(f"The fit could not be confirmed as a minimum. {fit.message}", OptimizeWarning)
    pcov = of_fit(vars(fit)["model"], like(fit.active_mask == 0, p0), None if absolute_sigma else fit.cost)
    info = {"nfev": fit.nfev, "fvec": fit.fun}
    if full_output and isinstance(fit.jac, np.ndarray):  # MINPACK's QR factorization, with pivots.
        q, r, order = qr(fit.jac, mode="economic", pivoting=True)
        info |= {"fjac": r.T, "ipvt": order, "qtf": fit.fun @ q}
    return (fit.x, reported(pcov, names), info, fit.message, fit.status)[: 5 if full_output else 2]


def _data(x: Any, y: Any, sigma: Any, nan_policy: str | None, check_finite: bool | None) -> tuple[Any, ...]:
    """NumPy's arrays become double. Those of other libraries, and an x that is no array, stay as they are."""
    y = y * 1.0 if is_array(y) and namespace(y) is not np else np.asarray(y) + np.float64(0)
    x, xp = np.asarray(x) + np.float64(0) if isinstance(x, list | tuple | np.ndarray) else x, namespace(y)
    sigma = None if sigma is None else like(sigma, xp.real(y))
    if sigma is not None and tuple(sigma.shape) not in ((), (1,), (1, 1), tuple(y.shape), 2 * tuple(y.shape)):
        raise ValueError("sigma must be a number, or have the shape of ydata, or be its covariance matrix")
    if nan_policy == "omit":
        kept = ~(xp.isnan(y) | xp.any(xp.isnan(xp.reshape(x := xp.asarray(x), (-1, *y.shape))), axis=0))
        sigma = sigma[kept] if sigma is not None and sigma.shape[:1] == y.shape[:1] else sigma
        x, y, sigma = x[..., kept], y[kept], sigma[:, kept] if getattr(sigma, "ndim", 0) == 2 else sigma
    finite = nan_policy is None if check_finite is None else check_finite
    for data in filter(is_array, (x, y)) if finite or nan_policy else ():
        if bool(namespace(data).any(~namespace(data).isfinite(data) if finite else data != data)):
            raise ValueError('The input contains nan or inf. With nan_policy="omit", NaNs are left out.')
    return x, y, sigma


def _by_samples(solve: Any, residuals: Any, p: Array, size: int) -> Any:
    """Fit samples of the points and then all, in blocks. Return None unless the model proves pointwise."""
    for share in SHARE**2, SHARE:
        rows = np.sort(np.random.default_rng(0).integers(size, size=int(share * size)))
        if not np.allclose(residuals(p, rows)[1::2], residuals(p, rows[1::2]), 1e-9, 0):
            return None
        first, last = (solve(p, args=[rows], max_nfev=limit) for limit in (1, 100))
        supported = [(J.sum(0) ** 2 > SUPPORT * (J * J).sum(0)).all() for J in (first.jac**2, last.jac**2)]
        p = last.x if last.success and all(supported) else p
    fit = solve(p, args=[slice(start, start + BLOCK) for start in range(0, size, BLOCK)])
    return fit if fit.success and max_abs(residuals(fit.x) - fit.fun) <= 1e-9 * max_abs(fit.fun) else None
