"""Solves with a positive semidefinite matrix, factored on the host and applied on any device."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from optkit._linear.rows.base import HostArray
from optkit._support.arrays import like, namespace, to_host
from optkit.protocols import Array

# Below this curvature, relative to the diagonal, a formed matrix has too few digits left.
FAINT = 1e-12
# The most faint directions that are measured again, at one pass over the rows each.
MOST_REFINED = 400
# The least curvature after that, relative to the first factor's: less would amplify the gradient's rounding.
REFINED_FLOOR = 1e-8


class Cholesky:
    """v ↦ matrix⁻¹v for vectors like `model`, after the least shift of the diagonal that rounding allows.

    The matrix is scaled to a unit diagonal first, so its units do not matter. It is overwritten.
    """

    def __init__(self, matrix: HostArray, model: Array) -> None:
        diagonal = matrix.diagonal()
        if not np.isfinite(diagonal).all():
            raise ValueError("the curvature overflows: X, or sample_weight, is too large. Scale it down.")
        self._scale = 1 / np.sqrt(np.where(diagonal > 1e-300, diagonal, 1.0))
        self._model = model
        self._root: Array | None = None
        self._latest: tuple[Array, Array] = (None, None)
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

    def __call__(self, vector: Array) -> Array:
        if vector is not self._latest[0]:  # Several pieces ask about the same gradient.
            self._latest = (vector, self._solve(vector))
        return self._latest[1]

    def _solve(self, vector: Array) -> Array:
        if self._root is not None:
            return (self._root @ vector) @ self._root
        if not len(self._scale):
            return vector
        half = blas.dtrsv(self._lower, self._scale * vector, lower=True)
        return self._scale * blas.dtrsv(self._lower, half, lower=True, trans=1)

    def refine(self, product: Callable[[Array], Array], unpenalized: int | None) -> int:
        """Recover the curvature that forming AᵀA rounded away, from products Aᵀ(A·v), which keep it.

        In the basis of the first factor the matrix is the identity but for its faint directions, so only
        those are measured. This is CholeskyQR2, restricted to them. Return the number of products.

        Without a penalty, `unpenalized` is the number of weights, and some directions may be flat. Solutions
        are then kept at the least norm of the weights along those.
        """
        if self._lower.diagonal().min() ** 2 > FAINT:
            return 0
        root = self._inverse_root()
        is_faint = np.linalg.norm(root / self._scale, axis=1) ** 2 > 1e-2 / FAINT
        sound, faint = root[~is_faint], root[is_faint]

        def measure(directions: HostArray) -> tuple[HostArray, HostArray]:
            """Conjugate directions of the same span, less their sound part, and their curvatures."""
            images = np.array([to_host(product(like(row, self._model))) for row in directions])
            coupling = images @ sound.T
            curvatures, turn = np.linalg.eigh(images @ directions.T - coupling @ coupling.T)
            return turn.T @ (directions - coupling @ sound), np.abs(curvatures)

        # Most faint directions without a penalty are flat, which one product with a mixture of them shows.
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
            # What is flat in a sample may not be in the whole, so steps along it are damped, not ruled out.
            root = np.vstack([root, math.sqrt(REFINED_FLOOR) * flat])
        self._root = like(root, self._model)
        return products

    def _inverse_root(self) -> HostArray:
        """R with RᵀR = matrix⁻¹."""
        return np.asarray(lapack.dtrtri(self._lower, lower=True)[0] * self._scale)
