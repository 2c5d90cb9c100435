"""Preconditioners: in which metric? `Optimizer` also accepts a plain function v ↦ M⁻¹v."""

from optkit.preconditioners._curvature import Diagonal, SampledHessian
from optkit.preconditioners._inner import InnerSVRG

__all__ = ["Diagonal", "InnerSVRG", "SampledHessian"]
