"""Variables in several arrays: a dict, list or tuple of arrays, nested to any depth.

A run works on one flat vector, which holds the arrays in the order in which they stand in x0.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, count
from numbers import Number
from typing import Any, Self

import numpy as np
from array_api_compat import is_jax_array

from optkit._support.arrays import detached, device_of, is_array, like, namespace
from optkit.protocols import Array


def is_structure(x0: Any, autodiff: bool = False) -> bool:
    """Whether x0 is a structure of arrays, and not a single array.

    A list that NumPy can read as one array is a single array, unless its items are arrays to be
    differentiated by `autodiff`. A lone JAX array counts as a structure. It cannot be written to, so the run
    works on a NumPy copy.
    """
    if not isinstance(x0, list | tuple):
        return isinstance(x0, Mapping) or (type(x0) is not np.ndarray and bool(is_jax_array(x0)))
    try:
        return (autodiff or np.asarray(x0).dtype == object) and not _is_entry(x0)
    except (ValueError, TypeError, RuntimeError):  # Its items differ in shape, or refuse to be converted.
        return True


def entries(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each array with its path, such as "['layers'][0]"."""
    if _is_entry(node):
        yield path, node
    else:
        for key, child in children(node):
            yield from entries(child, f"{path}[{key!r}]")


def children(node: Any) -> Iterator[tuple[Any, Any]]:
    return iter(node.items()) if isinstance(node, Mapping) else enumerate(node)


def mapped(change: Callable[[Any], Any], node: Any, is_entry: Callable[[Any], bool] | None = None) -> Any:
    """The same structure, with `change` applied to each array."""
    if (is_entry or _is_entry)(node):
        return change(node)
    if isinstance(node, Mapping):
        kind = OrderedDict if isinstance(node, OrderedDict) else dict
        return kind((key, mapped(change, child, is_entry)) for key, child in node.items())
    items = [mapped(change, child, is_entry) for child in node]
    return node._make(items) if hasattr(node, "_make") else items if isinstance(node, list) else tuple(items)


def size_of(x0: Any) -> int:
    parts = (entry for _, entry in entries(x0)) if is_structure(x0) else [x0]
    return sum(math.prod(part.shape if is_array(part) else np.shape(part)) for part in parts)


