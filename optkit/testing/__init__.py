"""Tests for your own pieces: conformance checks, Wolfe predicates and Hypothesis strategies.

Generating random test cases needs Hypothesis, which the `testing` extra installs. The predicates and the
classes of cases work without it, and so does a check that is given a list of `cases`.
"""

from optkit.testing._adapter import AdaptedSearch
from optkit.testing._check_direction import check_direction_rule
from optkit.testing._check_estimator import check_gradient_estimator
from optkit.testing._check_loss import Prediction, check_loss
from optkit.testing._check_objective import Probe, check_objective
from optkit.testing._check_preconditioner import check_preconditioner
from optkit.testing._check_search import check_line_search
from optkit.testing._check_stopping import check_stopping_rule
from optkit.testing._conditions import Verdict, Violation, approximate_wolfe, armijo, strong_wolfe, weak_wolfe
from optkit.testing._falsify import ConformanceError
from optkit.testing._lines import LineFunction
from optkit.testing._problems import SmoothObjective, SumOfTerms
from optkit.testing._strategies import finite_sums, line_functions, smooth_objectives

__all__ = [
    "AdaptedSearch",
    "ConformanceError",
    "LineFunction",
    "Prediction",
    "Probe",
    "SmoothObjective",
    "SumOfTerms",
    "Verdict",
    "Violation",
    "approximate_wolfe",
    "armijo",
    "check_direction_rule",
    "check_gradient_estimator",
    "check_line_search",
    "check_loss",
    "check_objective",
    "check_preconditioner",
    "check_stopping_rule",
    "finite_sums",
    "line_functions",
    "smooth_objectives",
    "strong_wolfe",
    "weak_wolfe",
]
