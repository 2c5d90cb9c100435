"""The conditions that line searches promise, as predicates that say what failed and by how much."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from optkit._support.tuples import describe_fields

Pair: TypeAlias = tuple[float, float]
Phi: TypeAlias = Callable[[float], Pair] | tuple[Pair, Pair]


class Violation(NamedTuple):
    """An inequality `left` ≤ `right` that does not hold."""

    name: str  #: The name of the condition, such as "strong curvature".
    inequality: str  #: Its formula.
    left: float  #: The value of its left side.
    right: float  #: The value of its right side.

    @property
    def excess(self) -> float:
        """The amount by which `left` exceeds `right`."""
        return self.left - self.right

    def __str__(self) -> str:
        if not math.isfinite(self.excess):
            return f"{self.name} fails, {self.inequality}: the sides are {self.left} and {self.right}"
        sides = f"{self.left:.9g} exceeds {self.right:.9g} by {self.excess:.3g}"
        return f"{self.name} fails, {self.inequality}: {sides}"


describe_fields(Violation)


@dataclass(frozen=True, repr=False)
class Verdict:
    """The result of testing a step size, which is true if there are no `violations`.

    It prints as the conditions that failed, so a failing `assert verdict` explains itself.
    """

    violations: tuple[Violation, ...] = ()

    def __bool__(self) -> bool:
        return not self.violations

    def __repr__(self) -> str:
        return "; ".join(map(str, self.violations)) or "the conditions hold"


def armijo(phi: Phi, step: float, c1: float = 1e-4, *, noise: float = 0.0) -> Verdict:
    """Test Armijo's condition of sufficient decrease, φ(α) ≤ φ(0) + c1·α·φ'(0).

    Here φ(α) is the objective at step size α along the direction.

    Parameters
    ----------
    phi
        A function that takes a step size and returns (value, slope). You may instead give its results at 0
        and at α, as ((φ(0), φ'(0)), (φ(α), φ'(α))).
    step
        α.
    c1
        The share of the predicted decrease that the step must achieve.
    noise
        How much φ(α) may exceed its bound, for rounding errors.

    Returns
    -------
    Verdict
        True if the condition holds. An inequality fails if either side is NaN or infinite.

    Examples
    --------
    >>> from optkit.testing import armijo
    >>> armijo(((1.0, -2.0), (4.0, 4.0)), step=3.0, c1=0.5)
    sufficient decrease fails, φ(α) ≤ φ(0) + c1·α·φ'(0): 4 exceeds -2 by 6
    """
    return _judge(_decrease(*_ends(phi, step), step, c1, noise))


def weak_wolfe(phi: Phi, step: float, c1: float = 1e-4, c2: float = 0.9, *, noise: float = 0.0) -> Verdict:
    """Test the weak Wolfe conditions, which are sufficient decrease and c2·φ'(0) ≤ φ'(α).

    The arguments other than `c2` are those of `armijo`.
    """
    start, end = _ends(phi, step)
    return _judge(_decrease(start, end, step, c1, noise), _curvature(start, end, c2))


def strong_wolfe(phi: Phi, step: float, c1: float = 1e-4, c2: float = 0.9, *, noise: float = 0.0) -> Verdict:
    """Test the strong Wolfe conditions, which are sufficient decrease and |φ'(α)| ≤ c2·|φ'(0)|.

    The arguments other than `c2` are those of `armijo`.
    """
    start, end = _ends(phi, step)
    flat = Violation("strong curvature", "|φ'(α)| ≤ c2·|φ'(0)|", abs(end[1]), c2 * abs(start[1]))
    return _judge(_decrease(start, end, step, c1, noise), flat)


def approximate_wolfe(
    phi: Phi, step: float, c1: float = 0.1, c2: float = 0.9, epsilon: float = 1e-6, *, noise: float = 0.0
) -> Verdict:
    """Test the approximate Wolfe conditions of Hager and Zhang (2005).

    They are c2·φ'(0) ≤ φ'(α) ≤ (2·c1 − 1)·φ'(0), and φ(α) ≤ φ(0) + epsilon·|φ(0)|. Slopes judge the decrease,
    since they stay accurate where values lose it to rounding. The other arguments are those of `armijo`.
    """
    start, end = _ends(phi, step)
    ceiling = start[0] + epsilon * abs(start[0]) + noise
    return _judge(
        Violation("bounded rise", "φ(α) ≤ φ(0) + ε·|φ(0)|", end[0], ceiling),
        Violation("approximate decrease", "φ'(α) ≤ (2·c1 − 1)·φ'(0)", end[1], (2 * c1 - 1) * start[1]),
        _curvature(start, end, c2),
    )


def _ends(phi: Phi, step: float) -> tuple[Pair, Pair]:
    if not step >= 0:
        raise ValueError(f"step must be a non-negative number, not {step!r}")
    ends = (phi(0.0), phi(step)) if callable(phi) else phi
    try:
        (value, slope), (end_value, end_slope) = ends
    except (TypeError, ValueError):
        raise TypeError(f"phi must give (value, slope) at 0 and at the step, but gives {ends!r}") from None
    return (float(value), float(slope)), (float(end_value), float(end_slope))


def _decrease(start: Pair, end: Pair, step: float, c1: float, noise: float) -> Violation:
    bound = start[0] + c1 * step * start[1] + noise
    return Violation("sufficient decrease", "φ(α) ≤ φ(0) + c1·α·φ'(0)", end[0], bound)


def _curvature(start: Pair, end: Pair, c2: float) -> Violation:
    return Violation("curvature", "c2·φ'(0) ≤ φ'(α)", c2 * start[1], end[1])


def _judge(*claims: Violation) -> Verdict:
    return Verdict(tuple(claim for claim in claims if not -math.inf < claim.left <= claim.right < math.inf))
