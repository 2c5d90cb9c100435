"""The `workers` option: where the evaluations of a differenced gradient run."""

import math
import multiprocessing
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from numbers import Integral
from typing import Any

from optkit._support.threads import ThreadPool, pools_are_closed
from optkit._support.warning import warn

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
        yield _processes(count, cargo, stack) or stack.enter_context(ThreadPool(count)).map


def _processes(count: int, cargo: object, stack: ExitStack) -> Callable[..., Any] | None:
    if multiprocessing.current_process().daemon or not _survives(pickle.dumps, cargo):
        return None
    # Asking without `allow_none` would fix the method, and a later `set_start_method` would fail.
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    # A forked process would wait for ever on the threads of PyTorch or JAX, which it does not inherit.
    if method == "fork" and not {"torch", "jax"} & sys.modules.keys():
        pool = futures.ProcessPoolExecutor(count, multiprocessing.get_context("fork"))
        return partial(_map, stack.enter_context(pool), count)
    # A fresh process cannot look up a function from a notebook by its name, so loky sends the code itself.
    import cloudpickle
    import loky

    if not _survives(cloudpickle.dumps, cargo):
        return None
    jax = sys.modules.get("jax")
    env = {"JAX_ENABLE_X64": "1"} if jax and jax.config.jax_enable_x64 else None
    spread = partial(_map, loky.get_reusable_executor(count, env=env), count)
    return partial(_checked, spread, []) if method == "fork" else spread  # The program may rely on fork.


def _checked(spread: Any, chosen: list[Any], work: Callable[..., Any], items: Iterable[Any]) -> Any:
    """`spread`, if a first value shows that its processes have the same function, and otherwise `map`."""
    items = list(items)
    if not chosen:
        own, chosen[:] = work(items[0]), [map]
        with suppress(Exception):
            chosen[0] = spread if next(iter(spread(work, items[:1]))) == own else map
        if chosen[0] is map:
            warn("workers is ignored: fun is random, or relies on state that a newly started process lacks")
    return chosen[0](work, items)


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
