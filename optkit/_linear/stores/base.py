"""Data that is kept in blocks of rows, and the work that is sent to the blocks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from optkit._linear.rows.base import HostArray

# One task merges at most this many results, with about this many numbers in all. Fewer makes a deeper tree.
MOST_MERGED, MOST_MERGED_NUMBERS = 16, 1 << 20


class Block(NamedTuple):
    """Consecutive rows, as the caller gave them."""

    matrix: Any
    y: Any
    weights: Any = None
    picks: HostArray | None = None  #: The indices of the rows that are used, or None if all are.


class Task(NamedTuple):
    """A call of `function` on the results of `inputs`. An integer input is the index of a `Block`."""

    function: Callable[..., Any]
    inputs: Sequence["Task | int"]


class Store(Protocol):
    """Runs tasks where the blocks are."""

    heights: Sequence[int]  #: The number of rows in use in each block. It may be 0.
    width: int
    dtype: np.dtype[Any]

    @property
    def rounds(self) -> int | None:
        """How many times the calling thread has waited for workers, or None if there are no workers."""

    @property
    def whole(self) -> Block:
        """All the data as one block."""

    def run(self, task: Task) -> Any: ...

    def restricted(self, picks: Sequence[HostArray]) -> Self:
        """Return a store of the same blocks that uses only the rows `picks` of each."""


def merged(merge: Callable[..., Any], tasks: Sequence[Task], numbers: int = 1) -> Task:
    """A tree that merges, in order, the results of `tasks`, each of about `numbers` numbers.

    No task takes many results, so none needs more memory when there are more blocks.
    """
    most = min(max(MOST_MERGED_NUMBERS // numbers, 2), MOST_MERGED)
    while len(tasks) > most:
        tasks = [Task(merge, tasks[first : first + most]) for first in range(0, len(tasks), most)]
    return Task(merge, tasks)


def occupied(store: Store) -> list[tuple[int, slice]]:
    """Return the index of each block that has rows, with the slice of all the rows that it holds."""
    ends = np.cumsum(store.heights).tolist()
    return [(i, slice(ends[i] - height, ends[i])) for i, height in enumerate(store.heights) if height]
