"""Blocks of Dask arrays. Importing this module imports Dask."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from copy import copy
from functools import partial
from itertools import count
from typing import Any, Self
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from optkit._linear import validation
from optkit._linear.rows.array import is_sparse
from optkit._linear.rows.base import HostArray
from optkit._linear.stores.base import Block, Task
from optkit._linear.stores.pairing import client_of, settled
from optkit._support.arrays import to_host
from optkit._support.threads import pools_are_closed

_CLOSED = ("closing", "closed")
_LOST = (
    "Dask no longer has the data: its client was closed, or a worker died that held scattered blocks. "
    "Build the objective again. Blocks that tasks load survive the loss of a worker."
)


class _Rounds(threading.local):
    """A count for each thread, so that fits which share a cluster or an objective count only their own."""

    count = 0


_rounds = _Rounds()


class DaskStore:
    """See `Store`. Each `run` submits one graph, so Dask recomputes whatever a lost worker held or was doing.

    One such call is a *round*. On a cluster the blocks are persisted, as are any that come from a shuffle.
    Otherwise they are computed anew in each round, since they may not fit in this machine's memory.
    """

    def __init__(self, X: Any, y: Any, weights: Any) -> None:
        X, y, weights = settled(X, y, weights)
        X = _sized(X)
        validation.check_matrix_shape(X.shape)
        self.heights: Sequence[int] = X.chunks[0]
        self.width, self.dtype = X.shape[1], X.dtype
        arrays = {"matrix": _in_row_blocks(X), "y": _aligned("y", y, self.heights)}
        if weights is not None:
            arrays["weights"] = _aligned("sample_weight", weights, self.heights)
        self._arrays: dict[str, Any] = {}
        self._graph: dict[Any, Any] = {}
        self._hold(arrays)

    @property
    def rounds(self) -> int:
        return _rounds.count

    @property
    def whole(self) -> Block:
        raise ValueError(
            "X is a Dask array, whose sums are made on its workers' CPUs. Leave backend out, or pass "
            "X.compute() if it fits on the device."
        )

    def run(self, task: Task) -> Any:
        graph, name, numbers = dict(self._graph), f"optkit-{uuid4().hex}", count()

        def add(task: Task) -> tuple[str, int]:
            key = (name, next(numbers))
            if isinstance(block := task.inputs[0], int):
                keys = [(array.name, block, *[0] * (array.ndim - 1)) for array in self._arrays.values()]
                graph[key] = (partial(_on_block, task.function, tuple(self._arrays)), *keys)
            else:
                graph[key] = (task.function, *map(add, task.inputs))  # type: ignore[arg-type]
            return key

        # The last merge runs in this process, which saves a transfer between workers.
        keys = [add(part) for part in task.inputs]  # type: ignore[arg-type]
        arrays = list(self._arrays.values())
        _rounds.count += 1
        with self._reporting_loss() as client:
            scheduler = client or ("synchronous" if pools_are_closed() else None)
            results = dask.base.get_scheduler(scheduler=scheduler, collections=arrays)(graph, keys)
        return task.function(*results)

    def restricted(self, picks: Sequence[HostArray]) -> Self:
        twin = copy(self)
        twin.heights = tuple(map(len, picks))
        twin._hold({"picks": _from_blocks(picks)})
        return twin

    def _hold(self, arrays: dict[str, Any]) -> None:
        lazy = list(arrays.values())
        with self._reporting_loss(*lazy) as client:
            held = dask.optimize(*lazy) if client is None else client.persist(lazy)
        self._arrays = self._arrays | dict(zip(arrays, held, strict=True))
        self._graph = self._graph | {key: node for array in held for key, node in array.dask.items()}

    @contextmanager
    def _reporting_loss(self, *more: Any) -> Iterator[Any]:
        """Yield the client, if any, and turn Dask's various errors for lost data into one clear error."""
        client = client_of([*self._arrays.values(), *more])
        if client and client.status in _CLOSED:
            raise RuntimeError(_LOST)
        try:
            yield client
        except Exception as error:
            if isinstance(error, CancelledError) or (client and client.status in _CLOSED):
                raise RuntimeError(_LOST) from error
            raise


def _on_block(function: Callable[[Block], Any], fields: tuple[str, ...], *values: Any) -> Any:
    return function(Block(**dict(zip(fields, values, strict=True))))


def _sized(collection: Any) -> Any:
    """A Dask array whose chunks have known sizes."""
    if not isinstance(collection, da.Array):
        if not hasattr(collection, "to_dask_array"):
            raise TypeError(f"expected a Dask array or data frame, not a {type(collection).__name__}")
        collection = collection.to_dask_array()  # `lengths=True` miscounts partitions that Dask fuses.
    return collection.copy().compute_chunk_sizes() if math.isnan(sum(collection.shape)) else collection


def _in_row_blocks(X: Any) -> Any:
    """X in dense or CSR blocks of whole rows. Blocks that are so already are left as they are."""
    if X.numblocks[1] == 1 and getattr(X._meta, "format", "csr") == "csr" and not _is_pydata(X._meta):
        return X
    meta = np.empty((0, 0), X.dtype)
    return da.blockwise(_join, "ik", X, "ij", new_axes={"k": X.shape[1]}, concatenate=False, meta=meta)


def _is_pydata(block: Any) -> bool:
    return hasattr(block, "to_scipy_sparse")


def _join(pieces: list[Any]) -> Any:
    pieces = [piece.to_scipy_sparse() if _is_pydata(piece) else piece for piece in pieces]
    if any(map(is_sparse, pieces)):
        return scipy.sparse.hstack([scipy.sparse.csr_array(piece) for piece in pieces], format="csr")
    return np.ma.hstack(pieces) if any(map(np.ma.is_masked, pieces)) else np.hstack(pieces)


def _aligned(name: str, values: Any, heights: Sequence[int]) -> Any:
    """A vector in the same blocks of rows as X."""
    n = sum(heights)
    if not validation.is_dask(values):
        values = to_host(validation.as_vector(name, values, n))
        return _from_blocks(np.split(values, np.cumsum(heights)[:-1]))
    values = _sized(values)
    validation.check_vector_shape(name, values.shape, n)
    return (values[:, 0] if values.ndim == 2 else values).rechunk((tuple(heights),))


def _from_blocks(blocks: Sequence[HostArray]) -> Any:
    """Return a Dask array whose graph holds the blocks. Unlike scattered data, they outlive any worker."""
    name = f"optkit-{uuid4().hex}"
    graph = {(name, i): block for i, block in enumerate(blocks)}
    return da.Array(graph, name, (tuple(map(len, blocks)),), blocks[0].dtype)
