"""A smooth case with bounds, a penalty or a set added, each of which stands in the way of a run."""

from types import SimpleNamespace
from typing import Any

import numpy as np


def bounds_across(case: Any) -> list[tuple[float, float]]:
    """Bounds such that a variable leaves one and meets another, or is held on one, or falls freely."""
    start, gradient = case.start, case.value_and_gradient(case.start)[1]
    role = np.argsort(np.argsort(-abs(gradient))) % 3  # The steepest variable must be able to move.
    behind, ahead = np.array([[0, 0.5], [np.inf, 0], [1, np.inf]], start.dtype)[role].T
    below, above = np.where(gradient > 0, [ahead, behind], [behind, ahead])
    return list(zip((start - below).tolist(), (start + above).tolist(), strict=True))


def with_l1(case: Any) -> Any:
    """The weights are, in turn, below and above the slopes at x = 0."""
    w = np.resize([0.5, 2.0], case.start.size) * abs(case.value_and_gradient(0 * case.start)[1])
    return _penalized(case, lambda x: w @ abs(x), lambda x, t: x - np.clip(x, -t * w, t * w), l1_weights=w)


def within_ball(case: Any) -> Any:
    c = case.start
    return _penalized(case, lambda x: 0.0, lambda x, t: c + (x - c) / max(2 * np.linalg.norm(x - c), 1))


def _penalized(case: Any, penalty: Any, proximal_step: Any, **members: Any) -> Any:
    def total(x: Any) -> tuple[float, Any]:
        value, gradient = case.value_and_gradient(x)
        return value + penalty(x), gradient

    members |= {name: getattr(case, name, None) for name in ("start", "hessian_product", "n_terms", "subset")}
    return SimpleNamespace(value_and_gradient=total, penalty=penalty, proximal_step=proximal_step, **members)
