"""Functions of one step, on which to try a line search."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optkit._objectives.accuracy import NOISE_ULPS
from optkit._support.checks import check_choice, check_positive
from optkit.protocols import Ray
from optkit.testing._source import Case

# A formula, and the function (t, sharpness) ↦ (value, slope), which keeps the precision of t.
Shape = tuple[str, Callable[[Any, float], tuple[Any, Any]]]


def _convex(t: Any, k: float) -> tuple[Any, Any]:
    root = np.hypot(t - 1, 1 / k)
    return root, (t - 1) / root


def _rippled(t: Any, k: float) -> tuple[Any, Any]:
    return (t - 1) ** 2 - np.sin(4 * k * t) / (2 * k), 2 * (t - 1) - 2 * np.cos(4 * k * t)


def _steep(t: Any, k: float) -> tuple[Any, Any]:
    wall = np.exp(k * (t - 1))
    return wall / k - t, wall - 1


def _barrier(beyond: float, word: str) -> Shape:
    def shape(t: Any, k: float) -> tuple[Any, Any]:
        return (-(1 + k) * t - np.log1p(-t), 1 / (1 - t) - (1 + k)) if t < 1 else (beyond, math.nan)

    return f"−(1 + {{k}})·t − log(1 − t) if t < 1 else {word}", shape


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


def _trough(a: float, b: float) -> Shape:
    def shape(t: Any, k: float) -> tuple[Any, Any]:
        gamma1, gamma2 = (math.hypot(1, beta) - beta for beta in (a, b))
        right, left = np.hypot(1 - t, b), np.hypot(t, a)
        return gamma1 * right + gamma2 * left, gamma1 * (t - 1) / right + gamma2 * t / left

    return f"γ({a})·√((1 − t)² + {b}²) + γ({b})·√(t² + {a}²), where γ(β) = √(1 + β²) − β", shape


_CORNER = "(|t − 1| if |t − 1| ≥ 0.01 else 50·(t − 1)² + 0.005) + 1.98·sin(39·π·t/2)/(39·π)"
GENTLE: dict[str, Shape] = {
    "quadratic": ("(t − 1)²", lambda t, k: ((t - 1) ** 2, 2 * (t - 1))),
    "convex": ("√((t − 1)² + 1/{k}²)", _convex),
    "rippled": ("(t − 1)² − sin(4·{k}·t)/(2·{k})", _rippled),
    "steep": ("exp({k}·(t − 1))/{k} − t", _steep),
    "flat": ("1/(1 + {k}·t)", lambda t, k: (1 / (1 + k * t), -k / (1 + k * t) ** 2)),
    "undefined": _barrier(math.nan, "NaN"),
    "infinite": _barrier(math.inf, "∞"),
}
SOLVABLE: dict[str, Shape] = {
    **GENTLE,
    # The test functions of Moré and Thuente (1994), section 5.
    "more-thuente-1": ("−t/(t² + 2)", lambda t, k: (-t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2)),
    "more-thuente-2": ("(t + 0.004)⁴·(t − 1.996)", _quintic),
    "more-thuente-3": (_CORNER, _wavy_corner),
    "more-thuente-4": _trough(0.001, 0.001),
    "more-thuente-5": _trough(0.01, 0.001),
    "more-thuente-6": _trough(0.001, 0.01),
}
SHAPES: dict[str, Shape] = {
    **SOLVABLE,
    "uphill": ("(t + 1)²", lambda t, k: ((t + 1) ** 2, 2 * (t + 1))),
    "constant": ("1", lambda t, k: (1.0, 0.0)),
    "unbounded": ("−t", lambda t, k: (-t, -1.0)),
    "cliff": ("−t if t < 1 else NaN", lambda t, k: (-t, -1.0) if t < 1 else (math.nan, math.nan)),
}


@dataclass(frozen=True, repr=False)
class LineFunction(Case):
    """A test function for line searches, φ(α) = height·(offset + shape(α / length)).

    Calling it with a step size returns (value, slope). It also holds a search's first and largest step size.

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

    @np.errstate(all="ignore")
    def __call__(self, step: float) -> tuple[float, float]:
        real, (_, shape) = getattr(np, self.dtype), SHAPES[self.kind]
        value, slope = map(real, shape(real(step) / self.length, self.sharpness))
        return float((value + self.offset) * self.height), float(slope * self.height / self.length)

    @property
    def formula(self) -> str:
        """The function as text, which the report of a failure shows."""
        value = f"({self.offset:.9g} + s(t))" if self.offset else "s(t)"
        value = value if self.height == 1 else f"{self.height:.9g}·{value}"
        shape = SHAPES[self.kind][0].format(k=f"{self.sharpness:.9g}")
        return f"φ(α) = {value}, with t = α{f'/{self.length:.9g}' * (self.length != 1)} and s(t) = {shape}"

    def ray(self) -> Ray:
        """Return the `Ray` that a run would give a line search for this function."""
        value, slope = self(0.0)
        noise = NOISE_ULPS * float(np.finfo(self.dtype).eps) * abs(value)
        return Ray(self, value, slope, self.first_step, self.max_step, noise)
