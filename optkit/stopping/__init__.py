"""Stopping rules, which decide after each iteration whether a run ends, and why."""

from optkit.stopping._gauss_newton import GaussNewtonGap
from optkit.stopping._tolerances import Tolerances
from optkit.stopping._verified import Verified

__all__ = ["GaussNewtonGap", "Tolerances", "Verified"]
