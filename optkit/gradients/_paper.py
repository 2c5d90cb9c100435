"""Variance reduction as the CGVR paper states it: a fresh minibatch at every step, and no safeguard."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator

from optkit._objectives.tilted import Corrected
from optkit._support.checks import check_choice
from optkit.gradients._sampled import Sampled
from optkit.gradients._sampling import batch_rows, draw_batch
from optkit.protocols import Array, Estimate, Move, Point, Problem

PAPER_INNER_STEPS = 50


class _Epoch(NamedTuple):
    snapshot: Point
    steps: int
    """Steps taken, the one now handed out included."""
    chosen: int
    """The index of the iterate that becomes the next snapshot."""
    successor: Array
    """That iterate, once it has been reached."""


@dataclass(frozen=True)
class _Epochs(Sampled):
    snapshot: str = "last"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("snapshot", self.snapshot, ("last", "random"))

    def _advance(
        self, epoch: _Epoch | None, problem: Problem, x: Array, rng: Generator, first_choice: int
    ) -> tuple[_Epoch, Array]:
        """Count one step. Return the epoch that the next belongs to, and where it starts."""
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
    """g = ∇f_S(x) − ∇f_S(x₀) + ∇f(x₀) on a fresh S at every step: the paper's Algorithms 1 and 2.

    Parameters
    ----------
    batch_size
        The rows in S; √n by default. Johnson and Zhang's SVRG has 1.
    inner_steps
        The steps between snapshots x₀; by default enough to draw n rows, and at least 50.
    snapshot
        The next x₀ is the "last" iterate of the epoch (option I) or a "random" one (option II).
    """

    def estimate(self, state: _Epoch | None, problem: Problem, move: Move, rng: Generator) -> Estimate:
        epoch, x = self._advance(state, problem, move.x, rng, first_choice=1)
        local = Corrected(draw_batch(problem, self.batch_size, rng), epoch.snapshot)
        if epoch.steps == 1:
            return Estimate(local, epoch.snapshot, epoch, checkpoint=epoch.snapshot)
        return Estimate(local, local.evaluate(x), epoch)


@dataclass(frozen=True)
class LaggedSVRG(_Epochs):
    """The estimator of the paper's Algorithm 3.

    Each step is searched on a fresh *uncorrected* minibatch, along a direction made from the SVRG estimate
    of the minibatch before. Such steps stay noise-sized near the optimum, so the method does not converge.

    Parameters
    ----------
    batch_size, inner_steps, snapshot
        As in `PlainSVRG`.
    """

    def estimate(
        self, state: tuple[_Epoch, Problem] | None, problem: Problem, move: Move, rng: Generator
    ) -> Estimate:
        epoch, gradient = None, None
        if state is not None:
            epoch, batch = state
            snapshot = epoch.snapshot
            gradient = move.point().gradient - batch.evaluate(snapshot.x).gradient + snapshot.gradient
        epoch, x = self._advance(epoch, problem, move.x, rng, first_choice=0)
        batch = draw_batch(problem, self.batch_size, rng)
        opening = epoch.steps == 1
        return Estimate(
            batch,
            batch.evaluate(x),
            (epoch, batch),
            checkpoint=epoch.snapshot if opening else None,
            restart=opening,
            gradient=epoch.snapshot.gradient if gradient is None else gradient,
        )
