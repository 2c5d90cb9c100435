"""Variables in several arrays: dicts, lists, tuples and JAX's registered classes, nested to any depth.

A run works on one flat vector, which holds the arrays in the order in which they stand in x0.
"""

import math
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, count
from numbers import Number
from typing import Any, Self

import numpy as np
from array_api_compat import is_jax_array

from optkit._support.arrays import beside, detached, device_of, is_array, is_autocast, is_complex, namespace
from optkit._support.warning import warn
from optkit.protocols import Array


def is_structure(x0: Any, autodiff: bool = False) -> bool:
    """Whether x0 is a structure of arrays, and not a single array.

    A list that NumPy can read as one array is a single array, unless its items are arrays to be
    differentiated by `autodiff`. A lone JAX array counts as a structure. It cannot be written to, so the run
    works on a NumPy copy. A tensor in half precision or under autocast counts too: the run needs more digits.
    """
    if is_array(x0):
        half = str(x0.dtype) in ("torch.float16", "torch.bfloat16")
        return type(x0) is not np.ndarray and (half or bool(is_jax_array(x0)) or is_autocast(x0))
    if not isinstance(x0, list | tuple):
        return not _is_entry(x0)
    try:
        return (autodiff or np.asarray(x0).dtype == object) and not _is_entry(x0)
    except (ValueError, TypeError, RuntimeError):  # Its items differ in shape, or refuse to be converted.
        return True


