"""Data that is kept in blocks of rows, and the work that is sent to the blocks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from optkit._linear.rows.base import HostArray

# The most results, and the most numbers in them, that one task merges: fewer makes a deeper tree.
MOST_MERGED, MOST_MERGED_NUMBERS = 16, 1 << 20


class Block(NamedTuple):
    """Consecutive rows, as the caller gave them."""

    matrix: Any
    y: Any
    weights: Any = None
    picks: HostArray | None = None
    """The rows that count, if not all."""


class Task(NamedTuple):
    """`function` of the results of `inputs`, in which a number stands for that `Block`."""

    function: Callable[..., Any]
    inputs: Sequence["Task | int"]


class Store(Protocol):
    """Runs tasks where the blocks are."""

    @property
    def heights(self) -> Sequence[int]:
        """How many rows count in each block. It may be 0."""

    @property
    def width(self) -> int: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def rounds(self) -> int | None:
        """How often the calling thread has waited for workers; None where there are none."""

    def run(self, task: Task) -> Any: ...

    def restricted(self, picks: Sequence[HostArray]) -> Self:
        """The same blocks, of which only these rows count."""


def merged(merge: Callable[..., Any], tasks: Sequence[Task], numbers: int = 1) -> Task:
    """A tree that merges, in order, the results of `tasks`, each of about `numbers` numbers.

    No task takes many results, so none needs more memory when there are more blocks.
    """
    most = min(max(MOST_MERGED_NUMBERS // numbers, 2), MOST_MERGED)
    while len(tasks) > most:
        tasks = [Task(merge, tasks[first : first + most]) for first in range(0, len(tasks), most)]
    return Task(merge, tasks)


def occupied(store: Store) -> list[tuple[int, slice]]:
    """The number of each block that has rows, and the place of those among all the rows."""
    ends = np.cumsum(store.heights).tolist()
    return [(i, slice(ends[i] - height, ends[i])) for i, height in enumerate(store.heights) if height]
