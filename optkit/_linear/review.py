"""What a user should be told about a linear model's solution. Each check returns a warning or None."""

import numpy as np
import scipy.linalg

from optkit._linear.model import Model
from optkit._support.arrays import inner, like, max_abs, namespace, to_host
from optkit.losses import Logistic, Softmax, Squared
from optkit.protocols import Array

# The search for classes that are separable only in part is skipped if rows × columns² exceeds about this.
MOST_PRODUCTS = 1e9
# A direction may separate the classes if its curvature is below this fraction of its curvature at x = 0.
SATURATED = 1e-3
# The number of rows on which the effect of rounding is measured.
WITNESSES = 256


def separation(model: Model, x: Array) -> str | None:
    """Warn if the classes are separable and there is no penalty, since the loss then has no minimum."""
    if model.l2 or not isinstance(model.loss, Logistic | Softmax):
        return None
    value = model.evaluate(x)[0]
    if model.evaluate(2 * x)[0] > value / 2:
        if model.outputs or (model.rows.shape[0] + 10 * model.size) * model.size**2 > MOST_PRODUCTS:
            return None
        ray = _saturated_part(model, x)
        if not max_abs(ray) or model.evaluate(x + ray)[0] > value * (1 + SATURATED**2):
            return None
    return (
        "the classes are separable, wholly or in part, so without a penalty the loss has no minimum. The "
        "probabilities are near their limits, but the size of the coefficients is arbitrary. Give l2 > 0."
    )


def _saturated_part(model: Model, x: Array) -> Array:
    """Return the component of x that affects only rows whose probabilities are almost 0 or 1."""
    grams = (model.rows.gram(model.loss, model.extend(point), None) for point in (x, 0 * x))
    here, origin = (gram[: model.size, : model.size] for gram in grams)
    floor = np.diag(SATURATED**4 * np.diag(origin) + (np.diag(origin) == 0))  # Columns may be dependent.
    shares, directions = scipy.linalg.eigh(here + floor, origin + floor)
    saturated = directions[:, shares < SATURATED]
    return like(saturated @ (saturated.T @ ((origin + floor) @ to_host(x))), x)


def rounding(model: Model, x: Array, returned: Array, gap: float) -> str | None:
    """Warn if rounding x to `returned` raises the objective noticeably.

    That happens when large terms cancel in the predictions, as they do if columns are far from zero.
    """
    error, n = returned - x, model.rows.shape[0]
    if not max_abs(error):
        return None
    if n > WITNESSES:
        witnesses = model.rows.take(np.arange(WITNESSES) * n // WITNESSES)
        model = model._replace(rows=witnesses, scale=model.scale * n / WITNESSES)
    value, gradient = model.evaluate(x)
    # Any rounding is large beside an exact fit's value, so the rise is also compared with what is explained.
    explained = model.evaluate(0 * x)[0] if not isinstance(model.loss, Squared) else _spread(model, x)
    rise = model.evaluate(returned)[0] - value - inner(gradient, error)
    if rise <= gap * (abs(value) + abs(explained) / 100):
        return None
    return (
        f"rounding the coefficients to single precision raises the objective by about {rise:.1e}, from "
        f"{value:.1e}. Centre the columns of X, or pass a float64 x0 to get the result in float64."
    )


def _spread(model: Model, x: Array) -> float:
    """The variance of the predictions under the squared loss."""
    zero, unit = model.extend(0 * x), namespace(x).ones_like(model.extend(x))
    unit[:-1] = 0.0
    sums = model.rows.hessian_product(model.loss, zero, model.extend(x))
    mass = float(model.rows.hessian_product(model.loss, zero, unit)[-1])
    return (inner(model.extend(x), sums) - float(sums[-1]) ** 2 / mass) / mass if mass else 0.0
