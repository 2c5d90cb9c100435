"""Checks the caller's X, y and weights, and wraps them in the `Rows` that suit where X is stored."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from optkit._linear import validation
from optkit._linear.centring import far_centre, shifted, spread_rows
from optkit._linear.curvature.models import LARGEST_FACTOR
from optkit._linear.rows.array import ArrayRows, is_sparse, stored
from optkit._linear.rows.base import HostArray, Rows
from optkit._linear.rows.block import BlockRows
from optkit._linear.rows.relayed import RelayedRows
from optkit._linear.rows.resident import COMPILED_ENTRIES, as_targets, resident_rows
from optkit._linear.stores.base import Store
from optkit._linear.stores.mapped import MappedStore, is_worth_streaming
from optkit._linear.stores.pairing import computed
from optkit._linear.stores.survey import survey
from optkit._linear.transfer import to_numpy
from optkit._support.arrays import beside, device_of, namespace, to_host
from optkit.losses import Hinge, Loss

# An X of up to this many entries is searched for NaN at once. In a larger one, the first pass notices it.
EAGER_CHECK_ENTRIES = 250_000
# With more variables than this, operations on vectors are assumed to take longer on the host than on a
# device, despite the device's overhead of launches and waits.
MOST_HOST_VARIABLES = 50_000
# The least entries in a block of centred data. More leaves the cache, and fewer takes more calls.
CENTRED_ENTRIES = 1 << 18


class Data(NamedTuple):
    rows: Rows
    total_weight: float
    single_precision: bool
    classes: tuple[Any, ...]
    sample: Any = None  #: Some rows of an X that is in blocks.


def prepare(X: Any, y: Any, sample_weight: Any, loss: Loss) -> Data:
    if validation.is_dask(X):
        from optkit._linear.stores.dask import DaskStore

        data = _in_blocks(DaskStore(X, y, sample_weight), loss)
    else:
        X, y, sample_weight = computed(X, y, sample_weight)
        matrix = validation.as_matrix(X)
        if is_worth_streaming(matrix):
            data = _in_blocks(MappedStore(matrix, y, sample_weight), loss)
        else:
            with device_of(stored(matrix)):
                data = _in_memory(matrix, y, sample_weight, loss)
    if not 0 < (total := data.total_weight) < math.inf:
        cause = f"sample_weight must have a positive, finite sum, not {total:g}"
        raise ValueError(f"{cause}: is every weight zero?")
    if data.rows.entries <= EAGER_CHECK_ENTRIES:
        check_finite(data.rows)
    return data


def centre_of(rows: Rows, sample: Any = None) -> HostArray | None:
    """See `far_centre`. X in blocks comes with its `sample`. X on a device is not searched."""
    if sample is None:
        if namespace((plain := rows.plain()).y) is not np:
            return None
        sample = plain.matrix[spread_rows(rows.shape[0], plain.weights)]
    return far_centre(sample, rows.entries < COMPILED_ENTRIES)


def shift(rows: Rows, centre: HostArray) -> Rows:
    """Subtract `centre` from each row. A large X on the host is shifted a block at a time, as it is read."""
    if isinstance(rows, BlockRows):
        return rows.shifted(centre)
    plain = rows.plain()
    if namespace(plain.y) is not np or rows.entries < COMPILED_ENTRIES:
        return resident_rows(shifted(plain.matrix, centre), plain.y, plain.weights)
    store = MappedStore(plain.matrix, plain.y, plain.weights, max(CENTRED_ENTRIES, rows.shape[1] ** 2))
    return BlockRows(store, None, rows.entries, int(8 * rows.entries)).shifted(centre)


def check_finite(rows: Rows) -> None:
    with rows.running():
        found = rows.find_non_finite()
    if found:
        row, column, value = found
        name = validation.name_of(value)
        raise ValueError(f"X contains {name} at row {row}, column {column}. Drop or impute it.")


def moved(rows: Rows, send: Callable[[Any], Any]) -> Rows:
    """Return `rows` on the backend to which `send` copies arrays, or `rows` itself if it is already there."""
    if send(probe := rows.zeros(0)) is probe:
        return rows
    plain = rows.plain()
    weights = None if plain.weights is None else send(plain.weights)
    return resident_rows(validation.as_matrix(send(plain.matrix)), send(plain.y), weights)


def with_host_vectors(rows: Rows, loss: Loss, variables: int) -> tuple[Rows, Loss] | None:
    """Return `Rows` that take NumPy vectors, and the loss for them, or None if they would be no quicker."""
    if not isinstance(rows, ArrayRows) or namespace(rows.y) is np:
        return None
    # The hinge on wide sparse data needs dual sweeps, which are sequential and so run only on the host.
    sweeps = loss == Hinge() and is_sparse(rows.matrix) and rows.shape[1] > min(rows.shape[0], LARGEST_FACTOR)
    if (sweeps and rows.entries >= COMPILED_ENTRIES) or shares_host_memory(stored(rows.matrix)):
        is_ours = type(loss).__module__ == Loss.__module__
        return moved(rows, to_numpy), loss if is_ours else _given_arrays_like(rows.y, loss)
    return (RelayedRows(rows), loss) if variables <= MOST_HOST_VARIABLES else None


def _given_arrays_like(model: Any, loss: Loss) -> Any:
    """Wrap `loss` to take NumPy arrays, since a user's loss may work only in the library of `model`."""

    def call(method: Callable[..., Any], *arrays: Any) -> Any:
        return to_host(method(*(beside(array, model) for array in arrays)))

    names = ("value", "derivative", "curvature", "curvature_product")
    methods = {name: partial(call, getattr(loss, name)) for name in names if hasattr(loss, name)}
    return SimpleNamespace(**methods, multiclass=getattr(loss, "multiclass", False))


def shares_host_memory(array: Any) -> bool:
    """Whether `array` is a tensor that NumPy can view."""
    return getattr(array, "is_cpu", False) and "bfloat" not in str(array.dtype)


def _in_memory(matrix: Any, y: Any, sample_weight: Any, loss: Loss) -> Data:
    y, classes, weights, total = validation.checked(matrix, y, sample_weight, loss)
    rows = resident_rows(matrix, as_targets(y, validation.encoding(classes, loss)), weights)
    return Data(rows, total, matrix.dtype == namespace(y).float32, tuple(classes))


def _in_blocks(store: Store, loss: Loss) -> Data:
    found = survey(store, loss)
    encoding = validation.encoding(found.classes, loss, complete=False)
    rows = BlockRows(store, encoding, found.entries, found.stored_bytes)
    return Data(rows, found.weight, store.dtype == np.float32, tuple(found.classes), found.sample)
