"""A sum of squares as a run evaluates it: counted, within the bounds, and with its Jacobian."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import Differences
from optkit._objectives.jacobian import Sparsity, by_differences
from optkit._objectives.meter import Account, BudgetSpent
from optkit._support.arrays import dot, duplicate, epsilon, is_array, like, namespace, to_host
from optkit.protocols import Array, Linearization

# The least curvature under a robust loss, as a share of ρ′. Less converges faster, and overshoots more.
LEAST_CURVATURE = 0.03


class Squares(Differenced):
    """The evaluations of a `HasResiduals`. It keeps the last few, since the pieces share them."""

    def __init__(self, source: Any, shaped: Callable[[Array], Any], account: Account) -> None:
        jac = source.residual_jacobian
        self._jac: Any = Differences(jac) if isinstance(jac, str) and jac != "autodiff" else jac
        scheme = self._jac if isinstance(self._jac, Differences) else Differences("cs")
        super().__init__(lambda x: self._cost(like(self._flat(x), x)), replace(scheme, map=None), account)
        self._fun, self._shaped, self._map = source.residuals, shaped, scheme.map
        self._loss: Any = getattr(source, "robust_loss", None)
        self.inexact = scheme.scheme != "cs"
        pattern = getattr(source, "jac_sparsity", None)
        self._sparsity = None if pattern is None else Sparsity(pattern)
        self._count = 0  # The number of residuals, once the first call has shown it.
        self._seen: dict[bytes, Any] = {}
        self._models: dict[object, Linearization] = {}
        self.trials, self.most_trials = 0, math.inf  # SciPy counts and limits the calls outside differences.

    def value(self, x: Array) -> float:
        value = float(self.at(x)[1])
        self.account.note(x, value)
        return value

    def gradient(self, x: Array, value: float) -> Array:
        model = self.linearized(x)
        return model.jacobian.T @ model.residuals

    def at(self, x: Array) -> Any:
        """The residuals and the value."""
        key = to_host(x).tobytes()
        if key not in self._seen:
            if self.trials >= self.most_trials:
                raise BudgetSpent("maxfun")
            residuals = duplicate(next(self._evaluated([x], x)))
            self.trials += 1
            self._seen = dict([*self._seen.items()][-3:]) | {key: (residuals, self._cost(residuals))}
        return self._seen[key]

    def linearized(self, x: Array) -> Linearization:
        key = (to_host(x).tobytes(), self.forward)
        if key in self._models:
            return self._models[key]
        residuals, value = self.at(x)
        self._models = {}  # This frees the last Jacobian before the next is made.
        if isinstance(self._jac, Differences):
            J, error = by_differences(self, self._evaluated, self._sparsity, x, residuals, value)
        else:
            J, error = self._given(x), epsilon(x)
        weights, weighted, J = _robust(self._loss, residuals, J) if self._loss else (1.0, residuals, J)
        if is_array(J) or sparse.issparse(J):
            normal, xp = J.T @ J, namespace(x)
            squares = normal.diagonal() if xp is np else xp.linalg.diagonal(normal)
        else:  # For a normal vector z, the mean of (Jᵀz)² is the diagonal of JᵀJ.
            normal = None
            probes = np.random.default_rng(0).standard_normal((8, self._count))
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
            found = _real_vector(next(answers))
            stepped = point.dtype != x.dtype  # A complex step doubles the length.
            if not self._count and "float" in str(found.dtype):
                self.accuracy.coarsen(epsilon(found))
            self._count = self._count or found.shape[0]
            if found.shape[0] != (1 + stepped) * self._count:
                cause = f"the number of residuals changed from {self._count} to {found.shape[0]}. Return"
                cause = 'jac="cs" needs real residuals that turn complex with x, and' if stepped else cause
                raise ValueError(f"{cause} the same number at every x, with 0 for one that does not apply.")
            yield like(found[self._count :] if stepped else found, x)

    def _given(self, x: Array) -> Any:
        xp, space = namespace(x), self.account.space
        shape = (self._count, x.shape[0])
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


def _robust(loss: Any, residuals: Array, J: Any) -> tuple[Array, Array, Any]:
    """The weights of the rows under a loss, and the weighted r and J (Triggs et al., 2000, section 4.3)."""
    squares = residuals * residuals
    _, slope, bend = loss(squares)
    xp = namespace(residuals)
    weights = xp.sqrt(xp.maximum(slope + 2 * bend * squares, LEAST_CURVATURE * slope))
    weighted = slope * residuals * reciprocal(weights)
    if is_array(J):
        return weights, weighted, J * weights[:, None]
    rows = sparse.diags_array(to_host(weights))
    return weights, weighted, (rows if sparse.issparse(J) else sparse.linalg.aslinearoperator(rows)) @ J


def reciprocal(lengths: Array) -> Array:
    """1 / lengths, with 0 for a length of 0."""
    return 1 / namespace(lengths).where(lengths > 0, lengths, math.inf)


def _real_vector(answer: Any) -> Array:
    """A flat vector, with any imaginary parts after all the real ones."""
    array = answer if is_array(answer) else np.asarray(answer)
    xp = namespace(array)
    if 0 in array.shape or (xp is np and array.dtype.kind not in "biufc"):
        raise ValueError(f"residuals and their Jacobian must be arrays of numbers, not {answer!r:.80}")
    flat = array.ravel() if xp is np else xp.reshape(array, (-1,))
    paired = flat.dtype.kind == "c" if xp is np else xp.isdtype(flat.dtype, "complex floating")
    return xp.concat([xp.real(flat), xp.imag(flat)]) if paired else flat
