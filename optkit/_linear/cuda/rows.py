"""`Rows` on CuPy. A kernel is used only after it has agreed with the plain array code on that device."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from optkit._linear.cuda import csr, dense, multiclass
from optkit._linear.cuda.launch import cupy, nothing
from optkit._linear.cuda.loss import SOFTMAX, FusedLoss, fused
from optkit._linear.rows.array import ArrayRows, Trial, is_sparse
from optkit._linear.rows.base import HostArray, hessian_columns
from optkit._linear.rows.device_csr import CupyCsr, DeviceCsrRows
from optkit._support.arrays import beside, to_host
from optkit._support.warning import warn
from optkit.losses import Loss, Softmax
from optkit.protocols import Array

# From this many columns on, matrix products are limited by arithmetic, which cuBLAS does faster.
CUBLAS_COLUMNS = 128
# How much a kernel may differ from the plain code. A curvature from differences has about ten good digits.
TOLERANCE = 1e-7

_verdicts: dict[tuple[Any, ...], bool] = {}


class FusedRows(ArrayRows):
    """Several vectors meet a dense X in one matrix product, which reads X once for all."""

    _products: Any = dense

    def times(self, vector: Array) -> Array:
        if self._is_matrix_product(vector):
            return super().times(vector)
        return _on_stack(partial(self._products.times, self.matrix), vector)

    def transposed_times(self, coefficients: Array, square: bool = False) -> Array:
        if self._is_matrix_product(coefficients):
            return super().transposed_times(coefficients, square)
        return self._by_column(coefficients, nothing(), square)

    def multiclass_matrix(self, loss: Loss, x: Array, outputs: HostArray, places: HostArray) -> HostArray:
        columns = map(self._weigh, hessian_columns(loss, self.times(beside(x, self.y)), self._targets))
        return _mirrored(multiclass.hessian(self.matrix, columns, outputs, places))

    def row_gram(self) -> HostArray:
        return super().row_gram() if self._suits_cublas else _mirrored(self._products.row_gram(self.matrix))

    def packed_sums(self, loss: Loss, z: Array) -> Array:
        if (kernels := self._kernels(loss, z)) is None:
            return super().packed_sums(loss, z)
        derivatives, values = kernels.derivatives(self.y, self.weights, z)
        if not self._is_matrix_product(z):
            return self._by_column(derivatives, values)
        # On no columns, our kernel makes only the last two sums.
        ends = dense.transposed_times(self.matrix[:, :0], derivatives, values, False)
        return cupy().concatenate([self._column_sums(derivatives), ends], axis=1)

    def trial_along(self, loss: Loss, start: Array, rate: Array) -> Trial:
        if (kernels := self._kernels(loss, start)) is None:
            return super().trial_along(loss, start, rate)
        return lambda step: tuple(to_host(kernels.trial(self.y, self.weights, start, rate, step)).tolist())

    def _curvatures_at(self, loss: Loss, z: Array, probe_z: Array | None) -> Array:
        if z.ndim == 2 or (kernels := self._kernels(loss, z)) is None:
            return super()._curvatures_at(loss, z, probe_z)
        return kernels.curvatures(self.y, self.weights, z, z if probe_z is None else probe_z)

    def _gram(self, curvatures: Array) -> HostArray:
        if self._suits_cublas:
            return super()._gram(curvatures)
        return _mirrored(_on_stack(partial(self._products.gram, self.matrix), curvatures))

    def _is_matrix_product(self, vectors: Array) -> bool:
        return vectors.ndim == 2 and not is_sparse(self.matrix)

    def _views(self, split: bool) -> Iterator[tuple[slice, Any]]:
        """CuPy copies a strided factor, so such an X is multiplied in blocks."""
        return super()._views(split or not (is_sparse(self.matrix) or self.matrix.flags.forc))

    @property
    def _suits_cublas(self) -> bool:
        suits = not is_sparse(self.matrix) and self.matrix.dtype == np.float64 and self.matrix.flags.forc
        return suits and self.shape[1] >= CUBLAS_COLUMNS

    def _by_column(self, coefficients: Array, tail: Array, square: bool = False) -> Array:
        product = partial(self._products.transposed_times, self.matrix, tail=tail, squared=square)
        return _on_stack(product, coefficients)

    def _kernels(self, loss: Loss, z: Array) -> FusedLoss | None:
        kernels = fused(loss) if z.ndim == 1 else SOFTMAX if type(loss) is Softmax else None
        if kernels is None:
            return None
        key = (type(z), z.device.id, self.y.dtype, kernels.kernels)
        compare = partial(_compare_losses, loss, kernels, self.y.dtype)
        return kernels if _agrees(key, f"the loss {type(loss).__name__}", compare) else None


class FusedCsrRows(FusedRows, DeviceCsrRows):
    _products = csr

    def _rows_at(self, index: Array) -> Any:
        return csr.take(self.matrix, index)


def cupy_rows(plain: ArrayRows) -> ArrayRows:
    """The same rows with our kernels, or `plain` if those do not work on its device."""
    matrix, y = plain.matrix, plain.y
    kind = FusedCsrRows if is_sparse(matrix) else FusedRows
    arrays = (matrix.data, matrix.indices, matrix.indptr) if is_sparse(matrix) else (matrix,)
    dtypes = tuple(array.dtype for array in arrays)
    compare = partial(_compare_products, kind, type(plain), dtypes)
    with plain.running():
        works = _agrees((type(y), y.device.id, dtypes), "products with X", compare)
    return kind(matrix, y, plain.weights) if works else plain


def _agrees(key: tuple[Any, ...], subject: str, compare: Callable[[], list[tuple[Any, Any]]]) -> bool:
    if key not in _verdicts:
        try:
            alike = partial(np.allclose, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)
            agree = all(alike(to_host(ours), to_host(plain)) for ours, plain in compare())
            fault = None if agree else "differ from the plain array code"
        except Exception as error:  # From the compiler, the driver or a missing library.
            fault = f"failed ({type(error).__name__}: {error})"
        _verdicts[key] = fault is None
        if fault:
            remedy = "Plain array code is used in their place, which gives the same results more slowly."
            warn(f"optkit's CUDA kernels for {subject} {fault}. {remedy}")
    return _verdicts[key]


def _compare_products(
    ours: type[ArrayRows], plain: type[ArrayRows], dtypes: tuple[Any, ...]
) -> list[tuple[Any, Any]]:
    """Return pairs of our results and the plain code's, on data large enough that sums have several lanes."""
    rng, send = np.random.default_rng(0), cupy().asarray
    pairs: list[tuple[Any, Any]] = []
    for n, d in ((150, 6), (3, 120)):
        matrix: Any = rng.integers(4, size=(n, d)).astype(dtypes[0])
        if len(dtypes) == 1:
            matrix = send(matrix)
        else:
            host = scipy.sparse.csr_array(matrix)
            parts = zip((host.data, host.indices, host.indptr), dtypes, strict=True)
            matrix = CupyCsr(*[send(part.astype(dtype)) for part, dtype in parts], width=d)  # type: ignore[misc]
        vector, weights, picks = send(rng.random(d + 1)), send(rng.random(n)), rng.integers(n, size=n)
        both = [kind(matrix, weights, None).take(picks) for kind in (ours, plain)]
        answers = [(r.times(vector), r._gram(weights), r.row_gram()) for r in both]
        block = multiclass.hessian(both[0].matrix, [weights[None, :]], np.zeros(d + 1), np.arange(d + 1))
        pairs += [*zip(*answers, strict=True), (_mirrored(block), both[1]._gram(weights))]
        pairs += [tuple(r.transposed_times(weights, square) for r in both) for square in (False, True)]
    return pairs


