"""The built-in losses on a block of predictions, compiled.

The C library's exp and log take one number at a time. Those here compile to vector instructions.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import typeof

from optkit._linear.rows.compiling import _bits, _exact_helper, _kernel, _min, _polynomial
from optkit._linear.rows.formats import _row
from optkit.losses import LARGEST_EXPONENT, Hinge, Logistic, Poisson, Squared, SquaredHinge

Term = tuple[float, float, float]  # A loss's value, and its first and second derivatives.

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
    power = _bits((_bits(shifted) + 1023) << 52)
    return 0.0 if t > 708 else _polynomial(r, _EXP_SERIES) * power


@_exact_helper
def _log1p(e: float) -> float:
    """ln(1 + e) for 0 ≤ e ≤ 1, as 2·atanh(s) with |s| < 0.172."""
    halve = e > math.sqrt(2) - 1
    s = (e - 1 if halve else e) / (e + 3 if halve else e + 2)
    series: float = _polynomial(s * s, _ATANH_SERIES)
    return s * series + (math.log(2) if halve else 0.0)


@_exact_helper
def _log(v: float) -> float:
    """ln(v) for a positive v that is not subnormal, from its exponent and its significand."""
    bits = _bits(v)
    significand = _bits(bits & (1 << 52) - 1 | 1023 << 52)
    return ((bits >> 52) - 1023) * math.log(2) + _log1p(significand - 1)  # type: ignore[no-any-return]


@_exact_helper
def _squared(z: float, y: float, width: float) -> Term:
    return (z - y) * (z - y), 2 * (z - y), 2.0


@_exact_helper
def _squared_hinge(z: float, y: float, width: float) -> Term:
    error = 0.0 if y * z > 1 else z - y
    return error * error, 2 * error, 2.0 if y * z < 1 else 0.0


@_exact_helper
def _hinge(z: float, y: float, width: float) -> Term:
    shortfall = 1 - y * z
    pull = 1.0 if shortfall > width else shortfall / width if shortfall > 0 else 0.0
    return pull * (shortfall - width * pull / 2), -y * pull, 1 / width if 0 < shortfall <= width else 0.0


@_exact_helper
def _logistic(z: float, y: float, width: float) -> Term:
    margin, tail = y * z, _exp_of_minus(abs(z))
    value = _log1p(tail) - (0.0 if margin > 0 else margin)
    return value, -y * (tail if margin > 0 else 1.0) / (1 + tail), tail / ((1 + tail) * (1 + tail))


@_exact_helper
def _poisson(z: float, y: float, width: float) -> Term:
    excess = z - LARGEST_EXPONENT if z > LARGEST_EXPONENT else 0.0
    mean, log_ratio = _exp_of_minus(-_min(z, LARGEST_EXPONENT)), z - _log(y)
    series = _polynomial(log_ratio, _EXP_TAIL_SERIES)  # exp(u) − 1 − u itself would cancel near the minimum.
    near = abs(log_ratio) < 0.3 and y > 0
    value = y * log_ratio * log_ratio * series if near else mean - y - y * log_ratio
    return value + mean * excess * (1 + excess / 2), mean * (1 + excess) - y, mean


def _on_blocks(formula: Any) -> Any:
    def kernel(terms: Any, rows: Any, lo: int, hi: int, second: bool, z: Any, scratch: Any) -> float:
        """Replace z by the weighted derivatives. Unless `second`, return the weighted sum of the loss."""
        _, width, y, weights = terms
        total, count = 0.0, hi - lo
        for k in range(count):
            scratch[k] = y[_row(rows, lo + k)]
            total += 0.0 * z[k]  # The sum is NaN if any prediction is not finite.
        if second:
            for k in range(count):
                z[k] = formula(z[k], scratch[k], width)[2]
        else:
            for k in range(count):
                scratch[k], z[k], _ = formula(z[k], scratch[k], width)
        if len(weights):
            for k in range(count):
                weight = weights[_row(rows, lo + k)]
                z[k] *= weight
                scratch[k] *= weight
        for k in range(count):
            total += scratch[k]
        return total

    return _kernel(kernel, formula.__name__)


KERNELS = {Squared: _on_blocks(_squared), Logistic: _on_blocks(_logistic), Poisson: _on_blocks(_poisson)}
KERNELS |= {Hinge: _on_blocks(_hinge), SquaredHinge: _on_blocks(_squared_hinge)}


@cache
def address(loss: Any, y_type: Any, weight_type: Any) -> int:
    """Where a loss's kernel is. The others call it there, so they are compiled once for all losses."""
    y, weights, rows = (np.frombuffer(b"", dtype) for dtype in (y_type, weight_type, np.int64))  # Read-only.
    kinds = typeof(((0, 0.0, y, weights), rows, 0, 0, False, np.empty(0), np.empty(0))).types
    KERNELS[loss].compile(kinds)
    code = KERNELS[loss].overloads[kinds]
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))
