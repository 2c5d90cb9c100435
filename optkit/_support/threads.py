"""The thread pool of the compiled kernels.

Kernels release the GIL and run on ordinary threads, which unlike Numba's own threading layers are safe
under fork and under fits from several threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from optkit._support.checks import check_count

Task = TypeVar("Task")
Result = TypeVar("Result")

# More threads in `map_ahead` hold more tasks in memory, while the one thread that feeds them sets the pace.
_MOST_THREADS_AHEAD = 8


def pools_are_closed() -> bool:
    """Whether the main thread has ended, after which no pool of `concurrent.futures` takes work."""
    return not threading.main_thread().is_alive()


class ThreadPool(futures.Executor):
    """A `ThreadPoolExecutor`, except that once the main thread has ended the caller does the work itself."""

    def __init__(self, threads: int) -> None:
        self._pool: futures.Executor | None = None
        with suppress(RuntimeError):  # Even importing the class is refused by then.
            self._pool = futures.ThreadPoolExecutor(threads, thread_name_prefix="optkit")

    def submit(self, work: Callable[..., Result], /, *args: Any, **keywords: Any) -> futures.Future[Result]:
        if self._pool is not None:
            with suppress(RuntimeError):
                return self._pool.submit(work, *args, **keywords)
        done: futures.Future[Result] = futures.Future()
        done.set_result(work(*args, **keywords))
        return done

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait, cancel_futures=cancel_futures)


class _Shared:
    """The state of one process."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPool(max(os.cpu_count() or 1, 8))
        self.blas_users = 0
        self.blas_threads: list[int] = []
        """Each BLAS library's own thread count, while `blas_users` hold it to one."""


_shared = _Shared()
_chosen: int | None = None


def _reset_in_child() -> None:
    global _shared
    parents, _shared = _shared, _Shared()
    if parents.blas_users:
        _set_blas_threads(parents.blas_threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)


def set_num_threads(count: int | None) -> None:
    """Set how many threads a fit may use, or restore the default with None. Results do not depend on it."""
    global _chosen
    check_count("the thread count", count)
    _chosen = None if count is None else int(count)


def get_num_threads() -> int:
    """How many threads a fit may use: by default the CPUs available, or `OMP_NUM_THREADS` if that is less."""
    if _chosen is not None:
        return _chosen
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(available, int(limit)) if limit.isdecimal() and int(limit) > 0 else available


def map_in_order(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`work` on each task, shared between the calling thread and the pool."""
    helpers = min(get_num_threads(), len(tasks)) - 1 if len(tasks) > 1 else 0
    if not helpers:
        return [work(task) for task in tasks]
    results: list[Any] = [None] * len(tasks)
    pending = list(range(len(tasks)))[::-1]

    def drain() -> None:
        while True:
            try:
                index = pending.pop()
            except IndexError:
                return
            results[index] = work(tasks[index])

    started = [_shared.pool.submit(drain) for _ in range(helpers)]
    try:
        drain()
    finally:
        pending.clear()
    for future in started:
        if not future.cancel():
            future.result()
    return results


def map_ahead(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Map a stream on threads. Unlike `Executor.map`, take only a few tasks ahead of the consumer."""
    threads = min(get_num_threads(), _MOST_THREADS_AHEAD)
    pending: deque[futures.Future[Result]] = deque()
    with ThreadPool(threads) as pool:
        for task in tasks:
            pending.append(pool.submit(copy_context().run, work, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: list[int]) -> None:
    # threadpoolctl's `limit` would also describe each library, which takes a twentieth of a small fit's time.
    for library, count in zip(_blas(), counts, strict=True):
        library.set_num_threads(count)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread.

    Its idle threads busy-wait and compete with ours, and the rounding of its sums depends on their number.
    """
    shared = _shared
    with shared.lock:
        if not shared.blas_users:
            shared.blas_threads = [library.get_num_threads() for library in _blas()]
            _set_blas_threads([1] * len(shared.blas_threads))
        shared.blas_users += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.blas_users -= 1
            if not shared.blas_users:
                _set_blas_threads(shared.blas_threads)