def entries(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each array with its path, such as "['layers'][0]"."""
    if not _is_entry(node):
        for key, child in children(node):
            yield from entries(child, f"{path}[{key!r}]")
    elif node is not None:
        yield path, node


def children(node: Any) -> Iterator[tuple[Any, Any]]:
    if is_registered(node):
        return ((_key(key), child) for (key,), child in _opened(node)[0])
    return iter(node.items()) if isinstance(node, Mapping) else enumerate(node)


def is_registered(node: Any) -> bool:
    """Whether `node` is of a class that was registered with JAX as a container."""
    trees = sys.modules.get("jax.tree_util")
    builtin = type(node).__module__ in ("builtins", "collections") or hasattr(node, "_fields")
    return trees is not None and not builtin and not trees.all_leaves([node])


def mapped(
    change: Callable[[Any], Any],
    node: Any,
    is_entry: Callable[[Any], bool] | None = None,
    plain: bool = False,
) -> Any:
    """The same structure, with `change` applied to each array. `plain` makes registered classes dicts."""
    if node is None or (is_entry or _is_entry)(node):
        return None if node is None else change(node)
    changed = {key: mapped(change, child, is_entry, plain) for key, child in children(node)}
    items = list(changed.values())
    if is_registered(node):
        return changed if plain else _opened(node)[1].unflatten(items)
    if isinstance(node, Mapping):
        return OrderedDict(changed) if isinstance(node, OrderedDict) else changed
    return node._make(items) if hasattr(node, "_make") else items if isinstance(node, list) else tuple(items)


def size_of(x0: Any) -> int:
    parts = (entry for _, entry in entries(x0)) if is_structure(x0) else [x0]
    return sum(math.prod(part.shape if is_array(part) else np.shape(part)) for part in parts)


class Template(str):
    """x0 itself, for the classes and JAX's devices in it. A checkpoint file holds only its class's name."""

    x0: Any

    @classmethod
    def of(cls, x0: Any) -> Self:
        template = cls(type(x0).__name__)
        template.x0 = mapped(lambda entry: entry if is_jax_array(entry) else 0.0, x0)
        return template

    def __deepcopy__(self, _: Any) -> Self:
        return self


@dataclass(frozen=True)
class Structure:
    """How a flat vector divides into the caller's arrays. Imaginary parts follow their array's real parts."""

    skeleton: Any  #: x0, with each array's number in its place.
    shapes: list[list[int]]
    dtypes: list[str]
    jax: bool
    template: str | None = field(default=None, compare=False)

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
        jax = bool(is_jax_array(model))
        for path in typed:
            near = jax or arrays[path].device == model.device  # JAX's arrays keep their own devices.
            if namespace(arrays[path]) is not namespace(model) or not near:
                raise TypeError(f"x0{path} is not of the same library, or on the same device, as x0{first}")
        inexact = [path for path in given if "float" in _name(arrays[path].dtype) or is_complex(arrays[path])]
        own = {path: _name(arrays[path].dtype) for path in typed if path in inexact}
        if own and namespace(model) is not np:
            _check_integers({path: given[path] for path in given if path not in inexact})
        single = (own or jax) and not {"float64", "complex128"} & {*own.values()}
        working, paired = ("float32", "complex64") if single else ("float64", "complex128")
        numbers = count()
        structure = cls(
            mapped(lambda _: next(numbers), x0, plain=True),
            [list(array.shape) for array in arrays.values()],
            [own.get(path, paired if is_complex(arrays[path]) else working) for path in given],
            jax,
            Template.of(x0) if jax or _has_classes(x0) else None,
        )
        xp = np if jax else namespace(model)
        with device_of(model):
            empty = xp.zeros(0, dtype=getattr(xp, working), device=None if jax else model.device)
            # Autocast would round the run's own products, unless they are in float64.
            return structure, structure.join(x0, empty.double() if is_autocast(empty) else empty, "x0")

    def split(self, vector: Array) -> Any:
        """Split `vector` into the caller's structure of arrays, which may share its memory."""
        xp, numbers, complex_step = namespace(vector), count(), is_complex(vector)
        if complex_step and self.has_complex:
            raise ValueError('jac="cs" needs real variables. Leave jac out, or use "3-point" or "autodiff".')

        def array(original: Any) -> Array:
            number = next(numbers)
            part = vector[self._ends[number] : self._ends[number + 1]]
            if "complex" in self.dtypes[number]:
                part = part[: part.shape[0] // 2] + 1j * part[part.shape[0] // 2 :]
            part = xp.reshape(part, tuple(self.shapes[number]))
            if self.jax:
                return _placed(part, None if complex_step else self.dtypes[number], original)
            dtype = part.dtype if complex_step else getattr(xp, self.dtypes[number])
            return part if dtype == part.dtype else xp.asarray(part, dtype=dtype)

        return mapped(array, getattr(self.template, "x0", self.skeleton), _is_leaf)

    def join(self, given: Any, model: Array, name: str = "the gradient") -> Array:
        """Join a structure into a new flat vector like `model`.

        An entry that does not fit raises an error that names it.
        """
        xp, parts = namespace(model), []
        for path, number, part in self.matched(given, name):
            same = type(part) is type(model) and part.dtype == model.dtype and part.device == model.device
            if (paired := "complex" in self.dtypes[number]) or not same:
                if part is None or not _is_entry(part) or (is_complex(part) and not paired):
                    kind = "numbers" if paired else "real numbers"
                    raise TypeError(f"{name}{path} must be an array of {kind}, not {part!r:.60}")
                dtype = xp.result_type(model.dtype, xp.complex64) if paired else model.dtype
                part = beside(np.asarray(detached(part)) if is_jax_array(part) else part, model, dtype)
            if list(part.shape) != self.shapes[number]:
                shapes = f"{tuple(part.shape)}, but x{path} has shape {tuple(self.shapes[number])}"
                raise ValueError(f"{name}{path} has shape {shapes}")
            part = xp.reshape(detached(part), (-1,))
            parts += [xp.real(part), xp.imag(part)] if paired else [part]
        return xp.concat(parts)

    def matched(self, given: Any, name: str) -> Iterator[tuple[str, int, Any]]:
        """The path and number of each array of x, with what `given` has in its place."""

        def walk(own: Any, other: Any, path: str) -> Iterator[tuple[str, int, Any]]:
            if isinstance(own, int | None):
                yield from [] if own is None else [(path, own, other)]
                return
            kind = Mapping if isinstance(own, Mapping) else list | tuple
            if not (isinstance(other, kind) or is_registered(other)):
                kinds = f"a {type(other).__name__}, but x{path} is a {type(own).__name__}"
                raise TypeError(f"{name}{path} is {kinds}")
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

    @property
    def has_complex(self) -> bool:
        return any("complex" in name for name in self.dtypes)

    @cached_property
    def _ends(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [0, *accumulate(math.prod(shape) * (1 + ("complex" in name)) for shape, name in pairs)]


def _has_classes(node: Any) -> bool:
    return not _is_entry(node) and (is_registered(node) or any(_has_classes(x) for _, x in children(node)))


def _opened(node: Any) -> Any:
    """The children of a registered class with their keys, and the tree that puts them together again."""
    calls = count()
    return sys.modules["jax.tree_util"].tree_flatten_with_path(node, is_leaf=lambda _: next(calls) > 0)


def _key(key: Any) -> Any:
    return next((getattr(key, name) for name in ("name", "key", "idx") if hasattr(key, name)), str(key))


def _placed(part: Array, dtype: str | None, original: Any) -> Array:
    """A JAX array on the devices of `original`, and bound to them only if that is."""
    import jax

    if getattr(original, "committed", False):
        return jax.device_put(np.asarray(part, dtype), original.sharding)
    with jax.default_device(getattr(original, "device", jax.config.jax_default_device)):
        return jax.numpy.asarray(part, dtype)


def _check_integers(integers: dict[str, Any]) -> None:
    """Beside a model's weights, an integer is more often a counter or an index than a variable."""
    for path, entry in integers.items():
        advice = "To keep it fixed, move it to args or put None in its place. To train it, make it a float."
        if is_jax_array(entry):
            raise TypeError(f"x0{path} has the dtype {entry.dtype}, which has no gradient. {advice}")
        warn(f"x0{path} holds integers, and is trained as real numbers. {advice}")


def _is_leaf(node: Any) -> bool:
    return isinstance(node, int | float) or is_array(node)


def _is_entry(node: Any) -> bool:
    """An array, a number, or lists of Python's numbers that make one array."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return not (isinstance(node, Mapping | tuple) or is_registered(node))
    has_arrays = any(is_array(item) and not isinstance(item, Number) for item in node)
    if has_arrays or all(item is None for item in node):
        return False
    return all(map(_is_entry, node)) and len({np.shape(item) for item in node}) == 1


def _name(dtype: Any) -> str:
    return str(dtype).rpartition(".")[2]


def _checked(path: str, entry: Any) -> Array:
    array = detached(entry) if is_array(entry) else np.asarray(entry)
    key = str(array.dtype).startswith("key<")  # JAX's random keys are of no kind that `isdtype` knows.
    if key or not namespace(array).isdtype(array.dtype, ("numeric", "bool")):
        raise TypeError(f"x0{path} must hold real numbers or complex ones, not {entry!r:.60}")
    return array
