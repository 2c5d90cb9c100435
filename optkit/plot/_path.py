"""The weights of a linear model along its regularization path."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optkit._support.arrays import to_host
from optkit._support.extras import require
from optkit.plot._convergence import add_panels
from optkit.plot._style import styles, tidy

# The weights that get a colour and a name: more would repeat the colours.
_NAMED = 7
_MARKERS_PER_CURVE, _MOST_TICKS = 5, 6


def path(
    result: Any, names: Sequence[str] | None = None, *, title: str | None = None, axes: Any = None
) -> Any:
    """Plot each weight against the strength of the l1 penalty, which falls from left to right.

    The first weights to become nonzero are named in the legend, and the others are grey. The top axis counts
    the nonzero weights. Intercepts are left out, and so is a fit at l1 = 0, as the axis is logarithmic.

    Parameters
    ----------
    result
        What `optkit.regularization_path` returned.
    names
        The name of each column of X.
    title
        The title of the figure or, if `axes` is given, of the axes.
    axes
        Matplotlib axes to draw in. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import optkit
    >>> X, y = [[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]], [3.0, 1.0, -3.0, -1.0]
    >>> optkit.plot.path(optkit.regularization_path(X, y, "squared"), ["dose", "age"]).savefig("path.png")
    """
    strengths, weights = _curves(result)
    width = weights.shape[-1]
    columns = [f"column {j}" for j in range(width)] if names is None else [str(name) for name in names]
    if len(columns) != width:
        raise ValueError(f"names has {len(columns)} entries, but X has {width} columns")
    if axes is None:
        (axes,) = add_panels(require("matplotlib.pyplot", "plot", "plotting").figure(), 1, title)
    elif title:
        axes.set_title(title, parse_math=False)

    flat = weights.reshape(len(strengths), -1)
    (used,) = np.nonzero(flat.any(axis=0))
    entry = np.argmax(flat[:, used] != 0, axis=0)
    used = used[np.lexsort((-abs(flat[entry, used]), entry))]
    rest = [np.column_stack([strengths, flat[:, j]]) for j in used[_NAMED:]]
    collections = require("matplotlib.collections", "plot", "plotting")
    axes.add_collection(collections.LineCollection(rest, colors="0.75", linewidths=0.6))
    lines = []
    for j, style in zip(used[:_NAMED], styles(map(str, range(_NAMED))).values(), strict=False):
        suffix = f", class {j // width}" if weights.ndim == 3 else ""
        label = columns[j % width].replace("$", r"\$") + suffix
        every = max(len(strengths) // _MARKERS_PER_CURVE, 1)
        lines += axes.plot(strengths, flat[:, j], label=label, markevery=every, **style)
    if lines:
        labels = [line.get_label() for line in lines]
        axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    axes.set(xscale="log", xlabel="l1", ylabel="weight")
    axes.xaxis.set_inverted(True)
    tidy(axes)
    ticks = np.unique(np.linspace(0, len(strengths) - 1, _MOST_TICKS).round().astype(int))
    top = axes.secondary_xaxis("top")
    top.set_xticks(strengths[ticks], [f"{count:,}" for count in np.count_nonzero(flat[ticks], axis=1)])
    top.minorticks_off()
    top.set_xlabel("weights that are not zero")
    return axes.figure


def _curves(result: Any) -> tuple[Any, Any]:
    """The positive strengths from the largest down, and the weights at each."""
    if not (isinstance(result, dict) and "l1" in result):
        raise TypeError("result must be what optkit.regularization_path returned")
    order = [place for place in np.argsort(-result["l1"]) if result["l1"][place] > 0]
    if not order:
        raise ValueError("there is nothing to plot: the path has no positive l1")
    x = to_host(result["x"])[order]
    return result["l1"][order], x[..., :-1] if result["fit_intercept"] else x
