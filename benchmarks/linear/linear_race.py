"""Races optkit against a task's peers, each in a process of its own with limits on time and memory."""

import json
import math
import multiprocessing
import resource
import signal
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from time import perf_counter, process_time, sleep
from typing import Any, NamedTuple, Self

from benchmarks.linear.linear_task import Peer, Task

TOLERANCES = [10 ** (-k / 2) for k in range(21)]
# The limits of one run of a peer: seconds of processor time, and bytes of address space.
MOST_SECONDS, MOST_BYTES = 30.0, 12 << 30
# A peer is dropped once it needs this multiple of the best peer's processor time. Two threads may halve it.
HOPELESS = 2.2


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    sleep(0.15)  # The last solver's idle threads stop spinning.
    began = perf_counter()
    answer = work()
    return perf_counter() - began, answer


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    x: Any


class Runner:
    """A peer in a forked process, which has prepared its input and waits for tolerances."""

    def __init__(self, peer: Peer, task: Task) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(target=_serve, args=(peer, task, theirs))
        self._process.start()
        theirs.close()
        self._pipe.recv()  # An error here, such as a missing package, stops the benchmark.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._process.kill()
        self._process.join()

    def run(self, tolerance: float, limit: float = MOST_SECONDS) -> Run | None:
        """None if the peer went over a limit or failed."""
        self._pipe.send((tolerance, limit))
        try:
            return self._pipe.recv()
        except EOFError:
            return None


def _serve(peer: Peer, task: Task, pipe: Any) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    solve = peer(task)
    warnings.simplefilter("ignore")
    pipe.send("ready")
    while True:
        tolerance, limit = pipe.recv()
        signal.setitimer(signal.ITIMER_PROF, limit)  # Its signal ends the process.
        began = process_time()
        seconds, x = timed(lambda: solve(tolerance))  # noqa: B023
        signal.setitimer(signal.ITIMER_PROF, 0)
        pipe.send(Run(seconds, process_time() - began, x))


def _gap(task: Task, x: Any, optimum: float) -> float:
    gap = (task.value(x) - optimum) / abs(optimum)
    if gap < -task.gap / 10:
        raise RuntimeError(f"a solver got {-gap:.1e} below the reference optimum")
    return gap


def calibrate(task: Task, path: Path, names: list[str] | None = None) -> dict[str, Any]:
    """The optimum, and for each peer the loosest tolerance that reaches the gap, with its processor time.

    Findings are kept at `path` as they are made. A peer that never arrives, or is hopeless, has None.
    Of the peers that are not yet known, only `names` are tried if they are given.
    """
    known = json.loads(path.read_text()) if path.exists() else {"optimum": task.optimum(), "peers": {}}
    peers = task.peers()
    for name in names or peers:
        if name in peers and name not in known["peers"]:
            best = min((found[1] for found in known["peers"].values() if found), default=math.inf)
            limit = min(HOPELESS * best + 0.1, MOST_SECONDS)
            known["peers"][name] = _loosest(peers[name], task, known["optimum"], limit)
            path.write_text(json.dumps(known, indent=1))
    return known


def _loosest(peer: Peer, task: Task, optimum: float, limit: float) -> tuple[float, float] | None:
    """Tolerances are skipped where the gap is far off, and looked at again once it has been reached."""
    k, failed, found = 0, -1, None
    with Runner(peer, task) as runner:
        while failed < k < len(TOLERANCES) and (run := runner.run(TOLERANCES[k], limit)):
            excess = _gap(task, run.x, optimum) / task.gap
            if excess <= 1:
                k, found = k - 1, (TOLERANCES[k], run.processor_seconds)
            elif found:
                break
            else:  # As a rule the gap falls no faster than the square of the tolerance.
                k, failed = k + max(int(math.log10(min(excess, 1e4))), 1), k
    return found


def race(
    task: Task, known: dict[str, Any], repeats: int, alone: bool = False
) -> tuple[dict[str, float], Any]:
    """Median seconds of interleaved runs by solver, and optkit's result. Every answer is checked."""
    arrived = {} if alone else {name: found for name, found in known["peers"].items() if found}
    best = min((seconds for _, seconds in arrived.values()), default=math.inf)
    tolerances = {name: found[0] for name, found in arrived.items() if found[1] <= HOPELESS * best}
    times: dict[str, list[float]] = {name: [] for name in (*tolerances, "optkit")}
    with ExitStack() as stack:
        runners = {name: stack.enter_context(Runner(task.peers()[name], task)) for name in tolerances}
        task.fit()  # Loads the kernels.
        for _ in range(repeats):
            for name, runner in list(runners.items()):
                run = runner.run(tolerances[name])
                if run is None:
                    print(f"  ({name} went over a limit, and is dropped)")
                    del runners[name], times[name]
                    continue
                # Some peers are random, and their tolerance was found on another run.
                if (gap := _gap(task, run.x, known["optimum"])) > task.gap:
                    print(f"  ({name} stopped at a gap of {gap:.1e}; the run counts in its favour)")
                times[name].append(run.seconds)
            seconds, result = timed(task.fit)
            if (gap := _gap(task, result.x, known["optimum"])) > task.gap or not result.success:
                raise RuntimeError(f"optkit stopped at a gap of {gap:.1e}: {result.message}")
            times["optkit"].append(seconds)
            # A peer that took half as long again as another is not the fastest.
            least = min((min(times[name]) for name in runners), default=math.inf)
            runners = {name: runner for name, runner in runners.items() if min(times[name]) <= 1.5 * least}
    return {name: median(seconds) for name, seconds in times.items()}, result
