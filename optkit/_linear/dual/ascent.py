"""Damped coordinate ascent on the dual of Σ loss(a·w) + ridge/2·‖w‖², where a is a row of X.

Each row has a multiplier u, which at the optimum is minus the slope of its loss. For given multipliers the
Lagrangian is least at w = Σ u·a / ridge, and its value there is a lower bound on the optimum. A sweep
maximizes that bound over each multiplier in turn (Hsieh et al., 2008; Shalev-Shwartz and Zhang, 2013).

Plain sweeps crawl where rows share heavy columns, such as frequent words, because every row then undoes
the work of the last. So each sweep works on the objective plus Σ damping·(w − centre)²/2, a proximal term
whose centre follows w. A column's damping is a multiple of √(ridge·Σ a²), the geometric mean of its least
and its greatest curvature, as in ADMM. The gap has one part that sweeps leave and one that the damping
holds back, and the multiple is adjusted after each sweep to keep the two in balance.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import entr

from optkit import losses
from optkit._linear.dual import kernels
from optkit._linear.dual.kernels import LOGISTIC, POISSON, QUADRATIC
from optkit._linear.model import Model
from optkit._linear.rows.base import HostArray
from optkit._linear.rows.compiled import CHUNK_WORK, WORK_PER_OUTPUT, CompiledRows
from optkit._support.threads import map_in_order
from optkit.protocols import Dual, DualRequest

# The first multiple of the damping: more calms stiff rows sooner, and holds w back.
DAMPING = 0.15
# The power of the gap's imbalance by which a sweep multiplies it: more mends a poor start sooner, but rings.
GAIN = 0.15
# The share of the way to w that the centre moves after a sweep: more is quicker, until w oscillates.
FOLLOW = 0.8
# A sweep meets each row's gap before closing it, and so finds this multiple of what it leaves.
STALENESS = 4.0
# Rows are visited in runs of this many neighbours: more are quicker to fetch, and less random.
RUN = 8
# A row at a bound sleeps until this multiple of the typical move could have freed it: less wakes too late.
REACH = 3.0
# While more than this share of the rows move, none sleeps: skipping the few others costs more sweeps.
BUSY = 2 / 3


class _Conjugate(NamedTuple):
    """A loss as the maximum of u·(y − z) − soft·u²/2 over least ≤ u·sign(y) ≤ most, if it is `QUADRATIC`."""

    kind: int
    soft: float
    least: float
    most: float

    def values(self, u: HostArray, y: HostArray) -> Any:
        """Each row's term of the dual objective."""
        if self.kind == POISSON:
            return entr(y - u) - entr(y) - u
        return entr(u * y) + entr(1 - u * y) if self.kind == LOGISTIC else u * (y - self.soft / 2 * u)

    def room(self, u: HostArray, y: HostArray) -> Any:
        """A distance that each multiplier can move either way and stay within its bounds."""
        if self.kind == POISSON:
            return y - u
        return np.ones_like(u) if self.least < 0 else np.abs(u) * (1 - np.abs(u) / self.most)


def conjugate_of(loss: Any) -> _Conjugate | None:
    return {
        losses.Logistic: _Conjugate(LOGISTIC, 0.0, 0.0, 1.0),
        losses.Poisson: _Conjugate(POISSON, 0.0, 0.0, math.inf),
        losses.Hinge: _Conjugate(QUADRATIC, float(getattr(loss, "width", 0.0)), 0.0, 1.0),
        losses.SquaredHinge: _Conjugate(QUADRATIC, 0.5, 0.0, math.inf),
        losses.Squared: _Conjugate(QUADRATIC, 0.5, -math.inf, math.inf),
    }.get(type(loss))


class _Multipliers(NamedTuple):
    table: HostArray
    pulls: HostArray
    """Σ weight·u·a."""
    squares: HostArray
    """Σ weight·a², entry by entry."""
    strength: float
    """The multiple of the damping."""
    boldness: float = 1.0
    """Scales `FOLLOW` and `GAIN`. It is halved by a round that gains nothing, which ends any oscillation."""
    estimate: float = math.inf


