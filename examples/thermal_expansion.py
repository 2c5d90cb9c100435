"""Fit a ratio of cubics to the thermal expansion of copper (Hahn, in NIST's reference data sets).

python examples/thermal_expansion.py Hahn1.dat fit.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import optkit


def expansion(t, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + b2 * t + b3 * t**2 + b4 * t**3) / (1 + b5 * t + b6 * t**2 + b7 * t**3)


if __name__ == "__main__":
    measured, kelvin = np.loadtxt(sys.argv[1], skiprows=60).T
    best, covariance = optkit.curve_fit(
        expansion, kelvin, measured, [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6]
    )
    for number, (value, variance) in enumerate(zip(best, np.diag(covariance), strict=True), 1):
        print(f"b{number} = {value:.4g} ± {variance**0.5:.2g}")

    figure, grid = (
        Figure(figsize=(6, 4.5), layout="constrained"),
        np.linspace(kelvin.min(), kelvin.max(), 400),
    )
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    above.plot(kelvin, measured, ".", label="measured")
    above.plot(grid, expansion(grid, *best), label="fitted")
    above.set(ylabel="coefficient of thermal expansion")
    above.legend()
    below.axhline(0, color="gray", linewidth=0.8)
    below.plot(kelvin, measured - expansion(kelvin, *best), ".")
    below.set(xlabel="temperature (K)", ylabel="residual")
    figure.savefig(sys.argv[2])
