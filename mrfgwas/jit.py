"""numba's options, set once."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent


def kernel(function: Function) -> Function:
    """Compile a function that releases the GIL, with strict floating point."""
    return _compile(function)


def fast_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered and fused so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """A small helper of other kernels, which LLVM always inlines."""
    return _compile(function, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(_cache_folder(Path(inspect.getfile(function)).parent))
    try:
        compiled = numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


@cache
def _cache_folder(source_folder: Path) -> Path:
    # numba misses edits to a callee in another file, so the folder is named for all of them.
    digest = hashlib.sha256()
    for path in [*sorted(source_folder.glob("*.py")), *_PACKAGE.glob("simd.py")]:
        source = path.read_bytes()
        if b"kernel\n" in source or b"intrinsic" in source:
            digest.update(source)
    return Path.home() / ".cache" / "mrfgwas" / digest.hexdigest()[:16]
