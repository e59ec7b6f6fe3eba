"""numba's options, set once, and a cache of compiled kernels that is safe on a cluster.

numba's own cache stops the program when it has nowhere to write or meets a damaged file, and its
index can pair a signature with the wrong code when two processes write at once. This one has no
index: each entry is one checksummed file, named for everything that shaped its machine code.

That takes private parts of numba. Should a release change them, kernels are compiled in every
process through the public interface alone.
"""

import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np

from mrfgwas.version import __version__

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SWITCHES = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
# Kernels see only module-level names. Parsing each file instead would slow every start.
_IMPORT = re.compile(r"^(?:from (\S+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that releases the GIL, with strict floating point."""
    return _compile(function)


def fast_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered and fused so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """A small helper of other kernels, which LLVM always inlines. Its own arithmetic is strict."""
    return _compile(function, forceinline=True)


def known_options(**options: Any) -> dict[str, Any]:
    """Those that this numba knows, of private options that only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _compile(function: Function, **chosen: Any) -> Function:
    # An option left unset is inherited from whichever caller is compiled first, and results
    # would then depend on the order of earlier runs.
    defaults = {"nogil": True, "error_model": "numpy", "fastmath": False, "forceinline": False}
    options: dict[str, Any] = defaults | known_options(no_cfunc_wrapper=True) | chosen
    compiled = numba.njit(**options)(function)
    if Path(inspect.getfile(function)).is_file():  # without its source, an edit would go unseen
        try:
            compiled._cache = _KernelCache(function, options, compiled._cache)
        except AttributeError:
            _announce_unknown_numba()
    return cast(Function, compiled)


class _KernelCache:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any], idle: Any) -> None:
        """`idle` is numba's cache that keeps nothing, and answers whatever this one does not."""
        self._function, self._idle = function, idle
        self._options = {
            name: sorted(value) if isinstance(value, set) else value
            for name, value in options.items()
        }
        # Read at import, so that a later edit cannot lend its name to the code already loaded.
        self._sources = _source_digest(Path(inspect.getfile(function)), function.__module__)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def load_overload(self, *arguments: Any, **named: Any) -> Any:
        return _unless_numba_changed(lambda: self._load(*arguments, **named))

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        _unless_numba_changed(lambda: self._save(*arguments, **named))

    def _load(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        # Compiled code needs only numba's runtime. numba's own cache also loads all that it can
        # compile, which takes a third of a second in every process.
        rtsys.initialize(target_context)
        entry = self._entry(sig, target_context.codegen())
        for folder in _cache_folders():
            if payload := _read_checked(folder / entry):
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        _announce_compilation()
        return None

    def _save(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        entry, payload = self._entry(sig, cres.codegen), _pickled(cres._reduce())
        if not any(_write_checked(folder / entry, payload) for folder in _cache_folders(True)):
            _announce_no_cache()

    def _entry(self, signature: Any, codegen: Any) -> Path:
        triple, cpu, features = codegen.magic_tuple()
        libraries = sys.hexversion, numba.__version__, llvmlite.__version__, np.__version__
        switches = [getattr(numba.config, name) for name in _SWITCHES]
        platform = f"{__version__}-{cpu}-{_digest(triple, features, libraries, switches)}"
        variant = _digest(self.identity(), str(signature))
        return Path(platform, f"{self._function.__name__}-{variant}")

    def identity(self) -> str:
        """A name for the kernel's definition that is the same in every process."""
        function = self._function
        closure = [_describe(cell.cell_contents) for cell in function.__closure__ or ()]
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        return _digest(self._sources, place, self._options, closure)


def _describe(value: Any) -> Any:
    # A pickled kernel holds a random number, and would never be found again.
    own_cache = getattr(value, "_cache", None)
    return own_cache.identity() if isinstance(own_cache, _KernelCache) else _pickled(value)


def _pickled(value: Any) -> bytes:
    from numba.core.serialize import dumps

    return dumps(value)


def _unless_numba_changed(action: Callable[[], Any]) -> Any:
    try:
        return action()
    except Exception:
        log.debug("The cache of compiled code failed", exc_info=True)
        _announce_unknown_numba()
        return None


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def _source_digest(path: Path, module: str) -> str:
    """Callees and constants are compiled in, so cover all that a module imports of its package."""
    depth = module.count(".") + (path.stem == "__init__")
    root = path.parents[min(depth, len(path.parents) - 1)]
    digests: dict[Path, str] = {}
    pending = [path]
    while pending:
        if (source := pending.pop()) not in digests:
            digests[source], imported = _read_module(source, root, module.partition(".")[0])
            pending += imported
    return _digest(sorted(digests.values()))


@cache
def _read_module(path: Path, root: Path, top: str) -> tuple[str, list[Path]]:
    """A digest of a file, and the files that it imports of the package `top`."""
    source = path.read_text("utf-8", errors="replace")
    package = ".".join(path.parent.relative_to(root).parts)
    names = []
    for origin, imported in _IMPORT.findall(source):
        prefix = f"{resolve_name(origin, package)}." if origin else ""
        names += [prefix, *(prefix + name for name in re.findall(r"[\w.]+", imported))]
    own = {name.strip(".") for name in names if name.partition(".")[0] == top}
    return _digest(source), [file for name in own for file in _files_of(name, root)]


@cache
def _files_of(module: str, root: Path) -> list[Path]:
    stem = root.joinpath(*module.split("."))
    return [file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]


def _cache_folders(to_write: bool = False) -> Iterator[Path]:
    """The user's cache, then a private temporary folder for those whose home is read-only."""
    with suppress(RuntimeError):  # a container may run as a user who has no home
        named = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        yield Path(named or Path.home() / ".cache") / "mrfgwas"
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"mrfgwas-kernels-{os.getuid()}"
        if to_write:
            folder.mkdir(mode=0o700, exist_ok=True)
        # Entries are machine code, so nobody else may have been able to put one there.
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield folder


def _read_checked(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if hashlib.sha256(payload).digest() == checksum else None


def _write_checked(path: Path, payload: bytes) -> bool:
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
        temporary.replace(path)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        return False
    return True


@cache
def _announce_compilation() -> None:
    log.info("Compiling for this CPU, which slows the first run; later runs reuse the result")


@cache
def _announce_unknown_numba() -> None:
    log.warning(
        "Compiled code cannot be kept with numba %s, so every run will compile it again. "
        "Results are not affected. Upgrade mrfgwas, or install an earlier numba",
        numba.__version__,
    )


@cache
def _announce_no_cache() -> None:
    log.warning(
        "There is nowhere to keep compiled code, so every run will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to"
    )
