"""Composable numerical optimization: CGVR, its baselines, and a `minimize` with SciPy's signature."""

from importlib import import_module
from types import ModuleType

from optkit import _released as _released
from optkit import directions, gradients, linesearch, losses, methods, preconditioners, protocols, stopping
from optkit._fitting.covariance import covariance
from optkit._fitting.curve_fit import curve_fit
from optkit._fitting.least_squares import least_squares
from optkit._fitting.many import fit_curves
from optkit._linear.objective import LinearObjective
from optkit._objectives.differences import CentralDifferences
from optkit._objectives.function import FiniteSum, Function
from optkit._objectives.gradient_check import check_gradient
from optkit._objectives.residuals import Residuals
from optkit._run.optimizer import Optimizer
from optkit._run.result import Result as Result  # Pickles name it here.
from optkit._run.run import Run, Step
from optkit._run.saving.state import State
from optkit._scipy.fmin import fmin_bfgs, fmin_cg, fmin_l_bfgs_b
from optkit._scipy.line_search import line_search
from optkit._scipy.minimize import minimize
from optkit._support.threads import get_num_threads, set_num_threads
from optkit._support.tuples import describe_fields as _describe_fields
from optkit._training.model import TrainedModel
from optkit._training.model_file import load_model
from optkit._training.path import regularization_path

__version__ = "0.2.0"

__all__ = [
    "CentralDifferences",
    "FiniteSum",
    "Function",
    "LinearObjective",
    "Optimizer",
    "Residuals",
    "Run",
    "State",
    "Step",
    "TrainedModel",
    "check_gradient",
    "covariance",
    "curve_fit",
    "directions",
    "fit_curves",
    "fmin_bfgs",
    "fmin_cg",
    "fmin_l_bfgs_b",
    "get_num_threads",
    "gradients",
    "least_squares",
    "line_search",
    "linesearch",
    "load_model",
    "losses",
    "methods",
    "minimize",
    "plot",
    "preconditioners",
    "protocols",
    "regularization_path",
    "set_num_threads",
    "stopping",
]

_describe_fields(Step, directions.Turn, *map(vars(protocols).get, protocols.__all__))


def __getattr__(name: str) -> ModuleType:
    """The subpackages that need an extra, or take long to load, are imported at their first use."""
    if name in ("io", "plot", "sklearn", "testing", "torch"):
        return import_module(f"optkit.{name}")
    raise AttributeError(f"module 'optkit' has no attribute {name!r}")
