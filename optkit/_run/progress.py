"""All that changes during a run."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from optkit._objectives.view import View
from optkit._run.loop import Plan
from optkit._run.stopping import Judge
from optkit.protocols import Array, Point

HISTORY = np.dtype(
    [("fun", float), ("grad_norm", float), ("step", float), ("nfev", int), ("passes", float), ("time", float)]
)


@dataclass(eq=False)
class Progress:
    problem: View
    """The objective, whose meter holds the counts of evaluations."""
    rng: np.random.Generator
    judge: Judge
    opening: Array
    """Where the pieces begin: x0, unless the run is resumed without their states."""
    stage: Plan | None = None
    start_seen: bool = False
    origin: Point | None = None
    """A finite sum at x0, once it has been evaluated there."""
    steps: int = 0
    iterations: int = 0
    elapsed: float = 0.0
    history: list[tuple[float, float, float, int, float, float]] = field(default_factory=list)

    @classmethod
    def at_start(cls, problem: View, rng: np.random.Generator) -> Self:
        return cls(problem, rng, Judge(problem), problem.space.start)

    @property
    def position(self) -> Array:
        return self.stage.estimate.point.x if self.stage else self.opening
