"""The built-in losses on a block of predictions, compiled.

The C library's exp and log take one number at a time. Those here compile to vector instructions.
"""

import math
from typing import Any

import numpy as np

from optkit._linear.rows.compiling import _exact_helper, _helper
from optkit._linear.rows.formats import _row
from optkit.losses import LARGEST_EXPONENT

SQUARED, LOGISTIC, SQUARED_HINGE, HINGE, POISSON = range(5)

_LN2_HIGH = 0.6931471803691238  # Ends in zero bits, so its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to a whole number, which then fills the lowest bits.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_EXP_TAIL_SERIES = _EXP_SERIES[:-2]
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))


@_exact_helper
def _exp_of_minus(t: float) -> float:
    """exp(−t) for t ≥ −709, computed as 2ᵏ·exp(r) with |r| ≤ ln(2)/2. It is 0 if it would be subnormal."""
    shifted = -t / math.log(2) + _ROUNDER
    k = shifted - _ROUNDER
    r = (-t - k * _LN2_HIGH) - k * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if t > 708 else series * power


@_exact_helper
def _log1p(e: float) -> float:
    """ln(1 + e) for 0 ≤ e ≤ 1, as 2·atanh(s) with |s| < 0.172."""
    halve = e > math.sqrt(2) - 1
    s = (e - 1 if halve else e) / (e + 3 if halve else e + 2)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return s * series + (math.log(2) if halve else 0.0)


@_exact_helper
def _log(v: float) -> float:
    """ln(v) for a positive v that is not subnormal, from its exponent and its significand."""
    bits = np.float64(v).view(np.int64)
    significand = np.int64(bits & (1 << 52) - 1 | 1023 << 52).view(np.float64)
    return ((bits >> 52) - 1023) * math.log(2) + _log1p(significand - 1)  # type: ignore[no-any-return]


@_exact_helper
def _poisson(z: float, y: float) -> tuple[float, float]:
    """The derivative and the value of `losses.Poisson`."""
    excess = z - LARGEST_EXPONENT if z > LARGEST_EXPONENT else 0.0
    mean, log_ratio = _exp_of_minus(-min(z, LARGEST_EXPONENT)), z - _log(y)
    series = 0.0  # A series gives exp(u) − 1 − u, since those terms would cancel near the minimum.
    for coefficient in _EXP_TAIL_SERIES:
        series = series * log_ratio + coefficient
    near = abs(log_ratio) < 0.3 and y > 0
    value = y * log_ratio * log_ratio * series if near else mean - y - y * log_ratio
    return mean * (1 + excess) - y, value + mean * excess * (1 + excess / 2)


@_exact_helper
def _apply_loss(kind: int, width: float, count: int, z: Any, y: Any) -> None:
    """Replace each z by the loss's derivative there, and each y by its value."""
    if kind == LOGISTIC:
        for k in range(count):
            margin, tail = y[k] * z[k], _exp_of_minus(abs(z[k]))
            z[k] = -y[k] * (tail if margin > 0 else 1.0) / (1 + tail)
            y[k] = _log1p(tail) - (0.0 if margin > 0 else margin)
    elif kind == POISSON:
        for k in range(count):
            z[k], y[k] = _poisson(z[k], y[k])
    elif kind == HINGE:
        for k in range(count):
            shortfall = 1 - y[k] * z[k]
            pull = 1.0 if shortfall > width else shortfall / width if shortfall > 0 else 0.0
            z[k], y[k] = -y[k] * pull, pull * (shortfall - width * pull / 2)
    else:
        for k in range(count):
            error = 0.0 if kind == SQUARED_HINGE and y[k] * z[k] > 1 else z[k] - y[k]
            z[k], y[k] = 2 * error, error * error


@_helper
def _block_loss(terms: Any, rows: Any, lo: int, hi: int, z: Any, scratch: Any) -> float:
    """Replace the predictions z by the weighted derivatives, and return the weighted sum of the loss.

    The sum is NaN if any prediction is not finite.
    """
    kind, width, y, weights = terms
    total = 0.0
    for k in range(hi - lo):
        scratch[k] = y[_row(rows, lo + k)]
        total += 0.0 * z[k]
    _apply_loss(kind, width, hi - lo, z, scratch)
    if len(weights):
        for k in range(hi - lo):
            weight = weights[_row(rows, lo + k)]
            z[k] *= weight
            scratch[k] *= weight
    for k in range(hi - lo):
        total += scratch[k]
    return total
