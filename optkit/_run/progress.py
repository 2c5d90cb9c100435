"""All that changes during a run."""

from dataclasses import dataclass, field

from optkit._run.history import History
from optkit._run.planner import Plan
from optkit.protocols import Array, Point, Verdict


@dataclass(eq=False)
class Progress:
    """A saved state holds these fields under these names, beside the problem's counts."""

    opening: Array  #: Where the pieces begin: x0, unless the run is resumed without their states.
    plan: Plan | None = None
    verdict: Verdict = field(default_factory=Verdict)
    """The stopping rule's last answer that did not end the run."""
    due: bool = False  #: The stopping rule has yet to let the run go on from `latest`.
    latest: Point | None = None  #: The whole objective at the end of the last iteration.
    failed: bool = False
    stuck: bool = False
    seed: int | None = None
    start_value: float = 0.0
    start_seen: bool = False
    origin: Point | None = None  #: A finite sum at x0, once it has been evaluated there.
    steps: int = 0
    iterations: int = 0
    elapsed: float = 0.0
    history: History = field(default_factory=History)

    @property
    def position(self) -> Array:
        return self.plan.estimate.point.x if self.plan else self.opening
