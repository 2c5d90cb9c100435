"""Limits that stop a damaged or mistaken file from using up the machine. Environment variables raise them."""

import os
from typing import NamedTuple


class Limit(NamedTuple):
    variable: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable) or str(self.default)
        try:
            return int(float(text))
        except (ValueError, OverflowError):
            raise ValueError(f"{self.variable} must be a number of {self.unit}, not {text!r}") from None

    def __str__(self) -> str:
        return f"the limit of {self.value:,} {self.unit}; the environment variable {self.variable} raises it"


# Each class costs a fit and a row of weights.
CLASSES = Limit("OPTKIT_MAX_CLASSES", 10_000, "classes")
# Arrow takes about 10 kB for each column that it parses.
COLUMNS = Limit("OPTKIT_MAX_COLUMNS", 100_000, "columns")
# Room for over two million 17-digit entries, yet a file with no line ends cannot fill the memory.
LINE_BYTES = Limit("OPTKIT_MAX_LINE_BYTES", 64 << 20, "bytes")
# Applies only to a file that unpacks to more than ORDINARY_RATIO times its size, which real data seldom do.
UNPACKED_BYTES = Limit("OPTKIT_MAX_UNPACKED_BYTES", 256 << 20, "bytes")
ORDINARY_RATIO = 100
