"""The built-in pieces, found through each package's `__all__`, so that a new one is tested unasked."""

import optkit
from optkit import directions, gradients, linesearch, losses, preconditioners
from optkit.losses import Loss
from optkit.protocols import DirectionRule, GradientEstimator, LineSearch, Preconditioner


def liu_storey(turn):
    return -(turn.scaled @ (turn.gradient - turn.last_gradient)) / (turn.last_direction @ turn.last_gradient)


_REQUIRED = {
    directions.ConjugateGradient: [liu_storey],
    gradients.Smoothing: [gradients.SVRG()],
    gradients.DualAscent: [gradients.SVRG()],
}


def _built_in(package, protocol):
    kinds = (getattr(package, name) for name in package.__all__)
    pieces = (k for k in kinds if isinstance(k, type) and k is not protocol and issubclass(k, protocol))
    return [kind(*_REQUIRED.get(kind, ())) for kind in pieces]


def _is_general(rule):
    """A rule for residuals alone is crossed with the other pieces in tests/fitting."""
    return "HasResiduals" not in [need.__name__ for need in getattr(rule, "needs", ())]


METHODS = [name for name in optkit.methods.names() if _is_general(optkit.methods.get(name).direction)]
ESTIMATORS = _built_in(gradients, GradientEstimator)
RULES = list(filter(_is_general, _built_in(directions, DirectionRule)))
SEARCHES = _built_in(linesearch, LineSearch)
PRECONDITIONERS = _built_in(preconditioners, Preconditioner)
# The property tests also run on releases that had no stopping rules, to show what they find there.
STOPS = [kind() for kind in vars(getattr(optkit, "stopping", optkit)).values() if hasattr(kind, "verdict")]
LOSSES = _built_in(losses, Loss)


def name(piece):
    return getattr(piece, "__name__", type(piece).__name__)
