"""The Jacobian by differences, with a step for each column that is adjusted until its slopes are sound."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np
from scipy import sparse

from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import RETRIES, SCHEMES, offsets_within
from optkit._support.arrays import Array, beside, duplicate, like, namespace, norm, to_host

# A difference step grows by STRETCH, up to WIDEST of its variable or 1, while the change is within RESOLVED
# rounding errors. It shrinks if its two slopes differ by the share BENT. Stricter limits cost calls.
STRETCH, WIDEST, RESOLVED, BENT = 200.0, 1e-2, 1e4, 1e-2

# From some points, and x for its dtype and device, to the residuals at each.
Evaluate = Callable[[list[Array], Array], Iterator[Array]]


class Sparsity:
    """A pattern and greedy colours, unequal where columns share a row (Curtis, Powell and Reid, 1974)."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = sparse.csc_array(sparse.csc_array(pattern) != 0)
        taken = [0] * self.pattern.shape[0]  # Each row has a bit for each colour in it.
        colours = []
        for start, end in pairwise(self.pattern.indptr.tolist()):
            rows = self.pattern.indices[start:end].tolist()
            used = reduce(or_, map(taken.__getitem__, rows), 0)
            first_unused = ~used & (used + 1)
            colours.append(first_unused.bit_length() - 1)
            for row in rows:
                taken[row] |= first_unused
        self.colours = np.array(colours)


def by_differences(
    owner: Differenced, evaluate: Evaluate, sparsity: Sparsity | None, x: Array, r: Array, value: float
) -> tuple[Any, float]:
    """The Jacobian at x, where the residuals are r, and its relative error."""
    flat, given = to_host(x), owner.differences
    real = given.scheme != "cs"
    sides = 2 if real and not owner.forward else 1
    slopes = _Slopes(x, r, sides, sparsity)
    noise = owner.accuracy.measured_noise(value) / (value or 1)
    precision = max(owner.precision(x), min(noise, 1e-4) if sides == 2 else 0.0)
    usual = precision ** (1 / (sides + 1) if real else SCHEMES["cs"])
    steps = np.ravel(usual if given.automatic else given.relative_step) * owner.lengths(flat)
    steps /= np.maximum(np.abs(flat), 1) ** ((sides - 1) / 3)  # A large variable may be a position.
    widest = WIDEST * np.maximum(np.abs(flat), 1.0)
    pending, noisy = np.ones(flat.size, bool), np.zeros(flat.size, bool)
    last_bend = np.full(flat.size, np.inf)
    for _ in range(RETRIES + 1):
        moved, offsets = _moves(flat, steps, owner.limits, sides, real)
        slopes.sample(evaluate, pending, moved, offsets, real)
        entries, bend = slopes.combined(offsets)
        sizes = slopes.lengths(entries)
        least = RESOLVED * precision * np.fmax.reduce(sizes * np.abs(flat), initial=norm(r))
        # Slopes that disagree call for a shorter step, unless one has shown that the cause is noise.
        bent = (bend > BENT * sizes) & (sizes * steps > least)
        noisy |= np.isfinite(last_bend) & ~(bend / sizes < last_bend / 2)
        last_bend = np.where(bent, bend / sizes, np.inf)
        longer = (np.maximum(sizes, bend) * steps <= least) | (bent & noisy)
        factor = np.where(longer, STRETCH, np.where(bent | ~np.isfinite(sizes), STRETCH**-0.5, 1.0))
        adjusted = np.minimum(factor * steps, widest)
        pending = adjusted != steps
        if not (given.automatic and real and pending.any()):
            break
        steps = adjusted
    return slopes.matrix(entries), precision / usual if real else precision


def _moves(x: Array, steps: Array, limits: tuple[Any, Any], sides: int, real: bool) -> tuple[Array, Array]:
    """Where each variable is sampled on each side, and its offset, which is infinite if it cannot move."""
    if not real:
        return x + 1j * steps[None], steps[None]
    lower, upper = limits
    moved = (x + offsets_within(steps, x - lower, upper - x, sides)).clip(lower, upper).astype(x.dtype)
    return moved, np.where(moved == x, np.inf, moved - x)


class _Slopes:
    """The difference quotients on each side of x, kept as Jᵀ or as the entries of a sparse pattern."""

    def __init__(self, x: Array, residuals: Array, sides: int, sparsity: Sparsity | None) -> None:
        self.x, self.residuals, self.sides = x, residuals, sides
        self.flat = to_host(x)
        self.pattern: Any = sparsity and sparsity.pattern
        shape = (residuals.shape[0], x.shape[0])
        if sparsity and self.pattern.shape != shape:
            raise ValueError(f"jac_sparsity has shape {self.pattern.shape}, but must have shape {shape}")
        each = np.arange(x.shape[0])
        self.colours = sparsity.colours if sparsity else each
        self.columns = np.repeat(each, np.diff(self.pattern.indptr)) if sparsity else each[:, None]
        home = self.flat if "jax" in namespace(x).__name__ else x  # JAX's arrays cannot be filled.
        form = self.columns.shape if sparsity else shape[::-1]
        self.slopes = namespace(home).empty((sides, *form), dtype=x.dtype, device=home.device)

    def sample(self, evaluate: Evaluate, pending: Array, moved: Array, offsets: Array, real: bool) -> None:
        """Renew the `pending` columns. Those of one colour share their evaluations."""
        colours = set(self.colours[pending].tolist())
        places = [(side, colour) for colour in colours for side in range(self.sides)]
        points = [beside(np.where(self.colours == c, moved[side], self.flat), self.x) for side, c in places]
        for (side, colour), answer in zip(places, evaluate(points, self.x), strict=True):
            rise = beside(answer - self.residuals if real else duplicate(answer), self.slopes)
            if self.pattern is None:
                rise *= 1 / float(offsets[side, colour])
                self.slopes[side, colour, :] = rise
            else:
                own = np.flatnonzero(self.colours[self.columns] == colour)
                self.slopes[side, own] = rise[self.pattern.indices[own]] / offsets[side, self.columns[own]]

    def combined(self, offsets: Array) -> tuple[Array, Array]:
        """The slopes of the parabolas through the samples, and by how much each column's two sides differ."""
        first = self.slopes[0, ...]
        if self.sides == 1:
            return first, np.zeros(1)
        share = np.nan_to_num(offsets[0] / (offsets[0] - offsets[1]), posinf=0.0)
        change = self.slopes[1, ...] - first
        return first + like(share[self.columns], first) * change, self.lengths(change)

    def lengths(self, entries: Array) -> Array:
        if self.pattern is None:
            return np.sqrt(to_host(namespace(entries).vecdot(entries, entries)))
        return np.sqrt(np.bincount(self.columns, entries * entries, self.flat.size))

    def matrix(self, entries: Array) -> Any:
        if self.pattern is None:
            return like(entries.T, self.x)
        return sparse.csc_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
