"""A sum of squares as a run evaluates it: counted, within the bounds, and with its Jacobian."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from importlib import import_module
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np
from scipy import sparse

from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import RETRIES, SCHEMES, Differences, offsets_within
from optkit._objectives.meter import Account, BudgetSpent
from optkit._support.arrays import beside, dot, duplicate, epsilon, is_array, like, namespace, norm, to_host
from optkit.protocols import Array, Linearization

# The least curvature under a robust loss, as a share of ρ′. Less converges faster, and overshoots more.
LEAST_CURVATURE = 0.03
# A difference step grows by STRETCH, up to WIDEST of its variable or 1, while the change is within RESOLVED
# rounding errors. It shrinks if its two slopes differ by the share BENT. Stricter limits cost calls.
STRETCH, WIDEST, RESOLVED, BENT = 200.0, 1e-2, 1e4, 1e-2


class Squares(Differenced):
    """The evaluations of a `HasResiduals`. It keeps the last few, since the pieces share them."""

    def __init__(self, source: Any, shaped: Callable[[Array], Any], account: Account) -> None:
        jac, pattern = source.residual_jacobian, getattr(source, "jac_sparsity", None)
        self._jac: Any = Differences(jac) if isinstance(jac, str) and jac != "autodiff" else jac
        scheme = self._jac if isinstance(self._jac, Differences) else Differences("cs")
        super().__init__(lambda x: self._cost(like(self._flat(x), x)), replace(scheme, map=None), account)
        self._fun, self._shaped, self._map = source.residuals, shaped, scheme.map
        self._loss, self.inexact = getattr(source, "robust_loss", None), scheme.scheme != "cs"
        self._pattern: Any = None if pattern is None else sparse.csc_array(sparse.csc_array(pattern) != 0)
        self._colours = None if pattern is None else _coloured(self._pattern)
        self._count, self._seen, self._models = 0, dict[bytes, Any](), dict[object, Linearization]()
        self.trials, self.most_trials = 0, math.inf  # SciPy counts and limits the calls outside differences.

    def value(self, x: Array) -> float:
        self.account.note(x, value := float(self.at(x)[1]))
        return value

    def gradient(self, x: Array, value: float) -> Array:
        return (model := self.linearized(x)).jacobian.T @ model.residuals

    def at(self, x: Array) -> Any:
        """The residuals and the value."""
        if (key := to_host(x).tobytes()) not in self._seen:
            if self.trials >= self.most_trials:
                raise BudgetSpent("maxfun")
            residuals, self.trials = duplicate(next(self._evaluated([x], x))), self.trials + 1
            self._seen = dict([*self._seen.items()][-3:]) | {key: (residuals, self._cost(residuals))}
        return self._seen[key]

    def linearized(self, x: Array) -> Linearization:
        if (key := (to_host(x).tobytes(), self.forward)) in self._models:
            return self._models[key]
        xp, (residuals, value), self._models = namespace(x), self.at(x), {}
        differenced = isinstance(self._jac, Differences)
        J, error = self._by_differences(x, residuals, value) if differenced else (self._given(x), epsilon(x))
        weighted, weights = residuals, 1.0
        if self._loss:  # Triggs et al. (2000), section 4.3.
            _, slope, bend = self._loss(squares := residuals * residuals)
            weights = xp.sqrt(xp.maximum(slope + 2 * bend * squares, LEAST_CURVATURE * slope))
            weighted, rows = slope * residuals * reciprocal(weights), sparse.diags_array(to_host(weights))
            rows = rows if sparse.issparse(J) else sparse.linalg.aslinearoperator(rows)
            J = J * weights[:, None] if is_array(J) else rows @ J
        if is_array(J) or sparse.issparse(J):
            squares = (normal := J.T @ J).diagonal() if xp is np else xp.linalg.diagonal(normal := J.T @ J)
        else:  # For a normal vector z, the mean of (Jᵀz)² is the diagonal of JᵀJ.
            normal, probes = None, np.random.default_rng(0).standard_normal((8, self._count))
            squares = sum((J.T @ like(probe, x)) ** 2 for probe in probes) / len(probes)

        def residuals_at(y: Array) -> Array:
            return weighted + weights * (self.at(y)[0] - residuals) if self._loss else self.at(y)[0]

        self._models[key] = Linearization(weighted, J, normal, squares**0.5, error, residuals_at)
        return self._models[key]

    def _cost(self, r: Array) -> float:
        return (float(namespace(r).sum(self._loss(r * r)[0])) if self._loss else dot(r, r)) / 2

    def _flat(self, x: Array) -> Array:
        return _real_vector(self._fun(self._shaped(x)))

    def _evaluated(self, points: list[Array], x: Array) -> Iterator[Array]:
        """The residuals at each point or, for a complex step, their imaginary parts."""
        spread = self._map if len(points) > 1 else None
        self.account.charge(len(points) if spread else 0)
        answers = iter((spread or map)(self._fun, (self._shaped(duplicate(point)) for point in points)))
        for point in points:
            self.account.charge(0 if spread else 1)
            found, stepped = _real_vector(next(answers)), point.dtype != x.dtype
            if not self._count and "float" in str(found.dtype):
                self.accuracy.coarsen(epsilon(found))
            self._count = self._count or found.shape[0]
            if found.shape[0] != (1 + stepped) * self._count:
                cause = f"the number of residuals changed from {self._count} to {found.shape[0]}. Return"
                cause = 'jac="cs" needs real residuals that turn complex with x, and' if stepped else cause
                raise ValueError(f"{cause} the same number at every x, with 0 for one that does not apply.")
            yield like(found[self._count :] if stepped else found, x)

    def _given(self, x: Array) -> Any:
        shape, xp, space = (self._count, x.shape[0]), namespace(x), self.account.space
        if callable(self._jac):
            J = self._jac(self._shaped(duplicate(x)))
        elif xp is np and not (space and space.structure and space.structure.jax):
            raise TypeError('jac="autodiff" needs x0 in PyTorch or JAX. Leave jac out to use differences.')
        else:
            library = import_module("torch.func" if "torch" in xp.__name__ else "jax")
            J = (library.jacfwd if shape[0] >= shape[1] else library.jacrev)(self._flat)(x)
        if sparse.issparse(J):
            J = sparse.csr_array(sparse.vstack([J.real, J.imag]) if J.dtype.kind == "c" else J, dtype=x.dtype)
        elif is_array(J) or not hasattr(J, "T"):
            flat = like(_real_vector(J), x)
            fits = flat.shape[0] == math.prod(shape) and (np.shape(J) != shape[::-1] or shape[0] == shape[1])
            J = xp.reshape(duplicate(flat), shape) if fits else J
        if np.shape(J) != shape:
            raise ValueError(f"the Jacobian has shape {tuple(np.shape(J))}, but must have shape {shape}")
        return J

    def _by_differences(self, x: Array, residuals: Array, value: float) -> tuple[Any, float]:
        """The Jacobian and its relative error. Columns of one colour share their evaluations."""
        xp, flat, given, pattern = namespace(x), to_host(x), self.differences, self._pattern
        dense, shape, (lower, upper) = pattern is None, (self._count, flat.size), self.limits
        if not dense and pattern.shape != shape:
            raise ValueError(f"jac_sparsity has shape {pattern.shape}, but must have shape {shape}")
        colours = np.arange(flat.size) if self._colours is None else self._colours
        columns = colours[:, None] if dense else np.repeat(np.arange(flat.size), np.diff(pattern.indptr))

        def lengths(J: Array) -> Array:
            return np.sqrt(to_host(xp.vecdot(J, J)) if dense else np.bincount(columns, J * J, flat.size))

        count, noise = (
            1 + (self.inexact and not self.forward),
            self.accuracy.measured_noise(value) / (value or 1),
        )
        precision = max(self.precision(x), min(noise, 1e-4) if count == 2 else 0.0)
        usual = precision ** (1 / (count + 1) if self.inexact else SCHEMES["cs"])
        steps = np.ravel(usual if given.automatic else given.relative_step) * self.lengths(flat)
        steps /= np.maximum(np.abs(flat), 1) ** ((count - 1) / 3)  # A large variable may be a position.
        home = flat if "jax" in xp.__name__ else x  # JAX's arrays cannot be filled.
        form, pending = (count, *(shape[::-1] if dense else columns.shape)), np.ones(flat.size, bool)
        noisy, last = ~pending, np.full(flat.size, np.inf)
        slopes = (xp := namespace(home)).empty(form, dtype=x.dtype, device=home.device)
        for _ in range(RETRIES + 1):
            moved = flat + offsets_within(steps, flat - lower, upper - flat, count)
            moved = moved.clip(lower, upper).astype(flat.dtype) if self.inexact else flat + 1j * steps[None]
            offsets = np.where(moved == flat, np.inf, moved - flat) if self.inexact else steps[None]
            places = [(side, colour) for colour in set(colours[pending].tolist()) for side in range(count)]
            points = [beside(np.where(colours == colour, moved[side], flat), x) for side, colour in places]
            for (side, colour), answer in zip(places, self._evaluated(points, x), strict=True):
                rise = beside(answer - residuals if self.inexact else duplicate(answer), home)
                if dense:
                    rise *= 1 / float(offsets[side, colour])
                    slopes[side, colour, :] = rise
                else:
                    own = np.flatnonzero(colours[columns] == colour)
                    slopes[side, own] = rise[pattern.indices[own]] / offsets[side, columns[own]]
            J, bend = slopes[0, ...], np.zeros(1)
            if count == 2:  # The slope of the parabola through the samples.
                share = np.nan_to_num(offsets[0] / (offsets[0] - offsets[1]), posinf=0.0)
                J, bend = J + like(share[columns], home) * (slopes[1, ...] - J), lengths(slopes[1, ...] - J)
            sizes, widest = lengths(J), WIDEST * np.maximum(np.abs(flat), 1.0)
            least = RESOLVED * precision * np.fmax.reduce(sizes * np.abs(flat), initial=norm(residuals))
            # Slopes that disagree call for a shorter step, unless one has shown that the cause is noise.
            bent = (bend > BENT * sizes) & (sizes * steps > least)
            noisy |= np.isfinite(last) & ~(bend / sizes < last / 2)
            last = np.where(bent, bend / sizes, np.inf)
            longer = (np.maximum(sizes, bend) * steps <= least) | (bent & noisy)
            factor = np.where(longer, STRETCH, np.where(bent | ~np.isfinite(sizes), STRETCH**-0.5, 1.0))
            steps, before = np.minimum(factor * steps, widest), steps
            if not (given.automatic and self.inexact and (pending := steps != before).any()):
                break
        J = like(J.T, x) if dense else sparse.csc_array((J, pattern.indices, pattern.indptr), shape)
        return J, precision / usual if self.inexact else precision


def reciprocal(lengths: Array) -> Array:
    """1 / lengths, with 0 for a length of 0."""
    return 1 / namespace(lengths).where(lengths > 0, lengths, math.inf)


def _coloured(pattern: Any) -> Array:
    """Greedy colours for the columns, unequal where two share a row (Curtis, Powell and Reid, 1974)."""
    taken, colours = [0] * pattern.shape[0], []  # Each row has a bit for each colour in it.
    for start, end in pairwise(pattern.indptr.tolist()):
        used = reduce(or_, map(taken.__getitem__, rows := pattern.indices[start:end].tolist()), 0)
        colours.append((first := ~used & (used + 1)).bit_length() - 1)
        for row in rows:
            taken[row] |= first
    return np.array(colours)


def _real_vector(answer: Any) -> Array:
    """A flat vector, with any imaginary parts after all the real ones."""
    xp = namespace(array := answer if is_array(answer) else np.asarray(answer))
    if 0 in array.shape or (xp is np and array.dtype.kind not in "biufc"):
        raise ValueError(f"residuals and their Jacobian must be arrays of numbers, not {answer!r:.80}")
    flat = array.ravel() if xp is np else xp.reshape(array, (-1,))
    paired = flat.dtype.kind == "c" if xp is np else xp.isdtype(flat.dtype, "complex floating")
    return xp.concat([xp.real(flat), xp.imag(flat)]) if paired else flat
