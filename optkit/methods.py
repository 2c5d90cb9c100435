"""The named methods. Each is an `Optimizer` with a particular choice of pieces."""

from optkit._run.optimizer import Optimizer
from optkit._support.checks import suggest
from optkit.directions import (
    BFGS,
    LBFGS,
    PANOC,
    FlexibleLBFGS,
    LevenbergMarquardt,
    Momentum,
    PolakRibierePlus,
    ProximalGradient,
    ProximalNewton,
    SampledLBFGS,
    SteepestDescent,
    TruncatedNewton,
)
from optkit.gradients import SVRG, DualAscent, LaggedSVRG, Minibatch, PlainSVRG, Smoothing
from optkit.linesearch import Backtracking, BisectionWolfe, FixedStep, StrongWolfe, TrustRegion
from optkit.preconditioners import InnerSVRG, SampledHessian
from optkit.stopping import GaussNewtonGap, Verified

__all__ = ["get", "names"]

_RESTARTING = Verified(restarts=True)

_METHODS = {
    "cgvr": Optimizer(
        gradient=DualAscent(Smoothing(SVRG())),
        direction=PolakRibierePlus(),
        line_search=StrongWolfe(c2=0.1),
        preconditioner=InnerSVRG(first_choice=SampledHessian()),
        stop=_RESTARTING,
    ),
    "qnvr": Optimizer(
        direction=FlexibleLBFGS(),
        line_search=StrongWolfe(c2=0.9),
        preconditioner=InnerSVRG(),
        stop=_RESTARTING,
        maxiter=1000,
    ),
    # Algorithms 3, 1 and 2 of Jin, Zhang, Huang and Geng (arXiv:1710.09979).
    "cgvr-paper": Optimizer(
        gradient=LaggedSVRG(inner_steps=50),
        direction=PolakRibierePlus(),
        line_search=BisectionWolfe(c1=1e-4, c2=0.1, max_trials=20),
        retry=False,
        maxiter=25,
    ),
    "svrg": Optimizer(
        gradient=PlainSVRG(), direction=SteepestDescent(), line_search=FixedStep(), maxiter=300
    ),
    "slbfgs": Optimizer(gradient=PlainSVRG(), direction=SampledLBFGS(), line_search=FixedStep(), maxiter=300),
    "sgd": Optimizer(gradient=Minibatch(), direction=Momentum(0.9), line_search=FixedStep(), maxiter=100),
    "gd": Optimizer(direction=SteepestDescent(), line_search=FixedStep()),
    "CG": Optimizer(direction=PolakRibierePlus(cycles=6), line_search=StrongWolfe(c2=0.4), stop=_RESTARTING),
    "BFGS": Optimizer(direction=BFGS(), line_search=StrongWolfe(c2=0.7), stop=_RESTARTING),
    "L-BFGS": Optimizer(direction=LBFGS(), line_search=StrongWolfe(c2=0.7), stop=_RESTARTING),
    "L-BFGS-B": Optimizer(
        direction=LBFGS(memory=None, rescale=True),
        line_search=StrongWolfe(c2=0.7),
        stop=Verified(restarts=True, fallback=True),
    ),
    "trust-region": Optimizer(direction=TruncatedNewton(), line_search=TrustRegion(), stop=_RESTARTING),
    "levenberg-marquardt": Optimizer(direction=LevenbergMarquardt(), stop=GaussNewtonGap(restarts=True)),
    "prox-newton": Optimizer(direction=ProximalNewton(), line_search=Backtracking()),
    "prox-gradient": Optimizer(direction=ProximalGradient(), line_search=Backtracking()),
    "panoc": Optimizer(direction=PANOC(), line_search=Backtracking(), stop=_RESTARTING),
}
_METHODS = {name: method.replace(host_vectors=True) for name, method in _METHODS.items()}


def names() -> tuple[str, ...]:
    """The names that `get` and `optkit.minimize` accept."""
    return tuple(_METHODS)


def get(name: str) -> Optimizer:
    """The method of this name, in any letter case.

    Examples
    --------
    >>> from optkit import directions, methods
    >>> methods.get("cgvr").replace(direction=directions.FletcherReeves()).direction
    FletcherReeves()
    """
    for known, method in _METHODS.items():
        if known.lower() == name.lower():
            return method
    raise ValueError(f"unknown method {name!r}.{suggest(name, names())}")
