"""Variance reduction as the CGVR paper states it: a fresh minibatch at every step, and no safeguard."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator

from optkit._objectives.tilted import Corrected
from optkit._support.checks import check_choice
from optkit.gradients._sampling import Sampled, batch_rows, draw_batch
from optkit.protocols import Array, Estimate, Move, Point, Problem

PAPER_INNER_STEPS = 50


class _Epoch(NamedTuple):
    snapshot: Point
    steps: int  #: The number of steps in this epoch, including the one that is about to be taken.
    chosen: int  #: The index of the iterate that becomes the next snapshot.
    successor: Array  #: That iterate, once it has been reached.


@dataclass(frozen=True)
class _Epochs(Sampled):
    snapshot: str = "last"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("snapshot", self.snapshot, ("last", "random"))

    def _advance(
        self, epoch: _Epoch | None, problem: Problem, x: Array, rng: Generator, first_choice: int
    ) -> tuple[_Epoch, Array]:
        """Count one step. Return the epoch that the next step belongs to, and the point where it starts."""
        n = problem.n_terms
        length = int(self.inner_steps or max(PAPER_INNER_STEPS, n // batch_rows(n, self.batch_size)))
        if epoch is not None:
            successor = x if epoch.steps == epoch.chosen else epoch.successor
            if epoch.steps < length:
                return _Epoch(epoch.snapshot, epoch.steps + 1, epoch.chosen, successor), x
            x = successor
        chosen = length if self.snapshot == "last" else first_choice + int(rng.integers(length))
        return _Epoch(problem.evaluate(x), 1, chosen, x), x


@dataclass(frozen=True)
class PlainSVRG(_Epochs):
    """The SVRG estimator of the CGVR paper's Algorithms 1 and 2.

    Every step draws a new minibatch S and uses the gradient g = ∇f_S(x) − ∇f_S(x₀) + ∇f(x₀). The snapshot x₀
    is the point at which the full gradient was last computed.

    Parameters
    ----------
    batch_size
        The number of rows in S. The default is √n, for a sum of n terms. Johnson and Zhang's SVRG uses 1.
    inner_steps
        The number of steps between snapshots. The default is enough to draw n rows, and at least 50.
    snapshot
        Whether the next snapshot is the epoch's "last" iterate (the paper's option I) or a "random" one (II).
    """

    def estimate(self, state: _Epoch | None, problem: Problem, move: Move, rng: Generator) -> Estimate:
        epoch, x = self._advance(state, problem, move.x, rng, first_choice=1)
        local = Corrected(draw_batch(problem, self.batch_size, rng), epoch.snapshot)
        if epoch.steps == 1:
            return Estimate(local, epoch.snapshot, epoch, whole=epoch.snapshot)
        return Estimate(local, local.evaluate(x), epoch)


@dataclass(frozen=True)
class LaggedSVRG(_Epochs):
    """The estimator of the CGVR paper's Algorithm 3.

    Each line search runs on a new *uncorrected* minibatch, along a direction that comes from the SVRG
    gradient of the previous minibatch. Near the optimum the steps stay as large as the sampling noise, so the
    method does not converge. The parameters are those of `PlainSVRG`.
    """

    def estimate(
        self, state: tuple[_Epoch, Problem] | None, problem: Problem, move: Move, rng: Generator
    ) -> Estimate:
        epoch = gradient = None
        if state is not None:
            epoch, batch = state
            snapshot = epoch.snapshot
            gradient = move.point().gradient - batch.evaluate(snapshot.x).gradient + snapshot.gradient
        epoch, x = self._advance(epoch, problem, move.x, rng, first_choice=0)
        batch = draw_batch(problem, self.batch_size, rng)
        gradient = epoch.snapshot.gradient if gradient is None else gradient
        whole = epoch.snapshot if epoch.steps == 1 else None
        point = batch.evaluate(x)
        return Estimate(batch, point, (epoch, batch), whole=whole, restart=bool(whole), gradient=gradient)
