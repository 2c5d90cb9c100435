"""The `workers` option: where the evaluations of a differenced gradient run."""

import math
import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Integral
from typing import Any

from optkit._support.threads import ThreadPool, pools_are_closed

# The parts into which each process's share of a batch is cut: more evens out the load, fewer sends less.
PARTS_PER_PROCESS = 4


@contextmanager
def parallel_map(workers: Any, cargo: object) -> Iterator[Any]:
    """Yield a parallel function like `map`, or None for one worker.

    It uses processes if `cargo`, the function and its arguments, can be sent to them, and otherwise threads.
    """
    if workers is None or callable(workers):
        yield workers
        return
    if not isinstance(workers, Integral) or not (int(workers) >= 1 or workers == -1):
        raise ValueError(f"workers must be a positive integer, -1 for all cores, or a map, not {workers!r}")
    count = (os.cpu_count() or 1) if workers == -1 else int(workers)
    if count == 1 or pools_are_closed():
        yield None
        return
    with ExitStack() as stack:
        processes = _processes(count, cargo, stack)
        yield partial(_map, processes, count) if processes else stack.enter_context(ThreadPool(count)).map


def _processes(count: int, cargo: object, stack: ExitStack) -> futures.Executor | None:
    if multiprocessing.current_process().daemon or not _survives(pickle.dumps, cargo):
        return None
    # Asking without `allow_none` would fix the method, and a later `set_start_method` would fail.
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    if method == "fork":
        return stack.enter_context(futures.ProcessPoolExecutor(count, multiprocessing.get_context("fork")))
    # A fresh process cannot look up a function from a notebook by its name, so loky sends the code itself.
    import cloudpickle
    import loky

    return loky.get_reusable_executor(count) if _survives(cloudpickle.dumps, cargo) else None


def _map(pool: futures.Executor, count: int, work: Callable[..., Any], items: Iterable[Any]) -> Iterable[Any]:
    if pools_are_closed():
        return map(work, items)
    items = list(items)
    return pool.map(work, items, chunksize=max(1, math.ceil(len(items) / (PARTS_PER_PROCESS * count))))


def _survives(dumps: Callable[[object], bytes], cargo: object) -> bool:
    try:
        dumps(cargo)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
