"""Preconditioners, which supply a matrix M that stands in for the Hessian.

`Optimizer` also accepts a plain function that takes a vector v and returns M⁻¹v.
"""

from optkit.preconditioners._curvature import Diagonal, SampledHessian
from optkit.preconditioners._inner import InnerSVRG

__all__ = ["Diagonal", "InnerSVRG", "SampledHessian"]
