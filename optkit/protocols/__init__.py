"""The protocols that the pieces of a method follow, and the values that pass between the pieces.

A piece is one of the parts of a method: the objective, the gradient estimator, the preconditioner, the
direction rule, the line search and the stopping rule. A piece holds only its settings, which never change.
Whatever it must remember during a run it returns as `state`, and the run passes that back at the next call.
`state` is None at the first call. `Declarations` lists what a piece may say of itself.
"""

from optkit._support.arrays import Array
from optkit.protocols.objectives import *
from optkit.protocols.pieces import *
from optkit.protocols.problem import *
from optkit.protocols.residuals import *
from optkit.protocols.stopping import *

__all__ = [
    "Approach",
    "Array",
    "Criteria",
    "Curvature",
    "CurvatureRequest",
    "Declarations",
    "Direction",
    "DirectionRule",
    "Dual",
    "DualRequest",
    "Ending",
    "Estimate",
    "FiniteDifferences",
    "FirstTrial",
    "GradientEstimator",
    "HasCentring",
    "HasCurvature",
    "HasDual",
    "HasFirstTrial",
    "HasGap",
    "HasHessianBlock",
    "HasHessianProduct",
    "HasInverseHessian",
    "HasL1",
    "HasLine",
    "HasProx",
    "HasResiduals",
    "HasSmoothing",
    "HasTerms",
    "HasTraits",
    "HasValue",
    "HessianBlock",
    "Iteration",
    "Line",
    "LineSearch",
    "Linearization",
    "Metric",
    "Move",
    "Objective",
    "Point",
    "Position",
    "Preconditioner",
    "Problem",
    "Ray",
    "SearchResult",
    "SearchStatus",
    "StoppingRule",
    "Traits",
    "Verdict",
]
