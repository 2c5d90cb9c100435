"""Line searches, which choose the step size along a direction.

Here φ(α) is the objective at step size α along the direction, and φ'(α) is its slope.
"""

from optkit.linesearch._approximate_wolfe import ApproximateWolfe
from optkit.linesearch._backtracking import Backtracking
from optkit.linesearch._bisection import BisectionWolfe
from optkit.linesearch._fixed import FixedStep
from optkit.linesearch._more_thuente import MoreThuente
from optkit.linesearch._strong_wolfe import StrongWolfe
from optkit.linesearch._trust_region import TrustRegion

__all__ = [
    "ApproximateWolfe",
    "Backtracking",
    "BisectionWolfe",
    "FixedStep",
    "MoreThuente",
    "StrongWolfe",
    "TrustRegion",
]
