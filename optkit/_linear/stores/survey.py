"""The checks on data in blocks. They take one request to the workers, and read few rows of a dense X."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optkit._linear import validation
from optkit._linear.centring import SAMPLED_ROWS, spread_rows
from optkit._linear.rows.array import is_sparse, stored
from optkit._linear.rows.block import stacked
from optkit._linear.stores.base import Block, Store, Task, merged, occupied
from optkit._support.arrays import namespace
from optkit.losses import Loss


class Survey(NamedTuple):
    classes: list[Any]
    """The distinct labels. If the loss allows only two, this holds at most the smallest few."""
    sample: Any  #: The least and the greatest entry of each column in a few rows of each block.
    weight: float
    entries: int
    stored_bytes: int


def survey(store: Store, loss: Loss) -> Survey:
    most = None if getattr(loss, "multiclass", False) else validation.LABELS_SHOWN + 1
    inspect = partial(_inspect, store.width, loss, most, SAMPLED_ROWS // len(store.heights) + 2)
    tasks = [Task(partial(inspect, rows), [i]) for i, rows in occupied(store)]
    found: Survey | ValueError = store.run(merged(partial(_merge, most), tasks))
    if isinstance(found, ValueError):
        raise found
    return found


def _inspect(
    width: int, loss: Loss, most: int | None, sampled: int, rows: slice, block: Block
) -> Survey | ValueError:
    """Check one block. An error is returned and not raised, so that the first in the data is reported."""
    height = rows.stop - rows.start
    try:
        matrix = validation.as_matrix(block.matrix)
        values = stored(matrix)
        if namespace(values) is not np:
            raise ValueError(f"the blocks of X must be in the host's memory, not {type(block.matrix)}")
        if matrix.shape != (height, width):
            raise ValueError(
                f"the block of X at row {rows.start} has shape {matrix.shape}, but its chunks say "
                f"{(height, width)}. X.compute_chunk_sizes() corrects them."
            )
        _, classes, weights, weight = validation.checked(matrix, block.y, block.weights, loss, rows.start)
    except ValueError as error:
        return error
    index_bytes = matrix.indices.nbytes + matrix.indptr.nbytes if is_sparse(matrix) else 0
    sample = _extremes(matrix[spread_rows(height, weights, sampled)])
    return Survey(classes[:most], sample, weight, values.size, values.nbytes + index_bytes)


def _merge(most: int | None, *parts: Any) -> Survey | ValueError:
    for part in parts:
        if isinstance(part, ValueError):
            return part
    classes, samples, *totals = zip(*parts, strict=True)
    return Survey(sorted(set().union(*classes))[:most], _extremes(stacked(*samples)), *map(sum, totals))


def _extremes(rows: Any) -> Any:
    if rows.shape[0] <= 2:
        return rows
    return stacked(rows.min(axis=0).reshape(1, -1), rows.max(axis=0).reshape(1, -1))
