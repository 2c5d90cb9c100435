"""The front end with the signature of `scipy.optimize.curve_fit`."""

import inspect
import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.optimize import OptimizeWarning

from optkit._fitting.covariance import labels, of_fit, reported
from optkit._fitting.least_squares import UNBOUNDED, as_bounds, least_squares
from optkit._support.arrays import Array, beside, is_array, is_complex, like, max_abs, namespace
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
    f: Any,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, with the arguments and results of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f, xdata, ydata
        The model, its input, and the measurements.
    p0
        The start. By default each parameter in the signature of `f` starts at 1, or within its bounds. If an
        entry is complex, all the parameters are, and they take no bounds.
    sigma, absolute_sigma
        The standard deviations or covariance matrix of `ydata`. Without `absolute_sigma` only ratios matter.
    check_finite, nan_policy
        By default, data that is not finite is an error. `nan_policy="omit"` leaves out points with a NaN.
    bounds, method, jac, **kwargs
        As in `least_squares`, except that a function `jac` takes the arguments of `f`.
    full_output
        Also return a dict with `nfev` and the residuals `fvec`, the message, and the status.

    Returns
    -------
    popt, pcov
        The parameters and their `covariance`, which for complex ones has the real parts first.
    """
    if nan_policy not in (None, "raise", "omit"):
        refusal = f"`nan_policy={nan_policy!r}` is not supported by this function."
        raise ValueError(f"{refusal} nan_policy must be one of {{None, 'raise', 'omit'}}.")
    if "args" in kwargs:
        raise ValueError("curve_fit takes no args. Bind them to f with functools.partial.")
    box = as_bounds(bounds)
    names = _parameter_names(f)
    p0 = _default_start(names, box) if p0 is None else p0
    curve = _Curve(f, jac, *_data(xdata, ydata, sigma, nan_policy, check_finite))
    xp, paired = namespace(curve.y), any(map(is_complex, p0 if isinstance(p0, list | tuple) else [p0]))
    p0 = xp.reshape(like(p0, xp.real(curve.y) + 0j if paired else xp.real(curve.y)), (-1,))
    settings = {
        "max_nfev": kwargs.pop("maxfev", 0) or None,
        "method": method or "trf",
        "bounds": box,
        "jac": curve.jacobian if callable(jac) else jac or "2-point",
        "diff_step": (kwargs.pop("epsfcn", 0) or 0) ** 0.5 or None,
    }
    fit = None
    plain = curve.root is None and not callable(jac) and not kwargs
    if plain and xp is np and curve.y.ndim == 1 and curve.y.size >= MANY:
        with suppress(Exception):  # A model that cannot take some of its points is fitted on all at once.
            fit = _by_samples(curve.residuals, p0, curve.y.size, settings)
    fit = fit or least_squares(curve.residuals, p0, **settings | kwargs)
    if fit.status in (0, -2) or fit.reason in ("bad_start", "not_finite"):
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    if not fit.success:  # At a kink, in noise or towards an asymptote, the fit may still be of use.
        warn(f"The fit could not be confirmed as a minimum. {fit.message}", OptimizeWarning)
    free = like(fit.active_mask == 0, fit.fun)
    pcov = reported(of_fit(vars(fit)["model"], free, None if absolute_sigma else fit.cost), labels(names, p0))
    info = {"nfev": fit.nfev, "fvec": fit.fun}
    if full_output and isinstance(fit.jac, np.ndarray):  # MINPACK's QR factorization, with pivots.
        q, r, order = qr(fit.jac, mode="economic", pivoting=True)
        info |= {"fjac": r.T, "ipvt": order, "qtf": fit.fun @ q}
    return (fit.x, pcov, info, fit.message, fit.status)[: 5 if full_output else 2]


def as_reals(array: Array) -> Array:
    """A complex array's real and then its imaginary parts, along its last axis."""
    xp = namespace(array)
    return xp.concat([xp.real(array), xp.imag(array)], axis=-1) if is_complex(array) else array


def check_sigma(sigma: Any) -> None:
    if is_complex(sigma if is_array(sigma) else np.asarray(sigma)):
        raise ValueError("sigma must be real. It applies to the real and to the imaginary part of a point.")


