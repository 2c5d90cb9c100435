"""Curves that stay distinct in grey and to colour-blind readers: each differs in marker or dashes too."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

# Okabe and Ito's palette, with grey for its yellow, which is lost on white.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#808080")
_MARKERS = ("o", "s", "^", "D", "v", "P", "*", "p", "<", ">", "h", "X", "d", "H", "8", "1", "2", "x", "+")
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
# These look the same in every figure.
_METHODS = ("cgvr", "cgvr-paper", "svrg", "slbfgs", "sgd", "cg", "l-bfgs", "gd")


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's keywords for each label.

    Labels with the same first word share a colour, and differ in their dashes.
    """
    looks = len(_COLOURS) * len(_MARKERS)
    families = {label: re.split(r"[ ,]", label.lower())[0] for label in labels}
    places = {name: place for place, name in enumerate(_METHODS) if name in families.values()}
    free = iter([place for place in range(looks + len(families)) if place not in places.values()])
    seen: Counter[str] = Counter()
    chosen = {}
    for label, family in families.items():
        variant = seen[family] % len(_DASHES)
        if family not in places or (seen[family] and not variant):
            places[family] = next(free)
        seen[family] += 1
        colour, marker = _COLOURS[places[family] % len(_COLOURS)], _MARKERS[places[family] % len(_MARKERS)]
        chosen[label] = {
            "color": colour,
            "linestyle": _DASHES[variant],
            "linewidth": 1.3,
            "marker": marker,
            "markersize": 7 if marker == "*" else 5,
            "markerfacecolor": "white" if variant else colour,
        }
    return chosen


def tidy(axes: Any) -> None:
    axes.grid(color="0.9", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
