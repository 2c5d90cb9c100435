"""The same fits on the CPU and on a GPU. It needs CuPy and a CUDA device.

    python -m benchmarks gpu [--scale SHARE]

The GPU's time is given three times: from data in the host's memory, from data that is on the device already,
and with the run's vectors on the device too. A kernel that fails its check at first use is an error here.
"""

import argparse
import time
import warnings

import numpy as np

import optkit
from benchmarks.common import datasets
from optkit._objectives.backend import move

REPEATS = 3


def best_time(objective, backend=None, **options):
    """The first run also compiles kernels. A result's `fun` is a float, so the device has finished."""
    times = []
    for _ in range(1 + REPEATS):
        began = time.perf_counter()
        value = optkit.minimize(objective, backend=backend, options=options).fun
        times.append(time.perf_counter() - began)
    return min(times), value


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", help="not used: the data is generated")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    scale = parser.parse_args(argv).scale
    try:
        move(None, None, "cupy")
    except (ImportError, RuntimeError) as error:
        raise SystemExit(str(error)) from None
    warnings.filterwarnings("error", "optkit's CUDA kernels")
    sets = {
        "tall, float64": lambda: datasets.dense(int(2e6 * scale), 28),
        "tall, float32": lambda: datasets.dense(int(2e6 * scale), 28, np.float32),
        "500 columns, float32": lambda: datasets.dense(int(4e5 * scale), 500, np.float32),
        "sparse text": lambda: datasets.zipf(int(2e5 * scale)),
    }
    print(f"{'':22}{'CPU':>9}{'upload+GPU':>12}{'GPU':>9}{'vectors too':>13}{'CPU/GPU':>9}  values differ by")
    for name, make in sets.items():
        objective = optkit.LinearObjective(*make())
        cpu, expected = best_time(objective)
        uploaded, _ = best_time(objective, "cupy")
        resident = move(objective, None, "cupy")[0]
        (gpu, value), (whole, other) = best_time(resident), best_time(resident, host_vectors=False)
        difference = max(abs(value / expected - 1), abs(other / expected - 1))
        times = f"{cpu:8.3f}s{uploaded:11.3f}s{gpu:8.3f}s{whole:12.3f}s"
        print(f"{name:22}{times}{cpu / gpu:9.1f}  {difference:.0e}")
        if not difference <= 1e-6:
            raise SystemExit("the two backends reached different optima")


if __name__ == "__main__":
    main()
