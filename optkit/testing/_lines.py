"""Functions of one step, on which to try a line search."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from optkit._support.checks import check_choice, check_positive
from optkit.protocols import Ray
from optkit.testing._source import Case

# The noise that a run assumes, in units of a value's precision.
NOISE_ULPS = 16

# (t, sharpness) ↦ (value, slope), in the precision of t.
Shape = Callable[[Any, float], tuple[Any, Any]]


def _convex(t: Any, k: float) -> tuple[Any, Any]:
    root = np.hypot(t - 1, 1 / k)
    return root, (t - 1) / root


def _rippled(t: Any, k: float) -> tuple[Any, Any]:
    return (t - 1) ** 2 - np.sin(4 * k * t) / (2 * k), 2 * (t - 1) - 2 * np.cos(4 * k * t)


def _steep(t: Any, k: float) -> tuple[Any, Any]:
    wall = np.exp(k * (t - 1))
    return wall / k - t, wall - 1


def _barrier(beyond: float, t: Any, k: float) -> tuple[Any, Any]:
    return (-(1 + k) * t - np.log1p(-t), 1 / (1 - t) - (1 + k)) if t < 1 else (beyond, math.nan)


# The test functions of Moré and Thuente (1994), section 5.


def _rational(t: Any, k: float) -> tuple[Any, Any]:
    return -t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2


def _quintic(t: Any, k: float) -> tuple[Any, Any]:
    u = t + 0.004
    return u**4 * (u - 2), u**3 * (5 * u - 8)


def _wavy_corner(t: Any, k: float) -> tuple[Any, Any]:
    beta, frequency = 0.01, 39 * math.pi / 2
    if abs(t - 1) >= beta:
        value, slope = abs(t - 1), np.sign(t - 1)
    else:
        value, slope = (t - 1) ** 2 / (2 * beta) + beta / 2, (t - 1) / beta
    return value + (1 - beta) * np.sin(frequency * t) / frequency, slope + (1 - beta) * np.cos(frequency * t)


def _trough(beta1: float, beta2: float, t: Any, k: float) -> tuple[Any, Any]:
    gamma1, gamma2 = (math.hypot(1, beta) - beta for beta in (beta1, beta2))
    right, left = np.hypot(1 - t, beta2), np.hypot(t, beta1)
    return gamma1 * right + gamma2 * left, gamma1 * (t - 1) / right + gamma2 * t / left


GENTLE: dict[str, Shape] = {
    "quadratic": lambda t, k: ((t - 1) ** 2, 2 * (t - 1)),
    "convex": _convex,
    "rippled": _rippled,
    "steep": _steep,
    "flat": lambda t, k: (1 / (1 + k * t), -k / (1 + k * t) ** 2),
    "undefined": partial(_barrier, math.nan),
    "infinite": partial(_barrier, math.inf),
}
SOLVABLE: dict[str, Shape] = {
    **GENTLE,
    "more-thuente-1": _rational,
    "more-thuente-2": _quintic,
    "more-thuente-3": _wavy_corner,
    "more-thuente-4": partial(_trough, 0.001, 0.001),
    "more-thuente-5": partial(_trough, 0.01, 0.001),
    "more-thuente-6": partial(_trough, 0.001, 0.01),
}
SHAPES: dict[str, Shape] = {
    **SOLVABLE,
    "uphill": lambda t, k: ((t + 1) ** 2, 2 * (t + 1)),
    "constant": lambda t, k: (1.0, 0.0),
    "unbounded": lambda t, k: (-t, -1.0),
    "cliff": lambda t, k: (-t, -1.0) if t < 1 else (math.nan, math.nan),
}
_TROUGH = "γ({0})·√((1 − t)² + {1}²) + γ({1})·√(t² + {0}²), where γ(β) = √(1 + β²) − β"
_FORMULAS = {
    "quadratic": "(t − 1)²",
    "convex": "√((t − 1)² + 1/{k}²)",
    "rippled": "(t − 1)² − sin(4·{k}·t)/(2·{k})",
    "steep": "exp({k}·(t − 1))/{k} − t",
    "flat": "1/(1 + {k}·t)",
    "undefined": "−(1 + {k})·t − log(1 − t) if t < 1 else NaN",
    "infinite": "−(1 + {k})·t − log(1 − t) if t < 1 else ∞",
    "more-thuente-1": "−t/(t² + 2)",
    "more-thuente-2": "(t + 0.004)⁴·(t − 1.996)",
    "more-thuente-3": "(|t − 1| if |t − 1| ≥ 0.01 else 50·(t − 1)² + 0.005) + 1.98·sin(39·π·t/2)/(39·π)",
    "more-thuente-4": _TROUGH.format(0.001, 0.001),
    "more-thuente-5": _TROUGH.format(0.01, 0.001),
    "more-thuente-6": _TROUGH.format(0.001, 0.01),
    "uphill": "(t + 1)²",
    "constant": "1",
    "unbounded": "−t",
    "cliff": "−t if t < 1 else NaN",
}


@dataclass(frozen=True, repr=False)
class LineFunction(Case):
    """A test function for line searches, φ(α) = height·(offset + shape(α / length)).

    Calling it with a step size returns (value, slope). It also holds the first and the largest step size of a
    search along it.

    Parameters
    ----------
    kind
        The shape. These are smooth and bounded below, so they have Wolfe steps: "quadratic", "convex",
        "rippled", "steep", "flat", "undefined" (NaN beyond a barrier), "infinite" (+∞ beyond it), and
        "more-thuente-1" to "more-thuente-6". These have no Wolfe step: "uphill", "constant", "unbounded", and
        "cliff" (a straight fall that ends in NaN).
    sharpness
        How narrow the valley, ripples or wall is, for the kinds that have one.
    length, height, offset
        The scale of the step sizes, the scale of the values, and an added constant. A large offset makes
        differences of values disappear in rounding.
    first_step, max_step
        As in `optkit.protocols.Ray`.
    dtype
        The precision of the arithmetic: "float64" or "float32".
    """

    kind: str = "quadratic"
    sharpness: float = 1.0
    length: float = 1.0
    height: float = 1.0
    offset: float = 0.0
    first_step: float = 1.0
    max_step: float = math.inf
    dtype: str = "float64"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, SHAPES)
        check_choice("dtype", self.dtype, ("float64", "float32"))
        for name in ("sharpness", "length", "height", "first_step"):
            check_positive(name, getattr(self, name), required=True)

    def __call__(self, step: float) -> tuple[float, float]:
        real = np.dtype(self.dtype).type
        with np.errstate(all="ignore"):
            value, slope = SHAPES[self.kind](real(step) / self.length, self.sharpness)
            value, slope = (real(value) + self.offset) * self.height, real(slope) * self.height / self.length
        return float(value), float(slope)

    @property
    def formula(self) -> str:
        """The function as text, which the report of a failure shows."""
        value = f"({self.offset:.9g} + s(t))" if self.offset else "s(t)"
        value = value if self.height == 1 else f"{self.height:.9g}·{value}"
        shape = _FORMULAS[self.kind].format(k=f"{self.sharpness:.9g}")
        return f"φ(α) = {value}, with t = α{f'/{self.length:.9g}' * (self.length != 1)} and s(t) = {shape}"

    def ray(self) -> Ray:
        """Return the `Ray` that a run would give a line search for this function."""
        value, slope = self(0.0)
        noise = NOISE_ULPS * float(np.finfo(self.dtype).eps) * abs(value)
        return Ray(self, value, slope, self.first_step, self.max_step, noise)
