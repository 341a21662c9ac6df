"""BLAS in place on parts of row-major arrays, without the GIL.

SciPy's own wrappers copy an array that is not contiguous, and hold the GIL.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from distinv.arrays import Array


def subtract_product(out: Array, left: Array, right: Array) -> None:
    """out −= left rightᵀ."""
    _call("gemm", "T", "N", len(right), len(left), left.shape[1], -1.0, right, left, 1.0, out)


def subtract_square(out: Array, rows: Array) -> None:
    """out −= rows rowsᵀ, in the lower triangle."""
    _call("syrk", "U", "T", *rows.shape, -1.0, rows, 1.0, out)


def times_triangle(rows: Array, lower: Array, *, transposed: bool) -> None:
    """rows ← rows lower, or rows lowerᵀ."""
    if rows.strides[1] == rows.itemsize:
        _call("trmm", "L", "U", "NT"[transposed], "N", *rows.shape[::-1], 1.0, lower, rows)
    else:  # the transpose of a row-major array
        _call("trmm", "R", "U", "TN"[transposed], "N", *rows.shape, 1.0, lower, rows.T)


def _call(name: str, *arguments: str | int | float | Array) -> None:
    """An array stands for its address and leading dimension. BLAS sees its transpose."""
    (dtype,) = {argument.dtype for argument in arguments if isinstance(argument, np.ndarray)}
    prefix, real = {"float32": ("s", ctypes.c_float), "float64": ("d", ctypes.c_double)}[dtype.name]
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, str):
            pointers.append(argument.encode())
        elif isinstance(argument, int):
            pointers.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            pointers.append(ctypes.byref(real(argument)))
        else:
            assert argument.strides[1] == dtype.itemsize or argument.shape[1] == 1
            leading = ctypes.c_int(max(argument.strides[0] // dtype.itemsize, argument.shape[1]))
            pointers += [ctypes.c_void_p(argument.ctypes.data), ctypes.byref(leading)]
    _routine(prefix + name)(*pointers)


@cache
def _routine(name: str) -> Any:
    capsule = cython_blas.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(address(capsule, label(capsule)))
