"""What is fixed about the variables for a whole run: their start, their shape and their bounds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from optkit._objectives.box import Box
from optkit._objectives.differences import typical_sizes
from optkit._objectives.structure import Structure, is_structure
from optkit._objectives.structured_bounds import flat_bounds
from optkit._support.arrays import detached, device_of, identity, is_array, is_complex, namespace, to_host
from optkit.protocols import Array, Traits


@dataclass(frozen=True)
class Space:
    start: Array  #: A flat vector within the bounds, in the precision to work in.
    shape: tuple[int, ...]
    result_dtype: Any
    box: Box | None = None
    structure: Structure | None = None
    """The structure of x0, if it has one. `shape` is then that of the flat vector."""
    deliver: Callable[[Array], Array] = identity
    """Sends a result to the caller's device, where the run keeps its vectors elsewhere."""

    @classmethod
    def of(cls, x0: Any, bounds: Any = None, traits: Traits | None = None, autodiff: bool = False) -> Self:
        """From the caller's start, or else from the one that the objective's traits give."""
        prepare, structure = traits and traits.start, None
        if x0 is None and not prepare:
            raise TypeError("x0 is required: this objective does not know how many variables it has")
        structured = is_structure(x0, autodiff) and not (prepare and is_array(x0))
        start = x0 if x0 is None or structured else as_start(x0)
        if prepare and not structured:
            if is_complex(start):
                raise TypeError(f"x0 must hold real numbers for this objective, not {start.dtype}")
            start, result_dtype = prepare(start)
        if structured or not is_array(start) or is_complex(start):
            structure, start = Structure.of(start)
        if structure or not prepare:
            result_dtype = start.dtype
        flat = namespace(start).reshape(start, (-1,))
        unbounded = cls(flat, tuple(start.shape), result_dtype, structure=structure)
        box = unbounded.box_for(bounds)
        with device_of(start):
            return replace(unbounded, start=box.clip(unbounded.start), box=box) if box else unbounded

    def box_for(self, bounds: Any) -> Box | None:
        if bounds is not None and self.structure and self.structure.has_complex:
            raise ValueError("complex variables have no order, so they take no bounds. Use constraints.")
        flat = flat_bounds(bounds, self.structure) if self.structure else bounds
        return Box.of(flat, self.shaped(self.start), self.result_dtype)

    def is_like(self, other: "Space") -> bool:
        """Whether the two spaces are the same, apart from the values of their starts."""
        forms = [(space.shape, space.start.dtype, space.structure) for space in (self, other)]
        return forms[0] == forms[1] and self.has_box(other.box)

    def has_box(self, box: Box | None) -> bool:
        if self.box is None or box is None:
            return self.box is box
        return bool(namespace(box.lower).all((self.box.lower == box.lower) & (self.box.upper == box.upper)))

    def shaped(self, vector: Array) -> Array:
        return vector if len(self.shape) == 1 else namespace(vector).reshape(vector, self.shape)

    def export(self, vector: Array) -> Array:
        """A copy for the caller, in the structure, shape and dtype of x0."""
        with device_of(vector):
            copy = self.deliver(namespace(vector).astype(vector, self.result_dtype, copy=True))
            return self.structure.split(copy) if self.structure else self.shaped(copy)

    @cached_property
    def typical(self) -> Array:
        """The size of each variable, as far as the start shows it. It is on the host, as `limits` are."""
        return typical_sizes(to_host(self.start))

    @cached_property
    def limits(self) -> tuple[Array | float, Array | float]:
        return (to_host(self.box.lower), to_host(self.box.upper)) if self.box else (-math.inf, math.inf)


def as_start(x0: Any) -> Array:
    """The caller's start as a private floating-point array."""
    if isinstance(x0, Iterator):
        raise TypeError("x0 is an iterator. Pass a list or a dict, such as dict(net.named_parameters()).")
    x0 = detached(x0) if is_array(x0) else np.asarray(x0)
    xp = namespace(x0)
    if not xp.isdtype(x0.dtype, ("numeric", "bool")):
        raise TypeError(f"x0 must hold real numbers or complex ones, not {x0.dtype}.")
    with device_of(x0):
        x0 = xp.astype(x0, x0.dtype if x0.dtype == xp.float32 or is_complex(x0) else xp.float64, copy=True)
    x0 = xp.reshape(x0, (1,)) if x0.ndim == 0 else x0
    if 0 in x0.shape:
        raise ValueError("x0 is empty: there is nothing to optimize")
    return x0
