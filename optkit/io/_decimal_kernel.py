"""Compiled, correctly rounded conversion of decimal text to float64.

A number is read as digits × 10^exponent. Where both factors are exact in float64, one multiplication or
division rounds correctly (Clinger). Otherwise the digits are multiplied by the leading 128 bits of the
power of ten, as in the Eisel-Lemire method, and the result stands if the bits left out cannot change it.
If neither way determines the result, it is NaN, and the caller falls back on Python's `float`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from optkit._support.jit import HELPER

_helper: Callable[[Any], Any] = njit(**HELPER)

ZERO, NINE, PLUS, MINUS, POINT, SMALL_E, CAPITAL_E = b"09+-.eE"

# Numba computes in float64 when signed and unsigned integers meet, so these constants are typed.
_0, _1, _10, _32, _63 = (np.uint64(n) for n in (0, 1, 10, 32, 63))
_LOW_HALF = np.uint64(2**32 - 1)
_ALL_ONES = np.uint64(2**64 - 1)
_LARGEST_EXACT_INTEGER = np.uint64(2**53)
_NINETEEN_DIGITS = np.uint64(10**18)

_EXACT_POWERS = np.array([float(10**n) for n in range(23)])
# Beyond these exponents, every number of up to 19 digits is zero or infinite.
_LEAST_EXPONENT, _GREATEST_EXPONENT = -343, 308
# Up to here 10^n has at most 128 significant bits.
_GREATEST_EXACT_EXPONENT = 55


def _leading_bits(exponent: int) -> tuple[int, int]:
    """Return (m, scale) such that m has 128 bits and m = floor(10^exponent / 2^scale)."""
    guard = 1300  # Extra bits, so that even the smallest power has 128 significant ones.
    power = (10 ** max(exponent, 0) << guard) // 10 ** max(-exponent, 0)
    excess = power.bit_length() - 128
    return power >> excess, excess - guard


_POWERS = [_leading_bits(n) for n in range(_LEAST_EXPONENT, _GREATEST_EXPONENT + 1)]
_HIGH_WORDS = np.array([m >> 64 for m, _ in _POWERS], np.uint64)
_LOW_WORDS = np.array([m % 2**64 for m, _ in _POWERS], np.uint64)
_SCALES = np.array([scale for _, scale in _POWERS], np.int64)


@_helper
def parse_number(text: NDArray[np.uint8], at: int) -> tuple[float, int]:
    """Return the number that starts at `at`, or NaN, and where it stops. `text` must end in a line feed."""
    sign = -1.0 if text[at] == MINUS else 1.0
    if text[at] == MINUS or text[at] == PLUS:
        at += 1

    digits = _0
    exponent = 0
    any_digit = after_point = truncated = False
    while True:
        byte = text[at]
        if ZERO <= byte <= NINE:
            any_digit = True
            if digits < _NINETEEN_DIGITS:
                digits = digits * _10 + np.uint64(byte - ZERO)
            else:
                exponent += 1
                truncated |= byte != ZERO
            exponent -= after_point
        elif byte == POINT and not after_point:
            after_point = True
        else:
            break
        at += 1
    if not any_digit:
        return math.nan, at

    if byte in (SMALL_E, CAPITAL_E):
        at += 1
        direction = -1 if text[at] == MINUS else 1
        if text[at] == MINUS or text[at] == PLUS:
            at += 1
        start, written = at, 0
        while ZERO <= text[at] <= NINE:
            written = 10 * written + (text[at] - ZERO)
            at += 1
        if not 0 < at - start < 10:
            return math.nan, at
        exponent += direction * written

    if digits <= _LARGEST_EXACT_INTEGER and abs(exponent) < len(_EXACT_POWERS):
        if exponent < 0:
            return sign * float(digits) / _EXACT_POWERS[-exponent], at
        return sign * float(digits) * _EXACT_POWERS[exponent], at
    value = _round(digits, exponent)
    if truncated and value != _round(digits + _1, exponent):
        return math.nan, at
    return sign * value, at


@_helper
def _round(digits: np.uint64, exponent: int) -> float:
    """Return the float64 nearest to digits × 10^exponent, or NaN if 128 bits of the power are too few."""
    if digits == _0 or exponent < _LEAST_EXPONENT:
        return 0.0
    if exponent > _GREATEST_EXPONENT:
        return math.inf
    row = exponent - _LEAST_EXPONENT
    scale = _SCALES[row] + 128
    for step in (32, 16, 8, 4, 2, 1):
        if digits >> np.uint64(64 - step) == _0:
            digits <<= np.uint64(step)
            scale -= step

    # The product has three words, and the number is about top × 2^scale.
    top, middle = _multiply(digits, _HIGH_WORDS[row])
    carried, bottom = _multiply(digits, _LOW_WORDS[row])
    middle += carried
    if middle < carried:
        top += _1

    # Keep 53 bits, or fewer for a subnormal number, whose last bit is worth 2^-1074.
    dropped = max(11 if top >> _63 else 10, -1074 - scale)
    if dropped > 63:
        return math.nan
    kept = top >> np.uint64(dropped)
    half = _1 << np.uint64(dropped - 1)
    rest = top - (kept << np.uint64(dropped))
    exact = 0 <= exponent <= _GREATEST_EXACT_EXPONENT
    # A truncated power leaves the product too small, by less than one unit of the middle word.
    if not exact and rest == half - _1 and middle == _ALL_ONES:
        return math.nan
    tie = exact and rest == half and middle == _0 and bottom == _0
    if tie:
        kept += kept & _1
    elif rest >= half:
        kept += _1
    return math.ldexp(float(kept), scale + dropped)


@_helper
def _multiply(a: np.uint64, b: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the high and the low word of a × b."""
    a_high, a_low, b_high, b_low = a >> _32, a & _LOW_HALF, b >> _32, b & _LOW_HALF
    first = a_high * b_low + ((a_low * b_low) >> _32)
    second = a_low * b_high + (first & _LOW_HALF)
    return a_high * b_high + (first >> _32) + (second >> _32), a * b
