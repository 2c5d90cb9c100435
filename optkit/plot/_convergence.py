"""The gap to the optimum against the work done."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optkit._support.checks import check_choice, check_positive
from optkit._support.extras import require
from optkit.plot._gaps import Gap, Vector, column
from optkit.plot._style import styles, tidy

_AXES = {
    "passes": "passes over the data",
    "time": "time (s)",
    "nfev": "evaluations",
    "iteration": "iterations (epochs)",
}
# A curve that rises this far above the highest start leaves the plot: more flattens all the others.
_HEADROOM = 1e3
_MARKERS_PER_CURVE, _MOST_TICKS = 7, 8
_PANEL_INCHES, _LEGEND_INCHES, _HEIGHT_INCHES, _DOTS_PER_INCH = 3.4, 1.7, 3.3, 150


def convergence(
    results: Any,
    optimum: float | None = None,
    *,
    against: str | Sequence[str] | None = None,
    floor: float | None = None,
    title: str | None = None,
    axes: Any = None,
) -> Any:
    """Plot each run's gap to the optimum, by default against passes over the data and against time.

    The value at each iteration is drawn, not the best so far. The legend says so if a run diverged.

    Parameters
    ----------
    results
        A mapping from labels to results of `optkit.minimize` on one objective, a list of results, or one.
        A table with the columns of `result.history` may stand for a result.
    optimum
        The optimal value f*. The gap is (f − f*)/|f*|, or f itself if f* is 0. If `optimum` is left out, the
        plot shows the distance to the lowest value that any of the runs reached, and the axis label says so.
    against
        What each panel's horizontal axis shows: "passes", "time", "nfev" or "iteration". For an objective
        that is not a sum of terms, the default has "nfev" in place of "passes".
    floor
        The accuracy of `optimum`, in the units of the gap. Smaller gaps are drawn on a line marked "≤".
    title
        The title of the figure or, if `axes` is given, of the first panel.
    axes
        Matplotlib axes to draw in, one for each panel. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import optkit
    >>> from scipy.optimize import rosen, rosen_der
    >>> runs = {m: optkit.minimize(rosen, [-1.2, 1], jac=rosen_der, method=m) for m in ("CG", "BFGS")}
    >>> optkit.plot.convergence(runs, optimum=0).savefig("rosenbrock.png")
    """
    runs = _labelled(results)
    names = _panels(against, runs)
    check_positive("floor", floor)
    values = {label: column(label, run, "fun") for label, run in runs.items()}
    work = {name: {label: column(label, run, name) for label, run in runs.items()} for name in names}
    gap = Gap.of(values.values(), None if optimum is None else float(optimum), floor)
    gaps = {label: gap(trace) for label, trace in values.items()}

    if axes is None:
        panels = add_panels(require("matplotlib.pyplot", "plot", "plotting").figure(), len(names), title)
    else:
        panels = list(np.ravel(axes))
        if len(panels) != len(names):
            raise ValueError(f"{len(panels)} axes were given for {len(names)} panels ({', '.join(names)})")
        if title:
            panels[0].set_title(title, parse_math=False)
    top = _top(list(gaps.values()))
    for panel, name in zip(panels, names, strict=True):
        _draw_curves(panel, work[name], gaps, top)
        _draw_work_axis(panel, name)
        draw_gap_axis(panel, gap.floor, float(np.nanmin(np.concatenate(list(gaps.values())))), top)
    panels[0].set_ylabel(gap.label)
    lines = [line for line in panels[-1].get_lines() if line.get_gid() == "run"]
    panels[-1].legend(handles=lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=2.8)
    return panels[0].figure


def add_panels(figure: Any, count: int, title: str | None) -> list[Any]:
    """Lay an empty figure out for `count` panels and a legend."""
    figure.set(layout_engine="constrained", dpi=_DOTS_PER_INCH)
    figure.set_size_inches(_PANEL_INCHES * count + _LEGEND_INCHES, _HEIGHT_INCHES)
    if title:
        figure.suptitle(title.replace("$", r"\$"), fontsize="medium", wrap=True)
    return list(figure.subplots(1, count, sharey=True, squeeze=False)[0])


def _labelled(results: Any) -> dict[str, Any]:
    if isinstance(results, list | tuple):
        results = {f"run-{number}": run for number, run in enumerate(results, 1)}
    elif not isinstance(results, Mapping) or "fun" in results:
        results = {"run": results}
    if not results:
        raise ValueError("there is nothing to plot: results is empty")
    return {str(label): run for label, run in results.items()}


def _panels(against: str | Sequence[str] | None, runs: Mapping[str, Any]) -> list[str]:
    if against is None:
        plain = any(hasattr(run, "history") and not hasattr(run, "passes") for run in runs.values())
        return ["nfev" if plain else "passes", "time"]
    names = [against] if isinstance(against, str) else list(against)
    for name in names or [""]:
        check_choice("axis", name, _AXES)
    return names


def _top(curves: list[Vector]) -> float:
    finite = [curve[np.isfinite(curve)] for curve in curves if np.isfinite(curve).any()]
    return float(min(max(curve.max() for curve in finite), _HEADROOM * max(curve[0] for curve in finite)))


def _draw_curves(panel: Any, work: Mapping[str, Vector], gaps: Mapping[str, Vector], top: float) -> None:
    for order, (label, style) in enumerate(styles(gaps).items()):
        curve = gaps[label]
        note = " (diverged)" if curve.size and not curve[-1] <= top else "" if curve.size else " (no record)"
        # Matplotlib overflows on a line to a point near the largest float.
        shown = np.minimum(curve, top * 1e30)
        share = order / len(gaps)
        marked, depth = _marked(len(curve), share), 3 - share
        panel.plot(work[label], shown, label=label + note, markevery=marked, zorder=depth, gid="run", **style)


def _marked(length: int, stagger: float) -> list[int]:
    """The points that get a marker. They are staggered, so that one curve's do not hide another's."""
    if length <= 2 * _MARKERS_PER_CURVE:
        return list(range(length))
    powers = (np.arange(_MARKERS_PER_CURVE) + stagger) / _MARKERS_PER_CURVE
    return sorted({*(round(length**power) - 1 for power in powers.tolist()), length - 1})


def _draw_work_axis(panel: Any, name: str) -> None:
    ticker = require("matplotlib.ticker", "plot", "plotting")
    panel.set_xlabel(_AXES[name])
    tidy(panel)
    if name == "iteration":
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        return
    panel.set_xscale("log")
    low, high = panel.get_xlim()
    # A short range holds too few powers of ten to read a value from.
    multiples = (1,) if high > 150 * low else (1, 3) if high > 15 * low else (1, 2, 5)
    locator = ticker.LogLocator(subs=multiples) if high > 5 * low else ticker.MaxNLocator(3)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(ticker.NullFormatter())


def draw_gap_axis(panel: Any, floor: float, lowest: float, top: float) -> None:
    first, last = math.floor(math.log10(lowest) + 1e-9), math.ceil(math.log10(top))
    last = max(last, first + 1)
    powers = range(first, last + 1, math.ceil((last - first + 1) / _MOST_TICKS))
    labels = [f"$10^{{{power}}}$" for power in powers]
    if lowest <= floor:
        labels[0] = f"$\\leq 10^{{{first}}}$"
        panel.axhline(floor, color="0.6", linewidth=0.8, zorder=1)
    margin = 0.03 * (last - first)
    panel.set_ylim(10 ** (first - margin), 10 ** (last + margin))
    panel.set_yscale("log")
    panel.set_yticks([10.0**power for power in powers], labels)
    panel.set_yticks([], minor=True)
