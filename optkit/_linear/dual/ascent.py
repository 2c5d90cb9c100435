"""Damped coordinate ascent on the dual of Σ loss(a·w) + ridge/2·‖w‖², where a is a row of X.

Each row has a multiplier u, which at the optimum is minus the slope of its loss. The row's *pull* on the
weights is u·a, times its sample weight if it has one. For given multipliers, the Lagrangian is least where w
is the sum of the pulls divided by the ridge, and its value there is a lower bound on the optimum. A *sweep*
maximizes that bound over each multiplier in turn (Hsieh et al., 2008; Shalev-Shwartz and Zhang, 2013). A
*round* is the series of sweeps that answers one `DualRequest`.

Plain sweeps converge slowly if many rows share large columns, such as frequent words, because each row's
update then undoes part of the previous ones. So each sweep works on the objective plus a proximal term,
Σ damping·(w − centre)²/2, and the centre moves towards w after the sweep. A column's damping is a multiple of
√(ridge·Σ a²), the geometric mean of its least and its greatest curvature, as in ADMM. The multiple is called
the *strength*. The duality gap then has two parts. One is `left` because a sweep does not solve the damped
problem exactly, and the other is `held` because the damping keeps w near the centre. The strength is adjusted
after each sweep to keep the two parts about equal.

Under the hinge losses most multipliers stay at a bound. Such a row *sleeps*, which means that sweeps skip it,
until w may have moved far enough to change its multiplier. The *odometer* measures that movement. It is a
running total, over the sweeps of a round, of the typical distance by which one row's update moves w.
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
from optkit._linear.rows.formats import BLOCK
from optkit._support.arrays import max_abs
from optkit._support.threads import map_in_order
from optkit.protocols import Dual, DualRequest

# The largest initial strength. A larger one reduces the interference between rows sooner, but slows w down.
DAMPING = 0.15
# After a sweep, the strength is multiplied by the ratio of the gap's two parts, raised to this power. A
# larger power corrects a poor initial strength sooner, but makes the strength oscillate.
GAIN = 0.15
# The fraction of the way to w that the centre moves after a sweep. More is quicker, until w oscillates.
FOLLOW = 0.8
# A sweep measures each row's gap just before it updates that row. The sum is taken to be this many times the
# gap that remains after the sweep.
STALENESS = 4.0
# Rows are visited in runs of this many consecutive rows. Longer runs are quicker to read, but less random.
RUN = 8
# Each sweep advances the odometer by this multiple of the typical move. With less, rows wake too late.
REACH = 3.0
# No row sleeps while more than this fraction of the multipliers change in a sweep. Skipping the few others
# would cost more in extra sweeps than it saves.
BUSY = 2 / 3


class _Conjugate(NamedTuple):
    """The dual form of a loss.

    If `kind` is `QUADRATIC`, the loss is the maximum of u·(y − z) − soft·u²/2 over least ≤ u·sign(y) ≤ most.
    """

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
    pulls: HostArray  #: The sum of the rows' pulls, Σ weight·u·a.
    squares: HostArray  #: Σ weight·a², entry by entry.
    strength: float  #: The multiple of `_Columns.root` in the damping.
    boldness: float = 1.0
    """A factor on `FOLLOW` and `GAIN`, which sets how quickly the centre and the strength adapt.

    It is halved after a round that uses all its passes and ends with a larger `estimate` of the gap than the
    round before. That ends any oscillation.
    """
    estimate: float = math.inf


class _Columns(NamedTuple):
    """Vectors with an entry for each column that is not all zero. With hashed features, most columns are."""

    used: HostArray
    ridge: HostArray
    root: HostArray  #: √(ridge·Σ a²). The damping is a multiple of this, plus `least`.
    least: HostArray
    """The least damping, Σ a² / n.

    With it, a column adds at most 1 to the mean over the rows of a² / damping, whatever its units.
    """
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
        ridge = model.ridge[used] / model.scale
        root, least = np.sqrt(self._strong * squares), squares / rows.shape[0]
        self._columns = _Columns(used, ridge, root, least, self._state.pulls[used], x, x.copy())
        # Large data is swept in two halves, each with its own copy of w. A pull moves a copy twice as far as
        # it would move w, which makes it safe to average the copies afterwards (CoCoA+).
        halves = 2 if rows.entries > 4 * CHUNK_WORK + WORK_PER_OUTPUT * len(used) else 1
        layout: Any = "C" if isinstance(rows.matrix, tuple) else "F"
        self._copies = [np.zeros((rows.shape[1] + 1, 2), order=layout) for _ in range(halves)]
        self._orders = np.empty((halves, rows.shape[0] // halves + 2 * RUN), np.int64)
        self._odometer, self._skipping = 0.0, False
        self._busy = BUSY * (np.count_nonzero(rows.weights) or rows.shape[0])

    def run(self) -> Dual | None:
        """Run the round. Return None if the gap is not finite, or if no column has curvature."""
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
            # A sweep has a least cost, since it must scan all the rows to list those that are awake.
            passes += max(work, 1 / RUN)
            estimate = (left + held) / self._rough_value(penalty) if left + held > 0 else 0.0
        idle = passes >= request.passes and estimate > state.estimate
        boldness = state.boldness / 2 if idle else state.boldness
        x, pulls = self._widened(self._columns.x) if passes else request.x, self._widened(self._columns.pulls)
        if max_abs(request.x) > 2 * max_abs(x):
            # The pulls were updated through the weights, and keep the rounding errors of that larger start.
            request.report(1)
            pulls = self._pulls_of(self._table[:, 0])
        state = _Multipliers(self._table, pulls, state.squares, self._strength, boldness, estimate)
        return Dual(x, self._model.scale * self._floor(pulls), estimate, passes, state)

    def _widened(self, values: HostArray) -> HostArray:
        whole = np.zeros(self._model.size)
        whole[self._columns.used] = values
        return whole

    def _pulls_of(self, u: HostArray) -> Any:
        return self._rows.transposed_times(self._rows.weigh(u))[: self._model.size]

    def _begin(self) -> _Multipliers:
        """Return the first multipliers.

        They are zero, unless the slopes of the loss at a warm start give a better lower bound.
        """
        model, rows, x = self._model, self._rows, self._request.x
        self._request.report(1)
        # The Poisson loss has a curvature of about the mean count, where the others have about 1.
        poisson = self._conjugate.kind == POISSON
        ones = rows.weigh(np.full(rows.shape[0], rows.y.mean() if poisson else 1.0))
        table, squares = np.zeros((rows.shape[0], 2)), rows.transposed_times(ones, square=True)[: model.size]
        if poisson:
            table[:, 1] = np.log(np.where(rows.y > 0, rows.y, 1.0))
        # If ‖a‖² is small compared with the ridge, the rows hardly interfere, and need little damping.
        strength = DAMPING * min(float(squares.sum()) / (self._strong * rows.shape[0]), 1.0) ** 2
        if x.any():
            self._request.report(2)
            z, y = rows.times(model.extend(x)), rows.y.astype(float)
            u = -model.loss.derivative(z, y)
            pulls = self._pulls_of(u)
            if self._bound(u, pulls) > 0:
                return _Multipliers(np.column_stack([u, z if poisson else y * z]), pulls, squares, strength)
        return _Multipliers(table, np.zeros(model.size), squares, strength)

    def _sweep(self, rng: Generator) -> tuple[float, float]:
        """Make one sweep. Return an estimate of the gap that it left, and its work in passes."""
        rows, table, conjugate, halves = self._rows, self._table, self._conjugate, len(self._copies)
        starts = np.array_split(RUN * rng.permutation(-(-len(table) // RUN)), halves)
        reading = self._odometer if self._skipping else math.inf

        def half(k: int) -> Any:
            pairs, order = self._copies[k], self._orders[k]
            kernels.spread(tuple(self._columns), self._strength, halves, pairs)
            order = order[: kernels.list_awake(starts[k], RUN, table, rows.weights, reading, order)]
            sweep, terms = kernels.sweep_for(conjugate.kind), (tuple(conjugate), rows.y, rows.weights)
            return sweep(rows.matrix, terms, order, table, pairs, self._odometer, np.empty(BLOCK))

        gaps, travel, movers, entries = map(sum, zip(*map_in_order(half, range(halves)), strict=True))
        self._odometer += REACH * math.sqrt(travel / max(movers, 1))
        self._skipping = self._conjugate.kind == QUADRATIC and movers < self._busy
        return gaps / STALENESS, entries / (rows.entries + len(table))

    def _merge(self) -> tuple[float, float, float]:
        """Average the copies of w, and move the centre.

        Return the part of the gap that is due to the damping, the part of that which is due to the strength,
        and the value of the penalty.
        """
        follow, copies = FOLLOW * self._state.boldness, (self._copies[0], self._copies[-1])
        held, adjustable, penalty = kernels.merge(tuple(self._columns), self._strength, follow, copies)
        return held / (2 * self._strong), adjustable / (2 * self._strong), penalty / 2

    def _rough_value(self, penalty: float) -> float:
        """Estimate the optimal value from a sample of the multipliers, to make the gap a relative one."""
        rows = self._rows
        some = slice(None, None, math.isqrt(rows.shape[0]) // 4 + 1)
        terms = self._conjugate.values(self._table[some, 0], rows.y[some])
        total = float(terms @ rows.weights[some] if len(rows.weights) else terms.sum())
        return max(total * rows.shape[0] / len(terms) - penalty, penalty, math.ulp(0.0))

    def _floor(self, pulls: HostArray) -> float:
        """Return a lower bound on the optimum.

        With an unpenalized intercept, the bound holds only if Σ weight·u = 0. So a copy of the multipliers is
        first shifted, within their bounds, to make that sum zero.
        """
        rows, u = self._rows, self._table[:, 0]
        if self._model.free_intercept:
            room = self._conjugate.room(u, rows.y)
            excess, capacity = float(rows.weigh(u).sum()), float(rows.weigh(room).sum())
            if not u.any() or (abs(excess) >= capacity and self._conjugate.least >= 0):
                return 0.0
            self._request.report(1)
            u = u - excess / capacity * room
            pulls = self._pulls_of(u)[:-1]
        return max(self._bound(u, pulls), 0.0)

    def _bound(self, u: HostArray, pulls: HostArray) -> float:
        terms = self._rows.weigh(self._conjugate.values(u, self._rows.y))
        return float(terms.sum() - pulls @ pulls / (2 * self._strong))


def _stiffness(model: Model, rows: CompiledRows) -> float:
    """Estimate how much the rows interfere. The number of sweeps grows about as the square root of this.

    It is the mean of ‖a‖² / ridge over a sample of the rows, times the density of X. The density stands for
    the fraction of a row's columns that another row shares.
    """
    n, d = rows.shape
    sample = rows.take(np.arange(0, n, math.isqrt(n)))
    squares = sample.transposed_times(sample.weigh(np.ones(sample.shape[0])), square=True)[: model.size]
    return float(squares.sum()) / sample.shape[0] * model.scale / (2 * model.l2) * rows.entries / (n * d)


def ascend(model: Model, request: DualRequest, cost: float) -> Dual | None:
    """Run one round, or return None if sweeps do not apply or Newton steps would be quicker.

    `cost` is the time to factor a Hessian, measured in steps.
    """
    rows, conjugate = model.rows, conjugate_of(model.loss)
    if conjugate is None or not isinstance(rows, CompiledRows) or not rows.reads_rows_quickly:
        return None
    rows = rows.summed or rows  # A sweep would overshoot if it squared the parts of an entry one by one.
    if request.state is None and cost < math.inf and cost**2 < _stiffness(model, rows):
        return None
    return Ascent(model, rows, conjugate, request).run()
