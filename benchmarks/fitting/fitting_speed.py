"""The time of fits with no Jacobian, beside SciPy and, where they are installed, Optimistix and Ceres.

    python -m benchmarks fitting_speed DATA_FOLDER [WORK ...]

Each solver runs in a process of its own, on one thread and within limits. The solvers of one work take turns,
and each reports its least CPU time over the rounds.
"""

import gzip
import json
import os
import resource
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
import scipy.optimize
from scipy import sparse

import optkit

SECONDS, BYTES = 60, 8 << 30
GRAPHS = ("intel", "manhattan", "kitti_00")
LIBRARIES = {"optkit": optkit, "scipy": scipy.optimize}


def peaks(t, a, k, b, m, s, c, n, w):
    return a * np.exp(-k * t) + b * np.exp(-(((t - m) / s) ** 2)) + c * np.exp(-(((t - n) / w) ** 2))


def decay(t, a, k, c, xp=np):
    return a * xp.exp(-k * t) + c


def decays(count):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 50)
    truth = rng.uniform([1, 0.5, 0], [5, 2, 1], (count, 3))
    return t, decay(t, *truth.T[..., None]) + 0.05 * rng.standard_normal((count, 50)), np.array([2, 1, 0.5])


def cost(model, t, y, p):
    return float(np.sum((model(t, *np.transpose(p)[..., None]) - y) ** 2) / 2)


# Each work returns a function that solves it, and a function that gives the cost of that answer.


def large(solver):
    t = np.linspace(0, 250, 2_000_000)
    y = peaks(t, 99, 0.0105, 100, 67, 23, 72, 179, 18) + 2.5 * np.random.default_rng(0).standard_normal(
        t.size
    )
    start = [94, 0.0105, 99, 63, 25, 71, 180, 20] * np.array([1, 0.8, 0.8, 1, 1.2, 1.2, 0.97, 1])
    return lambda: LIBRARIES[solver].curve_fit(peaks, t, y, start)[0], partial(cost, peaks, t, y)


def small(solver):
    t, Y, start = decays(200)
    fit = optkit.curve_fit if solver == "optkit" else partial(scipy.optimize.curve_fit, method=solver)
    return lambda: [fit(decay, t, y, start)[0] for y in Y], partial(cost, decay, t, Y)


def many(solver):
    t, Y, start = decays(20_000)
    score = partial(cost, decay, t, Y)
    if solver == "optkit":
        return lambda: optkit.fit_curves(decay, t, Y, start).x, score
    if solver == "scipy":
        return lambda: [scipy.optimize.curve_fit(decay, t, y, start)[0] for y in Y], score
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    method = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def one(y):
        return optimistix.least_squares(
            lambda p, y: decay(t, *p, jax.numpy) - y, method, jax.numpy.asarray(start), y, throw=False
        ).value

    compiled = jax.jit(jax.vmap(one)).lower(Y).compile()  # Its compilation is not counted.
    return lambda: np.asarray(compiled(Y)), score


class PoseGraph:
    """Planar poses from a g2o file, of which the first is held at zero."""

    def __init__(self, path):
        with gzip.open(path, "rt") as file:
            edges = np.array([line.split()[1:] for line in file if line.startswith("EDGE_SE2")], float)
        self.ends, self.measured = edges[:, :2].astype(int), edges[:, 2:5]
        self.roots = np.linalg.cholesky(edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]).mT
        moves = {i: move for (i, j), move in zip(self.ends, self.measured, strict=True) if j == i + 1}
        poses = np.zeros((self.ends.max() + 1, 3))
        for i in range(len(poses) - 1):
            (c, s), (dx, dy, turn) = (np.cos(poses[i, 2]), np.sin(poses[i, 2])), moves[i]
            poses[i + 1] = poses[i] + (c * dx - s * dy, s * dx + c * dy, turn)
        self.start, rows = poses[1:].ravel(), np.repeat(np.arange(len(edges)), 2)
        touches = sparse.csr_array((np.ones(rows.size), (rows, self.ends.ravel())))
        self.sparsity = sparse.kron(touches[:, 1:], np.ones((3, 3)), format="csr")

    def residuals(self, x):
        first, second = np.append(np.zeros(3), x).reshape(-1, 3)[self.ends.T]
        (dx, dy, turn), c, s = (second - first).T, np.cos(first[:, 2]), np.sin(first[:, 2])
        errors = np.column_stack([c * dx + s * dy, c * dy - s * dx, turn]) - self.measured
        errors[:, 2] = (errors[:, 2] + np.pi) % (2 * np.pi) - np.pi
        return np.einsum("eij,ej->ei", self.roots, errors).ravel()


