import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numba import njit

from optkit.io._decimal_kernel import parse_number

compiled = njit(lambda text: parse_number(text, 0))  # Only compiled code can call a helper.


def parse(text):
    value, stop = compiled(np.frombuffer(f"{text}\n".encode(), np.uint8))
    assert math.isnan(value) or stop == len(text)
    return value


def random_doubles(count):
    values = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64).view(np.float64)
    return values[np.isfinite(values)].tolist()


@pytest.mark.parametrize("form", ["{!r}", "{:.17g}", "{:.18e}", "{:.25e}", "{:.6g}"])
def test_printed_doubles_are_settled_and_equal_float(form):
    texts = [form.format(value) for value in [*random_doubles(10_000), 0.5, 1.0, 1e22, 1e23, 0.1]]
    assert [parse(text) for text in texts] == [float(text) for text in texts]


@pytest.mark.parametrize("digits", [17, 19, 20, 40])
def test_numbers_near_halfway_are_right_or_left_to_python(digits):
    with localcontext(prec=800):
        middles = [(Decimal(x) + Decimal(math.nextafter(x, 0))) / 2 for x in random_doubles(2000)]
    for middle in middles:
        text = f"{middle:.{digits - 1}e}"
        value = parse(text)
        assert value == float(text) or (math.isnan(value) and (digits > 19 or Decimal(text) == middle))


@pytest.mark.parametrize(
    "text",
    [
        *(str(2**53 + n) for n in range(6)),
        *("4503599627370496.5", "4503599627370497.5", "9007199254740993.0000000000000001"),
        *("1.7976931348623157e308", "1.7976931348623159e308", "1e400", "0e999", "1e-400", "-0.0"),
        *("2.2250738585072011e-308", "2.2250738585072014e-308", "4.9e-324", "2.5e-324", "2.4e-324"),
        *("1e18446744073709551616", "0." + "0" * 50 + "1e51"),
    ],
)
def test_boundary_cases_are_never_wrong(text):
    value = parse(text)
    assert math.isnan(value) or value.hex() == float(text).hex()
