"""Bounds that are given in the structure of x0."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from optkit._objectives.structure import Structure, children, is_registered
from optkit._support.arrays import is_array, to_host
from optkit.protocols import Array


class _Sides(NamedTuple):
    """A pair that is known to be (min, max), even if its sides could be read as bounds for two entries."""

    low: Any
    high: Any


def flat_bounds(bounds: Any, structure: Structure) -> Any:
    """`bounds` as SciPy takes them for the flat vector. SciPy's own forms pass through."""
    if bounds is None or (isinstance(bounds, Bounds) and np.asarray(bounds.lb).dtype != object):
        return bounds
    size = sum(map(math.prod, structure.shapes))
    if _are_scalar_pairs(bounds, size):
        return bounds
    lower, upper = zip(*_sides(structure.skeleton, bounds, structure.shapes, ""), strict=True)
    return Bounds(np.concatenate(lower), np.concatenate(upper))


def _sides(node: Any, bound: Any, shapes: list[list[int]], path: str) -> Iterator[tuple[Array, Array]]:
    """A bound is None, a (min, max) pair for all below `node`, or a bound for each of its entries."""
    if isinstance(bound, Bounds):
        sides = map(np.asarray, (bound.lb, bound.ub))
        bound = _Sides(*(side.item() if side.size == 1 else side for side in sides))
    if node is None:
        return
    if isinstance(node, int):
        yield _entry_sides(bound, shapes[node], path)
        return
    own = dict(children(node))
    if _is_entrywise(node, bound):
        below = dict(children(bound))
    else:
        low, high = (_spread(side, own) for side in _pair(bound, path))
        below = {key: _Sides(low.get(key), high.get(key)) for key in low | high}
    for key in below.keys() - own.keys():
        raise ValueError(f"bounds has the entry {path}[{key!r}], but x does not")
    for key, child in own.items():
        yield from _sides(child, below.get(key), shapes, f"{path}[{key!r}]")


def _is_entrywise(node: Any, bound: Any) -> bool:
    if isinstance(node, Mapping) or isinstance(bound, _Sides):
        return isinstance(bound, Mapping) or is_registered(bound)
    if not (isinstance(bound, list | tuple) and len(bound) == len(node)):
        return False
    return all(item is None or isinstance(item, Bounds) or _is_container(item) for item in bound)


def _spread(side: Any, own: Mapping[Any, Any]) -> dict[Any, Any]:
    return dict(children(side)) if _is_container(side) else dict.fromkeys(own, side)


def _is_container(node: Any) -> bool:
    return isinstance(node, Mapping | list | tuple) or is_registered(node)


def _pair(bound: Any, path: str) -> tuple[Any, Any]:
    if bound is None:
        return None, None
    if not (isinstance(bound, list | tuple) and len(bound) == 2):
        forms = f"None, a (min, max) pair, or have the structure of x{path}"
        raise ValueError(f"bounds{path} must be {forms}, not {bound!r:.60}")
    return bound[0], bound[1]


def _are_scalar_pairs(bound: Any, size: int) -> bool:
    """SciPy's form: a list with a tuple of two numbers for each variable."""
    listed = isinstance(bound, list) and len(bound) == size
    paired = listed and all(isinstance(pair, tuple) and len(pair) == 2 for pair in bound)
    return paired and not any(getattr(side, "ndim", 0) for pair in bound for side in pair)


def _entry_sides(bound: Any, shape: list[int], path: str) -> tuple[Array, Array]:
    if _are_scalar_pairs(bound, math.prod(shape)):
        bound = [np.reshape(np.array(side, dtype=object), shape) for side in zip(*bound, strict=True)]
    sides = []
    for side, missing in zip(_pair(bound, path), (-math.inf, math.inf), strict=True):
        values = to_host(side) if is_array(side) else np.array(side, dtype=object)
        try:
            filled = np.where(values == None, missing, values).astype(float)  # noqa: E711
            sides.append(np.broadcast_to(filled, shape).ravel())
        except (TypeError, ValueError):
            forms = f"None, a number, or an array that fits the shape {tuple(shape)} of x{path}"
            raise ValueError(f"each side of bounds{path} must be {forms}, not {side!r:.60}") from None
    return sides[0], sides[1]
