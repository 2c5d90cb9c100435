"""Keeps the rows of X paired with their labels and weights, where Dask has yet to compute them.

A shuffle, a merge or `set_index` leaves the order of a partition's rows to chance. Dask repeats it for each
collection that is computed by itself, so two selections from one frame come out in different orders.
"""

import sys
from itertools import pairwise
from typing import Any

from optkit._linear.validation import is_dask
from optkit._support.warning import warn

# How Dask names the tasks that write a partition out for a local shuffle, in whatever order they finish.
_WRITER = "shuffle-partition-"
# How it names the tasks that assign rows to partitions for a sort. Each copy of the sort samples its own
# boundaries between the partitions.
_CUTTER = "set_partitions_pre"


def computed(*values: Any) -> tuple[Any, ...]:
    """`values`, with every Dask collection among them brought into memory by one computation."""
    if not any(map(is_dask, values)):
        return values
    import dask

    values = settled(*values)
    results = iter(dask.compute(*filter(is_dask, values)))
    return tuple(next(results) if is_dask(value) else value for value in values)


def settled(*values: Any) -> tuple[Any, ...]:
    """Return `values` with their rows in one common order, which is the same each time they are computed."""
    lazy = list(filter(is_dask, values))
    if not lazy:
        return values
    import dask

    if len({_sorts(value) for value in lazy if not _is_frame(value)} - {frozenset()}) > 1:
        warn(
            "X, y or sample_weight were made into arrays separately after Dask's set_index or sort_values, "
            "so rows with equal keys may be in different orders. Pass the frames themselves, or persist the "
            "sorted frame first."
        )
    shuffled = any(map(_writers, lazy))
    frames = list(filter(_is_frame, lazy))
    if not (shuffled or (client_of(lazy) and frames and not any(map(_is_fused, frames)))):
        return values
    if shuffled and any(value is not None and not (is_dask(value) and _writers(value)) for value in values):
        warn(
            "some of X, y and sample_weight have been computed, while others still await a Dask shuffle or "
            "merge, which may put their rows in another order. Take them all from one persisted frame."
        )
    # Frames share one shuffle if they are computed together. Each array has its own copy of the shuffle, so
    # those are made deterministic.
    held = iter(dask.persist(*[value if _is_frame(value) else _written_in_order(value) for value in lazy]))
    return tuple(next(held) if is_dask(value) else value for value in values)


def client_of(collections: list[Any]) -> Any:
    """The client that holds the collections' blocks, or else the one that would compute them, if any."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    if (futures := distributed.futures_of(collections)) and futures[0].client is not None:
        return futures[0].client
    scheduler = sys.modules["dask"].base.get_scheduler(collections=collections)
    owner = getattr(scheduler, "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def _is_frame(collection: Any) -> bool:
    return hasattr(type(collection), "to_dask_array")


def _writers(collection: Any) -> list[tuple[str, int]]:
    graph = (collection.optimize() if _is_frame(collection) else collection).__dask_graph__()
    return sorted(key for key in graph if isinstance(key, tuple) and str(key[0]).startswith(_WRITER))


def _is_fused(frame: Any) -> bool:
    """Whether Dask fuses the frame's partitions as it reads them, in order. `dask.persist` then fails."""
    fused = frame.optimize()
    return fused.npartitions != frame.npartitions and "shuffle" not in str(list(fused.__dask_graph__()))


def _sorts(array: Any) -> frozenset[str]:
    names = {str(key[0]) for key in array.__dask_graph__() if isinstance(key, tuple)}
    return frozenset(name for name in names if _CUTTER in name)


def _written_in_order(array: Any) -> Any:
    """`array`, with each of its shuffles made to write the partitions one after another."""
    writers = _writers(array)
    if not writers:
        return array
    graph = dict(array.__dask_graph__())
    for before, key in pairwise(writers):
        if before[0] == key[0]:
            graph[key] = (_second, before, graph[key])
    rebuild, arguments = array.__dask_postpersist__()
    return rebuild(graph, *arguments)


def _second(_: Any, result: Any) -> Any:
    return result
