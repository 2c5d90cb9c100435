"""A finite sum from start to end: predict each pixel of a photograph from the 80 pixels around it.

The loss is the pseudo-Huber loss, so that edges do not rule the fit. Neighbouring pixels are nearly equal,
which makes the problem ill-conditioned. The program writes its plot to the file that its argument names.
"""

import sys

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_image

import optkit

grey = load_sample_image("china.jpg").mean(axis=2)
patches = sliding_window_view(grey - grey.mean(), (9, 9))[::3, ::3].reshape(-1, 81) / 10
X, y = np.delete(patches, 40, axis=1), patches[:, 40]


def mean_loss(weights, rows):
    """The mean loss over `rows`, and its gradient."""
    batch = X[rows]
    errors = batch @ weights - y[rows]
    roots = np.sqrt(1 + errors**2)
    return np.mean(roots - 1), (errors / roots) @ batch / len(rows)


terms = optkit.FiniteSum(mean_loss, len(y), jac=True)
start = np.zeros(X.shape[1])
runs = {
    "qnvr (the default)": optkit.minimize(terms, start),
    "cgvr": optkit.minimize(terms, start, method="cgvr"),
    "L-BFGS": optkit.minimize(terms, start, method="L-BFGS", options={"maxiter": 150}),
}
optimum = min(result.fun for result in runs.values())
for name, result in runs.items():
    near = result.history.passes[result.history.fun <= optimum * (1 + 1e-4)][0]
    print(f"{name}: within 1e-4 after {near:.0f} passes; {result.fun:.8f} after {result.passes:.0f}")

figure = optkit.plot.convergence(runs, optimum, against="passes", floor=1e-10)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "finite-sum.png")
