"""Ordered work on threads, for functions that release the interpreter lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextvars import copy_context
from typing import TypeVar

from optkit._support.threads import ThreadPool, get_num_threads

T = TypeVar("T")
R = TypeVar("R")

# More threads hold more blocks in memory, while the one thread that feeds them sets the pace.
_MOST_THREADS = 8


def thread_count() -> int:
    """Return the number of threads worth starting."""
    return min(get_num_threads(), _MOST_THREADS)


def map_ahead(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map on threads. Unlike `Executor.map`, take only a few items ahead of the consumer."""
    threads = thread_count()
    pending: deque[Future[R]] = deque()
    with ThreadPool(threads) as pool:
        for item in items:
            pending.append(pool.submit(copy_context().run, function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
