"""The default linear solver of least squares, chosen by the kind of the Jacobian."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from optkit._objectives.squares import reciprocal
from optkit._support.arrays import epsilon, like, namespace, to_host
from optkit.protocols import Array, Linearization

Solver = Callable[[Linearization, Array], Callable[[Array, float], Array]]
# The damping of the Gauss-Newton step, which only keeps a column of zeros from making the system singular.
UNDAMPED = 1e-30
# A singular value is zero below this multiple of J's error. More drops real directions, less follows noise.
RANK_MARGIN = 4.0


def solver_for(model: Linearization, weights: Array) -> Callable[[Array, float], Array]:
    """A function of (v, λ) that returns (WJᵀJW + λI)⁻¹v, where W is the diagonal matrix of `weights`."""

    def iterated(vector: Array, damping: float) -> Array:
        def product(trial: Array) -> Array:
            return to_host(weights * model.product(weights * like(trial, vector))) + damping * trial

        matrix = LinearOperator(2 * tuple(vector.shape), product, dtype=float)
        return like(cg(matrix, to_host(vector).astype(float), rtol=epsilon(vector) ** 0.6)[0], vector)

    @lru_cache(1)
    def factored(damping: float) -> Any:
        ridge = 16 * epsilon(weights) * (model.lengths * weights) ** 2  # It keeps rounded pivots positive.
        matrix = (model.normal * weights * weights[:, None] + sparse.diags_array(ridge + damping)).tocsc()
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, panel_size=1, options={"SymmetricMode": True})

    if model.normal is None:
        return iterated
    if sparse.issparse(model.normal):
        return lambda vector, damping: factored(damping).solve(vector)
    values, vectors = spectrum(model, weights)
    return lambda vector, damping: vectors @ (vector @ vectors / (values + damping))


def spectrum(model: Linearization, weights: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a dense WJᵀJW, without those that J's error could explain."""
    xp = namespace(weights)
    values, vectors = xp.linalg.eigh(model.normal * weights * weights[:, None])
    if float(values[0]) > max(epsilon(weights) ** 0.5, model.precision) * float(values[-1]):
        return values, vectors
    # JᵀJ has lost too many digits, so factor J. Its rank is judged with columns of equal length.
    J = model.jacobian * (xp.sign(weights) * reciprocal(model.lengths))
    _, singular, rows = xp.linalg.svd(np.linalg.qr(J, "r") if xp is np else J, full_matrices=False)
    rank = max(int(xp.count_nonzero(singular > RANK_MARGIN * model.precision * singular[0])), 1)
    kept = singular[:rank, None] * rows[:rank, :] * (model.lengths * weights)
    _, singular, rows = xp.linalg.svd(kept, full_matrices=False)
    return singular * singular, rows.T
