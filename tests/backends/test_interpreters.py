"""Ways of running Python that pools of threads and processes take badly."""

import subprocess
import sys


def output_of(program):
    """Like a notebook's, this program is in no file that another process could import."""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert "Traceback" not in done.stderr, done.stderr
    return done.stdout.split()


def test_spawned_workers_run_a_function_from_a_notebook():
    program = """
import multiprocessing, os, threading
import optkit

multiprocessing.set_start_method("spawn")
parent, lock = os.getpid(), threading.Lock()

def where(x):
    return x[0] * (os.getpid() != parent)

def locked(x):
    with lock:
        return 2 * x[0]

for fun in (where, locked):
    print(round(optkit.minimize(fun, [0.0], options={"workers": 2, "maxiter": 0}).jac[0]))
"""
    assert output_of(program) == ["1", "2"]


def test_a_thread_that_outlives_the_main_one_reads_and_fits(tmp_path):
    (tmp_path / "data").write_text("1 1:1\n-1 1:-1\n")
    program = f"""
import importlib.util, threading
import numpy as np, scipy.optimize
import optkit, optkit.io

X = np.random.default_rng(0).normal(size=(60_000, 20))
makers = [np.asarray]
if importlib.util.find_spec("dask"):
    import dask.array
    makers.append(dask.array.from_array)

def late():
    threading.main_thread().join()
    optkit.set_num_threads(2)
    objectives = [optkit.LinearObjective(make(X), X[:, 0], "squared") for make in makers]
    print(all(optkit.minimize(objective).success for objective in objectives))
    print(optkit.minimize(scipy.optimize.rosen, [0.0, 0.0], options={{"workers": 2}}).success)
    print(optkit.io.read_libsvm({str(tmp_path / "data")!r})[0].shape == (2, 1))

threading.Thread(target=late).start()
"""
    assert output_of(program) == ["True"] * 3