class _Columns(NamedTuple):
    """Vectors over the columns that have entries. Hashed features, for one, leave most empty."""

    used: HostArray
    ridge: HostArray
    root: HostArray
    """√(ridge·Σ a²). The damping is a multiple of this, plus `least`."""
    least: HostArray
    """With this much, no column adds more than 1 to the average row's stiffness, whatever its units."""
    pulls: HostArray
    centre: HostArray
    x: HostArray


class Ascent:
    """One round of sweeps. It works on copies of the state's arrays."""

    def __init__(self, model: Model, rows: CompiledRows, conjugate: _Conjugate, request: DualRequest) -> None:
        self._model, self._rows, self._conjugate, self._request = model, rows, conjugate, request
        self._strong = 2 * model.l2 / model.scale
        self._state: _Multipliers = request.state or self._begin()
        self._table, self._strength = self._state.table.copy(), self._state.strength
        used = np.flatnonzero(self._state.squares != 0)
        squares, x = self._state.squares[used], request.x[used]
        ridge = 2 / model.scale * model.penalize(np.ones(model.size))[used]
        root, least = np.sqrt(self._strong * squares), squares / rows.shape[0]
        self._columns = _Columns(used, ridge, root, least, self._state.pulls[used], x, x.copy())
        # Each half of the rows pulls twice as hard on a copy of w, so that the copies' mean is safe (CoCoA+).
        halves = 2 if rows.entries > 4 * CHUNK_WORK + WORK_PER_OUTPUT * len(used) else 1
        layout: Any = "C" if isinstance(rows.matrix, tuple) else "F"
        self._copies = [np.zeros((rows.shape[1] + 1, 2), order=layout) for _ in range(halves)]
        self._orders = np.empty((halves, rows.shape[0] // halves + 2 * RUN), np.int64)
        self._odometer, self._skipping = 0.0, False

    def run(self) -> Dual | None:
        """None if the numbers are out of range, or no column has curvature."""
        request, state, passes, estimate = self._request, self._state, 0.0, math.inf
        if not len(self._columns.used):
            return None
        while passes < request.passes and estimate > request.gap:
            left, work = self._sweep(request.rng)
            request.report(work)
            held, adjustable, penalty = self._merge()
            if not math.isfinite(left + held):
                return None
            if left and adjustable:
                self._strength *= min(max((left / adjustable) ** (GAIN * state.boldness), 0.5), 10.0)
            # However few rows are awake, a sweep has to list them.
            passes += max(work, 1 / RUN)
            estimate = (left + held) / self._rough_value(penalty) if left + held > 0 else 0.0
        idle = passes >= request.passes and estimate > state.estimate
        boldness = state.boldness / 2 if idle else state.boldness
        x, pulls = self._widened(self._columns.x) if passes else request.x, self._widened(self._columns.pulls)
        state = _Multipliers(self._table, pulls, state.squares, self._strength, boldness, estimate)
        return Dual(x, self._model.scale * self._floor(pulls), estimate, passes, state)

    def _widened(self, values: HostArray) -> HostArray:
        whole = np.zeros(self._model.size)
        whole[self._columns.used] = values
        return whole

    def _begin(self) -> _Multipliers:
        """Multipliers of zero or, if they bound the optimum better, the slopes at a warm start."""
        model, rows, x = self._model, self._rows, self._request.x
        self._request.report(1)
        poisson = self._conjugate.kind == POISSON  # Its curvature is about the mean count, not about 1.
        ones = rows.weigh(np.full(rows.shape[0], rows.y.mean() if poisson else 1.0))
        table, squares = np.zeros((rows.shape[0], 2)), rows.transposed_times(ones, square=True)[: model.size]
        if poisson:
            table[:, 1] = np.log(np.where(rows.y > 0, rows.y, 1.0))
        # Rows that are short beside the ridge hardly disturb each other, and need no damping.
        strength = DAMPING * min(float(squares.sum()) / (self._strong * rows.shape[0]), 1.0) ** 2
        if x.any():
            self._request.report(2)
            z, y = rows.times(model.extend(x)), rows.y.astype(float)
            u = -model.loss.derivative(z, y)
            pulls = rows.transposed_times(rows.weigh(u))[: model.size]
            if self._bound(u, pulls) > 0:
                return _Multipliers(np.column_stack([u, z if poisson else y * z]), pulls, squares, strength)
        return _Multipliers(table, np.zeros(model.size), squares, strength)

    def _sweep(self, rng: Generator) -> tuple[float, float]:
        """Return the gap that the sweep left, and the passes made."""
        rows, table, halves = self._rows, self._table, len(self._copies)
        starts = np.array_split(RUN * rng.permutation(-(-len(table) // RUN)), halves)
        reading = self._odometer if self._skipping else math.inf

        def half(k: int) -> Any:
            pairs, order = self._copies[k], self._orders[k]
            kernels.spread(tuple(self._columns), self._strength, halves, pairs)
            order = order[: kernels.list_awake(starts[k], RUN, table, rows.weights, reading, order)]
            conjugate, odometer = tuple(self._conjugate), self._odometer
            return kernels.sweep(rows.matrix, conjugate, rows.y, rows.weights, order, table, pairs, odometer)

        gaps, travel, movers, entries = map(sum, zip(*map_in_order(half, range(halves)), strict=True))
        self._odometer += REACH * math.sqrt(travel / max(movers, 1))
        self._skipping = self._conjugate.kind == QUADRATIC and movers < BUSY * len(table)
        return gaps / STALENESS, entries / (rows.entries + len(table))

    def _merge(self) -> tuple[float, float, float]:
        """Return the gap that the damping held back, the part of it that can be adjusted, and the penalty."""
        follow, copies = FOLLOW * self._state.boldness, (self._copies[0], self._copies[-1])
        held, adjustable, penalty = kernels.merge(tuple(self._columns), self._strength, follow, copies)
        return held / (2 * self._strong), adjustable / (2 * self._strong), penalty / 2

    def _rough_value(self, penalty: float) -> float:
        """The objective near the optimum, from a sample of the multipliers."""
        rows = self._rows
        some = slice(None, None, math.isqrt(rows.shape[0]) // 4 + 1)
        terms = self._conjugate.values(self._table[some, 0], rows.y[some])
        total = float(terms @ rows.weights[some] if len(rows.weights) else terms.sum())
        return max(total * rows.shape[0] / len(terms) - penalty, penalty, math.ulp(0.0))

    def _floor(self, pulls: HostArray) -> float:
        """A lower bound on the optimum. A free intercept allows only multipliers whose pulls on it cancel."""
        rows, u = self._rows, self._table[:, 0]
        if self._model.fit_intercept and not self._model.intercept_l2:
            room = self._conjugate.room(u, rows.y)
            excess, capacity = float(rows.weigh(u).sum()), float(rows.weigh(room).sum())
            if not u.any() or (abs(excess) >= capacity and self._conjugate.least >= 0):
                return 0.0
            self._request.report(1)
            u = u - excess / capacity * room
            pulls = rows.transposed_times(rows.weigh(u))[:-1]
        return max(self._bound(u, pulls), 0.0)

    def _bound(self, u: HostArray, pulls: HostArray) -> float:
        terms = self._rows.weigh(self._conjugate.values(u, self._rows.y))
        return float(terms.sum() - pulls @ pulls / (2 * self._strong))


def _stiffness(model: Model, rows: CompiledRows) -> float:
    """The mean of ‖a‖² over the ridge, from a sample, times the share of a row that another row overlaps.

    The number of sweeps grows about as its square root.
    """
    n, d = rows.shape
    sample = rows.take(np.arange(0, n, math.isqrt(n)))
    squares = sample.transposed_times(sample.weigh(np.ones(sample.shape[0])), square=True)
    return float(squares.sum()) / sample.shape[0] * model.scale / (2 * model.l2) * rows.entries / (n * d)


def ascend(model: Model, request: DualRequest, cost: float) -> Dual | None:
    """One round, or None if Newton steps would be quicker. A Hessian takes as long as `cost` steps."""
    rows, conjugate = model.rows, conjugate_of(model.loss)
    if conjugate is None or not isinstance(rows, CompiledRows) or not rows.reads_rows_quickly:
        return None
    if request.state is None and cost < math.inf and cost**2 < _stiffness(model, rows):
        return None
    return Ascent(model, rows, conjugate, request).run()
