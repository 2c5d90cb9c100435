"""The estimator of the default CGVR: variance reduction that cannot diverge."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator

from optkit._objectives.tilted import Corrected
from optkit._support.arrays import dot
from optkit.gradients._sampling import Sampled, draw_spread
from optkit.protocols import Array, Estimate, Move, Objective, Point, Problem

# The fraction of the gap that should remain after an epoch. About (variables / rows in the minibatch)
# remains, so this sets the minibatch size, which doubles after an epoch that does worse. A smaller value
# gives fewer epochs, each of which costs more.
LEFT = 0.01
# The first epoch only has to get near the optimum, so its minibatch has just this many rows per variable.
OPENING_ROWS_PER_VARIABLE = 20
# A batch has at least this share of the rows, since the snapshot costs a whole pass anyway.
LEAST_SHARE = 1 / 64
# A step on fewer rows than this costs mostly Python's overhead, and on a device its waits. So a minibatch is
# raised to this size, but not above n/8.
WORTHWHILE_ROWS = 4096
# Beyond this share of the rows, an epoch costs more than steps on the whole objective.
LARGEST_SHARE = 1 / 4
# An epoch ends when another step would gain less than the sampling noise, or else after this many.
MOST_INNER_STEPS = 12


class _Epoch(NamedTuple):
    local: Objective
    size: int
    origin: Point
    """The local objective at the start of the epoch. Except in the first epoch, this is the snapshot."""
    value: float  #: The local function's value where the current step began.
    steps: int = 0
    opening: bool = False
    last_decrease: float = math.inf


@dataclass(frozen=True)
class SVRG(Sampled):
    """SVRG with one minibatch for each epoch, and a safeguard against divergence.

    Each epoch draws a minibatch S and minimizes f_S(x) + (u − ∇f_S(x₀))·x, where u is the full gradient at
    the snapshot x₀. The gradient of this function is the SVRG estimate.

    The whole objective is evaluated at the end of the epoch. If it has not fallen, the epoch is undone and
    the minibatch size is multiplied by four. If it has fallen only slowly, the size is doubled. Once a
    minibatch would hold a large share of the rows, steps are taken on the whole objective. The first epoch
    runs on an uncorrected minibatch, before any full pass over the data.

    Parameters
    ----------
    batch_size
        The number of rows in the first S. The default is at least n/64, and at least 100 for each variable.
    inner_steps
        The maximum number of steps in an epoch. An epoch ends sooner if its steps gain little.
    """

    def estimate(self, state: _Epoch | None, problem: Problem, move: Move, rng: Generator) -> Estimate:
        if state is None:
            return self._open(problem, move, rng)
        point = move.point()
        if state.local is problem:
            return Estimate(problem, point, state, whole=point)
        steps = state.steps + 1
        gained, variables = state.origin.value - point.value, point.x.shape[0]
        if state.opening:
            gained = min(gained, abs(point.value)) / 4
        settled = _next_gain(state, point, move) <= min(LEFT, variables / state.size) * gained
        if not (settled or move.failed or steps >= (self.inner_steps or MOST_INNER_STEPS)):
            return Estimate(state.local, point, state._replace(value=point.value, steps=steps))
        if state.opening:
            size = int(self.batch_size or max(state.size, variables / LEFT))
            return _close_opening(state, problem, point.x, size, rng)
        return _close_epoch(state, problem, point.x, rng)

    def _open(self, problem: Problem, move: Move, rng: Generator) -> Estimate:
        size = int(self.batch_size or _opening_size(problem, move.x.shape[0]))
        if size <= _largest_batch(problem):
            sample = draw_spread(problem, size, rng)
            point = sample.evaluate(move.x)
            if math.isfinite(point.value):
                return Estimate(sample, point, _Epoch(sample, size, point, point.value, opening=True))
        return _start_epoch(problem, move.point(), problem.n_terms, rng)


def _opening_size(problem: Problem, variables: int) -> float:
    n = problem.n_terms
    least = max(OPENING_ROWS_PER_VARIABLE * variables, min(WORTHWHILE_ROWS, n / 8))
    return max(min(LEAST_SHARE * n, _sample_limit(problem) / 2), least)


def _sample_limit(problem: Problem) -> float:
    """The objective's `sample_limit`. A piece that wraps this one may pass a problem that has no traits."""
    return problem.run_traits.sample_limit if hasattr(problem, "run_traits") else math.inf


def _largest_batch(problem: Problem) -> float:
    return min(LARGEST_SHARE * problem.n_terms, _sample_limit(problem))


def _next_gain(epoch: _Epoch, point: Point, move: Move) -> float:
    """The decrease expected of another step: Newton's estimate if M is a Hessian, else the last decrease."""
    if move.metric is None or move.metric.step is None:
        return epoch.value - point.value
    return dot(point.gradient, move.metric.solve(point.gradient)) / 2


def _close_opening(epoch: _Epoch, problem: Problem, x: Array, size: int, rng: Generator) -> Estimate:
    """End the first epoch, and keep its result only if that is also better on a second minibatch.

    The result may be overfitted to the first minibatch, or x0 may have been a good warm start.
    """
    referee = draw_spread(problem, epoch.size, rng)
    start = epoch.origin.x
    if referee.evaluate(x).value < referee.evaluate(start).value:
        snapshot = problem.evaluate(x)
        if math.isfinite(snapshot.value):
            # x does not depend on the second minibatch, so the next epoch can reuse it and save a fetch.
            return _start_epoch(problem, snapshot, size, rng, batch=referee if size == epoch.size else None)
    return _start_epoch(problem, problem.evaluate(start), 2 * size, rng)


def _close_epoch(epoch: _Epoch, problem: Problem, x: Array, rng: Generator) -> Estimate:
    snapshot = problem.evaluate(x)
    decrease = epoch.origin.value - snapshot.value
    if not 0 < decrease < math.inf:
        return _start_epoch(problem, epoch.origin, 4 * epoch.size, rng)
    size = 2 * epoch.size if decrease > LEFT * epoch.last_decrease else epoch.size
    return _start_epoch(problem, snapshot, size, rng, decrease)


def _start_epoch(
    problem: Problem,
    snapshot: Point,
    size: int,
    rng: Generator,
    last_decrease: float = math.inf,
    batch: Problem | None = None,
) -> Estimate:
    local: Objective = problem
    if size <= _largest_batch(problem) and math.isfinite(snapshot.value):
        local = Corrected(batch or draw_spread(problem, size, rng), snapshot)
    epoch = _Epoch(local, size, snapshot, snapshot.value, last_decrease=last_decrease)
    return Estimate(local, snapshot, epoch, whole=snapshot, restart=True)
