"""Runs the source of an `ElementwiseKernel` on the CPU, one thread after another, for the test double.

The C++ compiler gets the very source that CuPy would give to NVRTC. CuPy's array class is replaced by one
that checks every index.
"""

import ctypes
import hashlib
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

COMPILER = shutil.which("c++") if os.name == "posix" else None
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="needs POSIX and a C++ compiler")

C_TYPES = {
    "bool": "bool",
    "float16": "_Float16",
    "float32": "float",
    "float64": "double",
    **{
        f"{u}int{bits}": f"{'unsigned' if u else 'signed'} {name}"
        for u in ("", "u")
        for bits, name in ((8, "char"), (16, "short"), (32, "int"), (64, "long long"))
    },
}
_UNARY = "exp expm1 log log1p log2 log10 sqrt sin cos tan atan sinh cosh tanh asinh floor ceil fabs"
# The headers of the standard library would take longer to compile than all the rest.
_HEADER = (
    "".join(f'extern "C" double {name}(double);\n' for name in _UNARY.split())
    + "".join(f'extern "C" double {name}(double, double);\n' for name in ("pow", "hypot", "copysign", "fmax"))
    + """
#define __device__
typedef long long ptrdiff_t;
static bool strayed;
static void atomicAdd(double* where, double value) { *where += value; }

template <typename T, int N> struct CArray {
    const ptrdiff_t* words;  // The address, the size, the shape and the strides.
    ptrdiff_t size() const { return words[1]; }
    const ptrdiff_t* shape() const { return words + 2; }
    T& operator[](const ptrdiff_t (&index)[N]) const {
        char* where = (char*)words[0];
        for (int axis = 0; axis < N; ++axis) {
            if (index[axis] < 0 || index[axis] >= shape()[axis]) return stray();
            where += index[axis] * words[2 + N + axis];
        }
        return *(T*)where;
    }
    T& operator[](ptrdiff_t flat) const {
        if (flat < 0 || flat >= size()) return stray();
        ptrdiff_t index[N];
        for (int axis = N - 1; axis > 0; --axis) {
            index[axis] = flat % shape()[axis];
            flat /= shape()[axis];
        }
        index[0] = flat;
        return (*this)[index];
    }
    static T& stray() { static T nowhere; strayed = true; return nowhere; }
};
"""
)


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    ndim: int | None
    """None for a scalar."""
    is_input: bool


class Variant(NamedTuple):
    """A kernel with the types of its arguments, which is what CuPy compiles."""

    inputs: str
    outputs: str
    operation: str
    name: str
    preamble: str
    parameters: tuple[Parameter, ...]


def parameters(inputs, outputs, arguments):
    """CuPy's rules: a type is a dtype's name or one letter, and with `size` every array must be raw."""
    declared = [
        (part.split(), is_input) for text, is_input in ((inputs, 1), (outputs, 0)) for part in text.split(",")
    ]
    letters, found = {}, []
    for ((*raw, kind, name), is_input), argument in zip(declared, arguments, strict=True):
        is_array = isinstance(argument, np.ndarray)
        assert raw == ["raw"] * is_array, f"{name} must be raw if, and only if, it is an array"
        assert name != "i"
        dtype = letters.setdefault(kind, argument.dtype) if len(kind) == 1 else np.dtype(kind)
        if is_array and argument.dtype != dtype:
            raise TypeError(f"Type is mismatched. {name} {argument.dtype} {dtype}")
        found.append(Parameter(name, dtype, argument.ndim if is_array else None, bool(is_input)))
    return tuple(found)


def run(variant, arguments, size):
    held = [
        np.array([value.ctypes.data, value.size, *value.shape, *value.strides], np.int64)
        if own.ndim is not None
        else np.array(value, own.dtype)
        for own, value in zip(variant.parameters, arguments, strict=True)
    ]
    addresses = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
    strayed = _compiled(variant)(addresses, ctypes.c_longlong(size))
    assert not strayed, f"{variant.name} went outside an array"


@cache
def _compiled(variant):
    if COMPILER is None:
        raise RuntimeError("the test double needs a C++ compiler to run kernels")
    lines = []
    for number, (name, dtype, ndim, is_input) in enumerate(variant.parameters):
        kind, given = C_TYPES[dtype.name], f"_given[{number}]"
        if ndim is None:
            lines.append(f"const {kind} {name} = *({kind}*){given};")
        else:
            lines.append(f"CArray<{kind}, {ndim}> {'const' * is_input} {name} = {{(ptrdiff_t*){given}}};")
    source = f"""{_HEADER}{variant.preamble}
extern "C" int kernel(void** _given, ptrdiff_t _size) {{
    strayed = false;
    {" ".join(lines)}
    for (ptrdiff_t i = 0; i < _size; ++i) {{ {variant.operation}; }}
    return strayed;
}}"""
    library = _folder() / f"{hashlib.sha256(source.encode()).hexdigest()}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=_folder()) as private:
            built = Path(private, "kernel.so")
            options = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-exceptions", "-pipe"]
            # Linking the C++ library, which no kernel needs, would take longer than compiling.
            command = [COMPILER, *options, "-x", "c++", "-", "-o", built, "-nodefaultlibs", "-lm", "-lc"]
            done = subprocess.run(command, input=source, text=True, capture_output=True)
            assert done.returncode == 0, done.stderr
            built.replace(library)
    return ctypes.CDLL(str(library)).kernel


@cache
def _folder():
    (folder := Path(__file__).parent / "__pycache__" / "kernels").mkdir(parents=True, exist_ok=True)
    return folder
