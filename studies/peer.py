"""LIBLINEAR on the squared hinge, with the paper's column of ones."""

import multiprocessing
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from optkit._support.extras import require
from studies.data import Part

DUAL, PRIMAL = 1, 2


class Liblinear(NamedTuple):
    solver: int
    papers_c: bool
    """C = 1/(2λ) as in the paper, which penalizes n times less than CGVR does. Else 1/(2λn)."""
    tolerance: float | None = None

    @property
    def label(self) -> str:
        return f"LIBLINEAR -s {self.solver}, " + ("paper's C" if self.papers_c else "same objective")

    def train(self, problem: Any, l2: float) -> tuple[Any, float]:
        """(w, b) and the seconds, which leave out the conversion of the data."""
        c = 1 / (2 * l2 * (1 if self.papers_c else problem.l))
        options = f"-s {self.solver} -c {c!r} -B 1 -q" + f" -e {self.tolerance}" * bool(self.tolerance)
        library, began = _library(), perf_counter()
        model = library.train(problem, options)
        seconds = perf_counter() - began
        return model.get_labels()[0] * np.ctypeslib.as_array(model.w, (problem.n,)), seconds

    def train_within(self, patience: float, problem: Any, l2: float) -> tuple[Any, float] | None:
        """Train in a child process, since LIBLINEAR has no time limit. None if it takes too long."""
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=lambda: sender.send(self.train(problem, l2)))
        child.start()
        sender.close()
        try:
            return receiver.recv() if receiver.poll(patience) else None
        finally:
            child.kill()
            child.join()


def convert(part: Part) -> Any:
    """The data in LIBLINEAR's own form. Scaled data has next to no zeros, so every entry is stored."""
    (n, d), X = part.X.shape, np.ascontiguousarray(part.X)
    columns, starts = np.tile(np.arange(d, dtype=np.int32), n), np.arange(0, n * d + 1, d, dtype=np.int32)
    return _library().problem(part.y, csr_matrix((X.ravel(), columns, starts), shape=(n, d)), bias=1)


def _library() -> Any:
    return require("liblinear.liblinearutil", "bench", "the comparison with LIBLINEAR")
