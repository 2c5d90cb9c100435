"""Plots of runs. They need the `plot` extra, which is imported only when one is drawn."""

from optkit.plot._convergence import convergence
from optkit.plot._path import path

__all__ = ["convergence", "path"]