def _compare_losses(loss: Loss, kernels: FusedLoss, dtype: Any) -> list[tuple[Any, Any]]:
    rng, send = np.random.default_rng(0), cupy().asarray
    labels = [-1, 1] if getattr(loss, "classifies", False) else [0, 0.25, 1, 3]
    z = np.repeat([-30, -2.1, -0.6, -0.03, 0.02, 0.4, 0.93, 1.7, 30], len(labels))
    y = send(np.resize(labels, len(z)).astype(dtype))
    z = np.array([z, -z, z[::-1] / 2, z / 3]) if kernels is SOFTMAX else z
    z, rate, weights = send(z), send(rng.normal(size=z.shape)), send(rng.random(y.size))
    plain = ArrayRows(weights[:, None], y, weights)
    derivatives, values = kernels.derivatives(y, weights, z)
    pairs = [
        (kernels.trial(y, weights, z, rate, 0.5), np.array(plain.trial_along(loss, z, rate)(0.5))),
        (values, weights * loss.value(z, plain._targets)),
        (derivatives, weights * loss.derivative(z, plain._targets)),
    ]
    if kernels is not SOFTMAX:
        pairs.append((kernels.curvatures(y, weights, z, rate), plain._curvatures_at(loss, z, rate)))
    return pairs


def _on_stack(product: Callable[[Array], Array], vectors: Array) -> Array:
    return product(vectors) if vectors.ndim == 2 else product(vectors[None, :])[0]


def _mirrored(upper: Array) -> HostArray:
    matrix = np.triu(to_host(upper))
    return matrix + np.triu(matrix, 1).mT
