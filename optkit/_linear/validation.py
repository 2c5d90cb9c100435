"""Checks on a linear model's data. `first` is the index of a block's first row in the whole data."""

import math
from typing import Any

import numpy as np

from optkit._linear.rows.array import is_sparse, stored
from optkit._linear.rows.device_csr import DeviceCsr, is_device_sparse
from optkit._support.arrays import beside, detached, is_array, namespace, to_host
from optkit.losses import Loss
from optkit.protocols import Array

LABELS_SHOWN = 5
# More labels than this that are not all whole numbers are taken for a regression's targets.
MOST_FRACTIONAL_LABELS = 20


def as_matrix(X: Any) -> Any:
    """X as a dense array or a CSR matrix of real numbers."""
    if hasattr(X, "to_scipy_sparse"):  # From the `sparse` package, which Dask favours for its blocks.
        X = X.to_scipy_sparse()
    if not (is_sparse(X) or is_device_sparse(X)):
        X = as_numbers("X", X)
    check_matrix_shape(tuple(X.shape))
    if is_device_sparse(X):
        X = DeviceCsr.of(X)
    if is_sparse(X):
        X = X.tocsr()
        as_numbers("X", X.data)
    return X


def checked(matrix: Any, y: Any, weights: Any, loss: Loss, first: int = 0) -> tuple[Array, Any, Array, float]:
    """Check a block's data. Return y beside X, its distinct labels, the weights in float64, and their sum."""
    check_structure(matrix)
    model, n = stored(matrix), matrix.shape[0]
    xp, y = namespace(model), beside(as_vector("y", y, n), model)
    classes = _labels_in(y, loss, first)
    if weights is None:
        return y, classes, None, float(n)
    weights = xp.astype(beside(as_vector("sample_weight", weights, n), model), xp.float64, copy=False)
    _check_finite("sample_weight", weights, first)
    if (least := float(xp.min(weights))) < 0:
        row = first + int(xp.argmin(weights))
        raise ValueError(f"sample_weight must not be negative, but is {least:g} at row {row}")
    with np.errstate(over="ignore"):
        return y, classes, weights, float(xp.sum(weights))


def as_numbers(name: str, values: Any) -> Array:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Drop or impute them.")
    if isinstance(values, np.ndarray) or not is_array(values) or is_dask(values):
        values = np.asarray(values)
        if values.dtype == object:
            try:
                values = values.astype(float)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} must hold real numbers: {error}") from None
    if not namespace(values).isdtype(values.dtype, ("real floating", "integral", "bool")):
        hint = " optkit.sklearn.LinearClassifier takes any labels." if name == "y" else ""
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}.{hint}")
    return detached(values)


def as_vector(name: str, values: Any, n: int) -> Array:
    values = as_numbers(name, values)
    check_vector_shape(name, tuple(values.shape), n)
    return namespace(values).reshape(values, (n,))


def is_dask(candidate: object) -> bool:
    return hasattr(type(candidate), "__dask_graph__")


def check_matrix_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        remedy = "For a single feature, pass X.reshape(-1, 1)."
        raise ValueError(f"X must be two-dimensional, rows by columns, but has shape {shape}. {remedy}")
    if 0 in shape:
        raise ValueError(f"X has no {'rows' if shape[0] == 0 else 'columns'}: its shape is {shape}")


def check_vector_shape(name: str, shape: tuple[int, ...], n: int) -> None:
    if shape not in ((n,), (n, 1)):
        raise ValueError(f"X has {n} rows, so {name} must have shape ({n},), not {shape}")


def check_structure(matrix: Any) -> None:
    """Check a CSR matrix's indices, since it can be built from any numbers and no kernel checks bounds."""
    if not is_sparse(matrix):
        return
    indices, indptr = matrix.indices, matrix.indptr
    xp, used = namespace(indptr), int(indptr[-1])
    room, last = min(indices.shape[0], matrix.data.shape[0]), matrix.shape[1] - 1
    if int(indptr[0]) != 0 or used > room or bool(xp.any(indptr[1:] < indptr[:-1])):
        raise ValueError("X is a damaged CSR matrix: indptr must rise from 0 to the number of entries")
    if xp is np:  # Viewed as unsigned, negative indices are large, so the maximum finds them too.
        indices = indices.view(indices.dtype.str.replace("i", "u"))
    if used and (int(xp.max(indices[:used])) > last or (xp is not np and xp.min(indices) < 0)):
        raise ValueError(f"X is a damaged CSR matrix: it has column indices outside 0 to {last}")


def name_of(value: float) -> str:
    return "NaN" if math.isnan(value) else "infinity"


def _check_finite(name: str, values: Array, first: int = 0) -> None:
    xp = namespace(values)
    if xp.isdtype(values.dtype, "real floating") and not bool(xp.all(xp.isfinite(values))):
        row = int(xp.nonzero(~xp.isfinite(values))[0][0])
        raise ValueError(f"{name} contains {name_of(float(values[row]))} at row {first + row}")


def _classes_in(labels: Array, first: int) -> list[Any]:
    """The distinct labels, in rising order."""
    xp = namespace(labels)
    labels = xp.astype(labels, xp.int8) if labels.dtype == xp.bool else labels
    low, high = xp.min(labels), xp.max(labels)
    ends = to_host(xp.stack([low, high]))
    if not np.isfinite(ends).all():
        _check_finite("y", labels, first)
    only_ends = bool(xp.all((labels == low) | (labels == high)))
    return np.unique(ends if only_ends else to_host(labels)).tolist()  # type: ignore[no-any-return]


def _labels_in(y: Array, loss: Loss, first: int) -> list[Any]:
    """Check the targets against `loss`. Return their distinct values if it is for classes, else none."""
    if getattr(loss, "classifies", False) or getattr(loss, "multiclass", False):
        return _classes_in(y, first)
    _check_finite("y", y, first)
    if (least := getattr(loss, "least_target", None)) is not None:
        xp = namespace(y)
        y = xp.astype(y, xp.float64, copy=False)
        if float(xp.min(y)) < least:
            row, rule = int(xp.nonzero(y < least)[0][0]), f"below {least:g}" if least else "negative"
            found = f"{float(y[row]):g} at row {first + row}"
            raise ValueError(f"y must not be {rule} for the {type(loss).__name__} loss, but is {found}")
    return []


def encoding(classes: list[Any], loss: Loss, complete: bool = True) -> Any:
    """Check the number of `classes`, and return the encoding for `as_targets`.

    If `complete` is false, a long list holds only the smallest labels, so a message gives no exact count.
    """
    if not getattr(loss, "multiclass", False):
        if len(classes) in (0, 2):
            return max(classes, default=None)
        more = len(classes) > LABELS_SHOWN
        shown = ", ".join(f"{label:g}" for label in classes[:LABELS_SHOWN]) + ", ..." * more
        count = f"more than {LABELS_SHOWN}" if more and not complete else len(classes)
        raise ValueError(
            f"this loss needs labels of exactly two classes, but y has {count}: {shown}. Use "
            'loss="squared" for regression, and loss="softmax" or optkit.sklearn.LinearClassifier for more '
            "classes."
        )
    if len(classes) < 2:
        raise ValueError(f"this loss needs at least two classes, but every label in y is {classes[0]:g}")
    if len(classes) > MOST_FRACTIONAL_LABELS and (odd := next((c for c in classes if c % 1), None)):
        raise ValueError(
            f"this loss needs labels of classes, but y has {len(classes)} distinct values, such as {odd:g}. "
            'Use loss="squared" for regression, or number the classes.'
        )
    return tuple(classes)