@dataclass(frozen=True)
class Structure:
    """How a flat vector divides into the caller's arrays."""

    skeleton: Any
    """x0, with each array's number in its place."""
    shapes: list[list[int]]
    dtypes: list[str]
    jax: bool

    @classmethod
    def of(cls, x0: Any) -> tuple[Self, Array]:
        """The structure, and x0 as a flat vector: in float64 if any array is, and otherwise in float32."""
        given = dict(entries(x0))
        arrays = {path: _checked(path, entry) for path, entry in given.items()}
        if not any(math.prod(array.shape) for array in arrays.values()):
            raise ValueError("x0 is empty: there is nothing to optimize")
        # Python's numbers have no library or precision of their own, and follow the arrays.
        typed = [path for path in given if is_array(given[path]) and not isinstance(given[path], Number)]
        first = typed[0] if typed else next(iter(given))
        model = arrays[first]
        for path in typed:
            if namespace(arrays[path]) is not namespace(model) or arrays[path].device != model.device:
                raise TypeError(f"x0{path} is not of the same library, or on the same device, as x0{first}")
        own = {path: _name(arrays[path].dtype) for path in typed if "float" in _name(arrays[path].dtype)}
        jax = bool(is_jax_array(model))
        working = "float32" if (own or jax) and "float64" not in own.values() else "float64"
        numbers = count()
        structure = cls(
            mapped(lambda _: next(numbers), x0),
            [list(array.shape) for array in arrays.values()],
            [own.get(path, working) for path in given],
            jax,
        )
        xp = np if jax else namespace(model)
        with device_of(model):
            empty = xp.zeros(0, dtype=getattr(xp, working), device=None if jax else model.device)
            return structure, structure.join(x0, empty, "x0")

    def split(self, vector: Array) -> Any:
        """Split `vector` into the caller's structure of arrays, which may share its memory."""
        xp = home = namespace(vector)
        if self.jax:
            import jax.numpy as xp  # type: ignore[no-redef]

        complex_step = "complex" in _name(vector.dtype)

        def array(number: int) -> Array:
            part = vector[self._ends[number] : self._ends[number + 1]]
            part = home.reshape(part, tuple(self.shapes[number]))
            dtype = part.dtype if complex_step else getattr(xp, self.dtypes[number])
            return part if xp is home and dtype == part.dtype else xp.asarray(part, dtype=dtype)

        return mapped(array, self.skeleton, _is_number)

    def join(self, given: Any, model: Array, name: str = "the gradient") -> Array:
        """Join a structure into a new flat vector like `model`.

        An entry that does not fit raises an error that names it.
        """
        xp, parts = namespace(model), []
        for path, number, part in self.matched(given, name):
            if not (type(part) is type(model) and part.dtype == model.dtype and part.device == model.device):
                if (
                    part is None
                    or not _is_entry(part)
                    or "complex" in str(getattr(part, "dtype", type(part)))
                ):
                    raise TypeError(f"{name}{path} must be an array of real numbers, not {part!r:.60}")
                part = like(np.asarray(part) if is_jax_array(part) else part, model)
            if list(part.shape) != self.shapes[number]:
                raise ValueError(
                    f"{name}{path} has shape {tuple(part.shape)}, but x{path} has shape "
                    f"{tuple(self.shapes[number])}"
                )
            parts.append(xp.reshape(detached(part), (-1,)))
        return xp.concat(parts)

    def matched(self, given: Any, name: str) -> Iterator[tuple[str, int, Any]]:
        """The path and number of each array of x, with what `given` has in its place."""

        def walk(own: Any, other: Any, path: str) -> Iterator[tuple[str, int, Any]]:
            if _is_number(own):
                yield path, own, other
                return
            if not isinstance(other, Mapping if isinstance(own, Mapping) else list | tuple):
                raise TypeError(
                    f"{name}{path} is a {type(other).__name__}, but x{path} is a {type(own).__name__}"
                )
            ours, theirs = dict(children(own)), dict(children(other))
            if ours.keys() != theirs.keys():
                key = next(key for key in ours | theirs if (key in ours) != (key in theirs))
                has, lacks = ("x", name) if key in ours else (name, "x")
                raise ValueError(f"{has} has the entry {path}[{key!r}], but {lacks} does not")
            for key, child in ours.items():
                yield from walk(child, theirs[key], f"{path}[{key!r}]")

        return walk(self.skeleton, given, "")

    @property
    def precision(self) -> float:
        """The relative precision of the coarsest array."""
        return max(2.0**-7 if name == "bfloat16" else float(np.finfo(name).eps) for name in self.dtypes)

    @cached_property
    def _ends(self) -> list[int]:
        return [0, *accumulate(map(math.prod, self.shapes))]


def _is_number(node: Any) -> bool:
    return isinstance(node, int)


def _is_entry(node: Any) -> bool:
    """An array, a number, or lists of Python's numbers that make one array."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return not isinstance(node, Mapping | tuple)
    if not node or any(is_array(item) and not isinstance(item, Number) for item in node):
        return False
    return all(map(_is_entry, node)) and len({np.shape(item) for item in node}) == 1


def _name(dtype: Any) -> str:
    return str(dtype).rpartition(".")[2]


def _checked(path: str, entry: Any) -> Array:
    array = detached(entry) if is_array(entry) else np.asarray(entry)
    if not namespace(array).isdtype(array.dtype, ("real floating", "integral", "bool")):
        raise TypeError(f"x0{path} must hold real numbers, not {entry!r:.60}")
    return array
