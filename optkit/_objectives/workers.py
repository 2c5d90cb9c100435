"""The `workers` option: where the evaluations of a differenced gradient run."""

import multiprocessing
import os
import pickle
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import Any


@contextmanager
def parallel_map(workers: Any, cargo: object) -> Iterator[Any]:
    """A function like `map`, or None for one worker. Threads serve where `cargo` cannot reach a process."""
    if workers is None or callable(workers):
        yield workers
        return
    if not isinstance(workers, Integral) or not (int(workers) >= 1 or workers == -1):
        raise ValueError(f"workers must be a positive integer, -1 for all cores, or a map, not {workers!r}")
    count = (os.cpu_count() or 1) if workers == -1 else int(workers)
    if count == 1:
        yield None
    elif _can_pickle(cargo) and not multiprocessing.current_process().daemon:
        with multiprocessing.Pool(count) as processes:
            yield processes.map
    else:
        with ThreadPoolExecutor(count) as threads:
            yield threads.map


def _can_pickle(cargo: object) -> bool:
    try:
        pickle.dumps(cargo)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
