"""Linear solves with a positive semidefinite matrix, which is factored on the host and used on any device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from optkit._linear.rows.base import HostArray
from optkit._support.arrays import like, namespace, to_host
from optkit.protocols import Array

# A direction is *faint* if its curvature, relative to the diagonal, is below this. Rounding in forming the
# matrix leaves too few correct digits of such a curvature.
FAINT = 1e-12
# The largest number of faint directions that are measured again. Each takes one pass over the rows.
MOST_REFINED = 400
# The least curvature that a direction is given after it is measured again, relative to its curvature in the
# first factor. Less would amplify the rounding errors in the gradient.
REFINED_FLOOR = 1e-8


class Solver(ABC):
    """v ↦ M⁻¹v. It remembers its latest answer, since several pieces ask about the same gradient."""

    _latest: tuple[Array, Array] = (None, None)

    def __call__(self, vector: Array) -> Array:
        if vector is not self._latest[0]:
            self._latest = (vector, self._solve(vector))
        return self._latest[1]

    @abstractmethod
    def _solve(self, vector: Array) -> Array: ...


class Cholesky(Solver):
    """The function v ↦ matrix⁻¹v, for vectors of the same backend and device as `model`.

    The matrix is first scaled to a unit diagonal, so its units do not matter. The diagonal is then increased
    by about the least amount that lets the factorization succeed despite rounding. The matrix is overwritten.
    """

    def __init__(self, matrix: HostArray, model: Array) -> None:
        diagonal = matrix.diagonal()
        if not np.isfinite(diagonal).all():
            raise ValueError("the curvature overflows: X, or sample_weight, is too large. Scale it down.")
        self._scale = 1 / np.sqrt(np.where(diagonal > 1e-300, diagonal, 1.0))
        self._model = model
        self._root: Array | None = None
        if not len(matrix):
            return
        matrix *= self._scale
        matrix *= self._scale[:, None]
        shift, failed = 1e-15 * math.sqrt(len(matrix)), True
        while failed:
            matrix.flat[:: len(matrix) + 1] = 1 + shift
            self._lower, failed = lapack.dpotrf(matrix.T, lower=True)
            shift *= 30
        if namespace(model) is not np:  # The array API has no triangular solve.
            self._root = like(self._inverse_root(), model)

    def _solve(self, vector: Array) -> Array:
        if self._root is not None:
            return (self._root @ vector) @ self._root
        if not len(self._scale):
            return vector
        half = blas.dtrsv(self._lower, self._scale * vector, lower=True)
        return self._scale * blas.dtrsv(self._lower, half, lower=True, trans=1)

    def refine(self, product: Callable[[Array], Array], unpenalized: int | None) -> int:
        """Recover the curvature that was lost to rounding in AᵀA, from products Aᵀ(A·v), which keep it.

        In the basis of the first factor, the matrix is the identity except in its faint directions, so only
        those are measured. This is CholeskyQR2, restricted to them. Return the number of products.

        `unpenalized` is None if there is a penalty, and otherwise the number of weights. Some directions may
        then be flat. Of solutions that differ only along those, the one with the least weights is chosen.
        """
        # The least pivot may be far above the least curvature, which LAPACK estimates from below.
        if self._lower.diagonal().min() ** 2 > FAINT < 10 * lapack.dpocon(self._lower, 1.0, uplo="L")[0]:
            return 0
        root = self._inverse_root()
        is_faint = np.linalg.norm(root / self._scale, axis=1) ** 2 > 1e-2 / FAINT
        sound, faint = root[~is_faint], root[is_faint]

        def measure(directions: HostArray) -> tuple[HostArray, HostArray]:
            """Return mutually conjugate combinations of `directions`, and their curvatures.

            They are also made conjugate to the `sound` directions, which are those that are not faint.
            """
            images = np.array([to_host(product(like(row, self._model))) for row in directions])
            coupling = images @ sound.T
            curvatures, turn = np.linalg.eigh(images @ directions.T - coupling @ coupling.T)
            return turn.T @ (directions - coupling @ sound), np.abs(curvatures)

        # Without a penalty, the faint directions are usually all flat. One product with a mixture tests that.
        mixture = np.cos(np.arange(len(faint)))[None, :] @ faint / math.sqrt(len(faint))
        products, curvatures = int(unpenalized is not None), np.zeros(len(faint))
        if unpenalized is None or measure(mixture)[1][0] > FAINT:
            if len(faint) > MOST_REFINED:
                return products
            (faint, curvatures), products = measure(faint), products + len(faint)
        is_flat = (curvatures <= 100 * FAINT) & (unpenalized is not None)
        root = np.vstack([sound, faint[~is_flat] / np.sqrt(curvatures[~is_flat, None] + REFINED_FLOOR)])
        if is_flat.any():
            flat, weights = faint[is_flat], slice(unpenalized)
            root -= np.linalg.lstsq(flat[:, weights].T, root[:, weights].T)[0].T @ flat
            # A direction may be flat only for a sample, so steps along it are damped and not forbidden.
            root = np.vstack([root, math.sqrt(REFINED_FLOOR) * flat])
        self._root = like(root, self._model)
        return products

    def _inverse_root(self) -> HostArray:
        """R with RᵀR = matrix⁻¹."""
        return np.asarray(lapack.dtrtri(self._lower, lower=True)[0] * self._scale)