def by_ceres(graph):
    """pyceres has no planar pose factor, so each edge is a cost function in Python, with its Jacobian."""
    import pyceres

    class Edge(pyceres.CostFunction):
        def __init__(self, measured, root):
            super().__init__()
            self.set_num_residuals(3)
            self.set_parameter_block_sizes([3, 3])
            self.measured, self.root = measured, root

        def Evaluate(self, poses, residuals, jacobians):
            c, s = np.cos(poses[0][2]), np.sin(poses[0][2])
            rotation = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
            error = (seen := rotation @ (poses[1] - poses[0])) - self.measured
            error[2] = (error[2] + np.pi) % (2 * np.pi) - np.pi
            residuals[:] = self.root @ error
            if jacobians is not None:
                first = -rotation
                first[:2, 2] = seen[1], -seen[0]
                for block, matrix in zip(jacobians, (first, rotation), strict=True):
                    if block is not None:
                        block[:] = (self.root @ matrix).ravel()
            return True

    problem, poses = pyceres.Problem(), [np.zeros(3), *map(np.copy, graph.start.reshape(-1, 3))]
    edges = list(map(Edge, graph.measured, graph.roots))
    for edge, (i, j) in zip(edges, graph.ends, strict=True):
        problem.add_residual_block(edge, None, [poses[i], poses[j]])
    problem.set_parameter_block_constant(poses[0])
    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_NORMAL_CHOLESKY
    pyceres.solve(options, problem, summary)
    return np.concatenate(poses[1:])


def poses(solver, path):
    graph = PoseGraph(path)

    def solve():
        deadline = process_time() + 0.75 * SECONDS

        def in_time(x):  # A solver that runs out of time still shows how far it came.
            if process_time() > deadline:
                raise StopIteration

        fit = LIBRARIES[solver].least_squares
        return fit(graph.residuals, graph.start, jac_sparsity=graph.sparsity, callback=in_time).x

    return partial(
        by_ceres, graph
    ) if solver == "ceres" else solve, lambda x: np.sum(graph.residuals(x) ** 2) / 2


# For each work, its solvers and its number of rounds.
WORKS = {
    "large": (("optkit", "scipy"), 2),
    "many": (("optkit", "scipy", "optimistix"), 1),
    "small": (("optkit", "trf", "lm"), 2),
} | dict.fromkeys(GRAPHS, (("optkit", "scipy", "ceres"), 1))


def measure(folder, work, solver):
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    warnings.simplefilter("ignore")
    path = Path(folder, "pose_graphs", f"{work}.g2o.gz")
    solve, score = poses(solver, path) if work in GRAPHS else globals()[work](solver)
    began = process_time()
    answer = solve()
    print(json.dumps([process_time() - began, score(answer)]))


def main(folder, *works):
    flags = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    serial = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "XLA_FLAGS": flags}
    for work in works or WORKS:
        (solvers, rounds), found = WORKS[work], {}
        for solver in solvers * rounds:
            program = f"from benchmarks.fitting.fitting_speed import measure; measure{folder, work, solver}"
            run = subprocess.run([sys.executable, "-c", program], env=serial, capture_output=True, text=True)
            if run.returncode:
                print(f"{work}, {solver}: failed ({run.returncode})", *run.stderr.splitlines()[-1:])
            else:
                found.setdefault(solver, []).append(json.loads(run.stdout.splitlines()[-1]))
        for solver, runs in found.items():
            print(f"{work}, {solver}: {min(runs)[0]:.3f} s, cost {min(runs)[1]:.10g}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
