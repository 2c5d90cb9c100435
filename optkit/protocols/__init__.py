"""The protocols that the pieces of a method follow, and the values that pass between the pieces.

A piece is one of the five parts of a method: the objective, the gradient estimator, the preconditioner, the
direction rule and the line search. A piece holds only its settings, which never change. Whatever it must
remember during a run it returns as `state`, and the run passes that back at the next call. `state` is None at
the first call and after a restart.

A piece that needs more from the objective than values and gradients lists the protocols that it requires in a
tuple named `needs`.
"""

from optkit._support.arrays import Array
from optkit.protocols.objectives import (
    Curvature,
    CurvatureRequest,
    Dual,
    DualRequest,
    HasCurvature,
    HasDual,
    HasGap,
    HasHessianBlock,
    HasHessianProduct,
    HasL1,
    HasLine,
    HasProx,
    HasSmoothing,
    HasTerms,
    HasTraits,
    HessianBlock,
    Line,
    Objective,
    Point,
    Problem,
    Traits,
)
from optkit.protocols.pieces import (
    Approach,
    Direction,
    DirectionRule,
    Estimate,
    FirstTrial,
    GradientEstimator,
    HasFirstTrial,
    HasInverseHessian,
    LineSearch,
    Metric,
    Move,
    Position,
    Preconditioner,
    Ray,
    SearchResult,
    SearchStatus,
)

__all__ = [
    "Approach",
    "Array",
    "Curvature",
    "CurvatureRequest",
    "Direction",
    "DirectionRule",
    "Dual",
    "DualRequest",
    "Estimate",
    "FirstTrial",
    "GradientEstimator",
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
    "HasSmoothing",
    "HasTerms",
    "HasTraits",
    "HessianBlock",
    "Line",
    "LineSearch",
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
    "Traits",
]
