"""The five kinds of piece, the values that pass between them, and what more a piece may offer.

A piece is frozen configuration. What it must remember during a run it returns as `state`, and gets back
at its next call; `state` is None at the first call and after a restart. A piece that needs more of the
objective than values and gradients lists those protocols in a `needs` tuple.
"""

from optkit._support.arrays import Array
from optkit.protocols.objectives import (
    Curvature,
    CurvatureRequest,
    HasCurvature,
    HasGap,
    HasHessianProduct,
    HasLine,
    HasProx,
    HasSmoothing,
    HasTerms,
    HasTraits,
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
    "Estimate",
    "FirstTrial",
    "GradientEstimator",
    "HasCurvature",
    "HasFirstTrial",
    "HasGap",
    "HasHessianProduct",
    "HasInverseHessian",
    "HasLine",
    "HasProx",
    "HasSmoothing",
    "HasTerms",
    "HasTraits",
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
