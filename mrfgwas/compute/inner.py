"""Kernels that only other kernels call.

They allocate nothing, so they need no reference counts, and they have no entry from Python.
Both save time when compiling. Each is cached as part of its callers.
"""

from typing import Any, cast

from numba.extending import register_jitable

from mrfgwas.compute.jit import Function, known_options

OPTIONS: Any = {"error_model": "numpy", "fastmath": False} | known_options(
    _nrt=False, no_cfunc_wrapper=True
)


def inner_kernel(function: Function) -> Function:
    return cast(Function, register_jitable(**OPTIONS, forceinline=False)(function))


def inner_inline(function: Function) -> Function:
    return cast(Function, register_jitable(**OPTIONS, forceinline=True)(function))
