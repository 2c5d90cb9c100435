"""Gradient estimators, which choose the function on which each step is taken."""

from optkit._objectives.tilted import Corrected
from optkit.gradients._basic import FullGradient, Minibatch
from optkit.gradients._dual import DualAscent
from optkit.gradients._paper import LaggedSVRG, PlainSVRG
from optkit.gradients._smoothing import Smoothing
from optkit.gradients._svrg import SVRG

__all__ = [
    "SVRG",
    "Corrected",
    "DualAscent",
    "FullGradient",
    "LaggedSVRG",
    "Minibatch",
    "PlainSVRG",
    "Smoothing",
]
