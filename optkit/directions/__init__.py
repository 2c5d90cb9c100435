"""Direction rules, which turn gradients into search directions.

In the formulas, g is the gradient, p is the direction, and M is the preconditioner's matrix, or the identity
if there is none. A pair (s, y) is a step and the change of the gradient over that step.
"""

from optkit.directions._adam import Adam
from optkit.directions._bfgs import BFGS
from optkit.directions._conjugate import (
    ConjugateGradient,
    DaiYuan,
    FletcherReeves,
    HagerZhang,
    HestenesStiefel,
    PolakRibierePlus,
    Turn,
)
from optkit.directions._descent import Momentum, SteepestDescent
from optkit.directions._flexible import FlexibleLBFGS
from optkit.directions._inverse import InverseHessian
from optkit.directions._lbfgs import LBFGS
from optkit.directions._levenberg_marquardt import LevenbergMarquardt
from optkit.directions._proximal_gradient import PANOC, ProximalGradient
from optkit.directions._proximal_newton import ProximalNewton
from optkit.directions._sampled_lbfgs import SampledLBFGS
from optkit.directions._truncated_newton import TruncatedNewton

__all__ = [
    "BFGS",
    "LBFGS",
    "PANOC",
    "Adam",
    "ConjugateGradient",
    "DaiYuan",
    "FletcherReeves",
    "FlexibleLBFGS",
    "HagerZhang",
    "HestenesStiefel",
    "InverseHessian",
    "LevenbergMarquardt",
    "Momentum",
    "PolakRibierePlus",
    "ProximalGradient",
    "ProximalNewton",
    "SampledLBFGS",
    "SteepestDescent",
    "TruncatedNewton",
    "Turn",
]
