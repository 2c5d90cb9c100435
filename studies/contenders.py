"""The methods as the paper sets them up, and one run of one of them."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import optkit
from optkit.directions import FletcherReeves, PolakRibierePlus
from optkit.gradients._svrg import MOST_INNER_STEPS
from optkit.linesearch import BisectionWolfe
from optkit.protocols import Ray, SearchResult
from optkit.stopping._outcomes import Outcome
from studies.data import Part

BASELINES = ("svrg", "slbfgs", "sgd")
# The paper's Algorithm 1 draws one row for a step. It gives √n rows only to CGVR and SLBFGS.
_ONE_ROW = ("svrg", "sgd")
THEOREM = "cgvr-paper, Fletcher-Reeves"


class Contender(NamedTuple):
    method: str
    rate: float | None = None
    """The step of a baseline. None is the one that `FixedStep` chooses."""
    tuned: bool = False
    """A baseline with √n rows for a step, and at a step that was searched for."""

    @property
    def label(self) -> str:
        if self.method not in BASELINES:
            return self.method
        return f"{self.method}, good step" if self.tuned else f"{self.method}, paper's rates"

    def optimizer(self, inner_steps: int) -> optkit.Optimizer:
        if self.method == "CG":
            return optkit.Optimizer(direction=PolakRibierePlus(), line_search=BisectionWolfe())
        if self.method == THEOREM:
            paper = Contender("cgvr-paper").optimizer(inner_steps)
            return paper.replace(direction=FletcherReeves(), snapshot="random")
        method = optkit.methods.get(self.method)
        if self.method == "cgvr":
            # Its epochs end by themselves, so a number of inner steps can only cut them short.
            return method if inner_steps >= MOST_INNER_STEPS else method.replace(inner_steps=inner_steps)
        method = method.replace(inner_steps=inner_steps)
        if self.method in _ONE_ROW and not self.tuned:
            method = method.replace(batch_size=1)
        return method.replace(step_size=self.rate) if self.rate else method


class Trained(NamedTuple):
    x: Any
    """The last iterate, which is what the paper reports. `result.x` is the best one seen."""
    result: Any
    seconds: float
    uphill: float
    """The share of the paper's searches whose direction did not descend."""


@dataclass
class _WatchedSearch:
    search_with: BisectionWolfe
    uphill: list[bool] = field(default_factory=list)

    def search(self, ray: Ray) -> SearchResult:
        self.uphill.append(bool(ray.slope >= 0))
        return self.search_with.search(ray)


def objective(part: Part, loss: str, l2: float) -> optkit.LinearObjective:
    return optkit.LinearObjective(part.X, part.y, loss, l2, penalize_intercept=True)


def train(contender: Contender, part: Part, loss: str, l2: float, epochs: int, inner_steps: int) -> Trained:
    """Run from the paper's start, uniform in [0, 1]. The time includes making the objective."""
    optimizer = contender.optimizer(inner_steps)
    uphill: list[bool] = []
    if isinstance(optimizer.line_search, BisectionWolfe):
        optimizer = optimizer.replace(line_search=_WatchedSearch(optimizer.line_search, uphill))
    points = [np.random.default_rng(0).random(part.X.shape[1] + 1)]
    began = perf_counter()
    result = optimizer.minimize(
        objective(part, loss, l2), points[0], maxiter=epochs, callback=lambda step: points.append(step.x)
    )
    seconds = perf_counter() - began
    if result.status == Outcome.INTERRUPTED.status:
        raise KeyboardInterrupt  # A run cut short must not be recorded.
    return Trained(points[-1], result, seconds, sum(uphill) / max(len(uphill), 1))