class _Curve:
    """A model and its data, as residuals of unit variance."""

    def __init__(self, f: Any, jac: Any, x: Any, y: Array, sigma: Any) -> None:
        self.f, self.jac, self.x, self.y, self.sigma = f, jac, x, y, sigma
        correlated = getattr(sigma, "ndim", 0) == 2 * y.ndim > 0
        self.root = cholesky(sigma, lower=True) if correlated else None

    def residuals(self, p: Array, *parts: Any) -> Array:
        """The residuals of all the points, or else of the rows in `parts`, with a call for each part."""
        f, x, y = self.f, self.x, self.y
        if parts:
            return np.concatenate([self._whitened(f(x[..., rows], *p) - y[rows], rows) for rows in parts])
        r = f(x, *p) - y
        if math.prod(r.shape) > math.prod(y.shape) > 1:
            raise ValueError(f"f must return the shape of ydata, which is {tuple(y.shape)}")
        return self._whitened(r)

    def jacobian(self, p: Array) -> Array:
        J = self.jac(self.x, *p)
        if is_complex(p):  # A column for each parameter holds the derivative of an analytic function.
            J = beside(J, self.y)
            J = namespace(J).concat([J, 1j * J], axis=-1) if J.shape[-1] == p.shape[0] else J
        return self._whitened(J) if self.root is not None else self._whitened(beside(J, self.y).T).T

    def _whitened(self, r: Array, rows: Any = ...) -> Array:
        if self.root is not None:
            return solve_triangular(self.root, r, lower=True, check_finite=False)
        if self.sigma is None:
            return r
        return r / (self.sigma[rows] if self.sigma.shape == self.y.shape else self.sigma)


def _parameter_names(f: Any) -> list[str]:
    with suppress(TypeError, ValueError):  # A compiled function may have no signature.
        return [p.name for p in inspect.signature(f).parameters.values() if p.kind < p.VAR_POSITIONAL][1:]
    return []


def _default_start(names: list[str], box: Any) -> list[Any]:
    """For each parameter the middle of two bounds, one away from a single bound, or else 1."""
    if not names:
        raise ValueError("Unable to determine number of fit parameters. Give p0.")
    sides = np.broadcast(box.lb + 1, box.ub - 1, names)
    return [np.mean([side for side in pair if np.isfinite(side)] or 1) for *pair, _ in sides]


def _data(x: Any, y: Any, sigma: Any, nan_policy: str | None, check_finite: bool | None) -> tuple[Any, ...]:
    """NumPy's arrays become double. Those of other libraries, and an x that is no array, stay as they are."""
    y = y * 1.0 if is_array(y) and namespace(y) is not np else np.asarray(y) + np.float64(0)
    x = np.asarray(x) + np.float64(0) if isinstance(x, list | tuple | np.ndarray) else x
    xp = namespace(y)
    check_sigma(sigma)
    sigma = None if sigma is None else like(sigma, xp.real(y))
    if sigma is not None and tuple(sigma.shape) not in ((), (1,), (1, 1), tuple(y.shape), 2 * tuple(y.shape)):
        raise ValueError("sigma must be a number, or have the shape of ydata, or be its covariance matrix")
    if nan_policy == "omit":
        x = xp.asarray(x)
        kept = ~(xp.isnan(y) | xp.any(xp.isnan(xp.reshape(x, (-1, *y.shape))), axis=0))
        sigma = sigma[kept] if sigma is not None and sigma.shape[:1] == y.shape[:1] else sigma
        x, y = x[..., kept], y[kept]
        sigma = sigma[:, kept] if getattr(sigma, "ndim", 0) == 2 else sigma
    finite = nan_policy is None if check_finite is None else check_finite
    for data in filter(is_array, (x, y)) if finite or nan_policy else ():
        if bool(namespace(data).any(~namespace(data).isfinite(data) if finite else data != data)):
            raise ValueError('The input contains nan or inf. With nan_policy="omit", NaNs are left out.')
    return x, y, sigma


def _by_samples(residuals: Any, p: Array, size: int, settings: dict[str, Any]) -> Any:
    """Fit samples of the points and then all, in blocks. Return None unless the model proves pointwise."""
    solve: Any = partial(least_squares, residuals, ftol=FTOL, **settings)
    for share in SHARE**2, SHARE:
        rows = np.sort(np.random.default_rng(0).integers(size, size=int(share * size)))
        if not np.allclose(residuals(p, rows)[1::2], residuals(p, rows[1::2]), 1e-9, 0):
            return None
        first, last = (solve(p, args=[rows], max_nfev=limit) for limit in (1, 100))
        supported = [(J.sum(0) ** 2 > SUPPORT * (J * J).sum(0)).all() for J in (first.jac**2, last.jac**2)]
        p = last.x if last.success and all(supported) else p
    fit = solve(p, args=[slice(start, start + BLOCK) for start in range(0, size, BLOCK)])
    error = max_abs(as_reals(residuals(fit.x)) - fit.fun)
    return fit if fit.success and error <= 1e-9 * max_abs(fit.fun) else None
