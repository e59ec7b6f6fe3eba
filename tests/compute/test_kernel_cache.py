"""The cache is tested on a small package of its own, each use of it in a new process."""

import errno
import importlib
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numba
import pytest

from mrfgwas.compute import jit

SOURCES = {
    "__init__.py": "",
    "constants.py": "OFFSET = 100\n",
    "unrelated.py": "NOTE = 1\n",
    "far/__init__.py": "",
    "far/helper.py": """
from mrfgwas.compute.jit import inline_kernel
from ..constants import (
    OFFSET,
)

@inline_kernel
def shifted(x):
    return x + OFFSET
""",
    "top.py": """
from mrfgwas.compute.jit import kernel
from toy.far import helper

@kernel
def doubled(x):
    return 2 * helper.shifted(x)

def scaled(inner, factor):
    @kernel
    def product(x):
        return factor * inner(x)
    return product

tripled, halved = scaled(doubled, 3), scaled(doubled, 0.5)
""",
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    for name, text in SOURCES.items():
        (tmp_path / "toy" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "toy" / name).write_text(text)
    (tmp_path / "tmp").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    numba.njit(lambda: 0)()  # numba sets itself up once, and not again in every child
    return tmp_path


def call(name="doubled", argument=1):
    """A kernel's result, and whether it had to be compiled."""
    function = getattr(importlib.import_module("toy.top"), name)
    return function(argument), bool(function.stats.cache_misses)


def in_new_process(function=call, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_a_kernel_is_compiled_once_and_nothing_is_written_to_the_install(toy):
    installed = entries(toy / "toy")
    assert [in_new_process(), in_new_process()] == [(202, True), (202, False)]
    assert len(entries(toy / "home" / ".cache" / "mrfgwas")) == 2
    assert entries(toy / "toy") == installed


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("top.py", "2 *", "4 *", (404, True)),
        ("far/helper.py", "x +", "-x +", (198, True)),
        ("constants.py", "100", "200", (402, True)),
        ("unrelated.py", "1", "2", (202, False)),
    ],
)
def test_an_edit_of_anything_compiled_in_is_noticed(toy, name, old, new, expected):
    in_new_process()
    (toy / "toy" / name).write_text(SOURCES[name].replace(old, new))
    assert in_new_process() == expected


def test_closures_of_one_definition_are_kept_apart(toy):
    results = [in_new_process(call, name) for name in ("tripled", "halved", "tripled", "halved")]
    assert results == [(606, True), (101, True), (606, False), (101, False)]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-9] + bytes(9)])
def test_a_damaged_entry_is_compiled_again_and_mended(toy, damage):
    in_new_process()
    for path in entries(toy / "home"):
        path.write_bytes(damage(path.read_bytes()))
    assert [in_new_process(), in_new_process()] == [(202, True), (202, False)]


def test_without_a_usable_home_a_private_temporary_folder_serves(toy):
    (toy / "home").write_text("a file: not even root can make a folder in it")
    assert [in_new_process(), in_new_process()] == [(202, True), (202, False)]
    (folder,) = (toy / "tmp").iterdir()
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    assert in_new_process() == (202, True)


def call_with_log(path):
    jit._announce_no_cache.cache_clear()
    jit._announce_compilation.cache_clear()
    jit._announce_unknown_numba.cache_clear()
    jit.log.setLevel(logging.INFO)
    jit.log.addHandler(logging.FileHandler(path))
    return call()


def test_with_nowhere_to_write_it_runs_and_names_the_remedy_once(toy, monkeypatch):
    def read_only(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "write_bytes", read_only)
    assert in_new_process(call_with_log, toy / "log") == (202, True)
    compiling, warning = (toy / "log").read_text().splitlines()
    assert "Compiling for this CPU" in compiling
    assert "NUMBA_CACHE_DIR" in warning


def fail(*_):
    raise TypeError("numba has changed")


@pytest.mark.parametrize(
    ("part", "filled"),
    [
        ("numba.core.compiler.CompileResult._reduce", False),
        ("numba.core.compiler.CompileResult._rebuild", True),
        ("numba.core.codegen.CPUCodegen.magic_tuple", True),
    ],
)
@pytest.mark.parametrize("gone", [False, True])
def test_kernels_run_when_a_private_part_of_numba_changes(toy, monkeypatch, part, filled, gone):
    if filled:
        in_new_process()
    monkeypatch.delattr(part) if gone else monkeypatch.setattr(part, fail)
    assert in_new_process(call_with_log, toy / "log") == (202, True)
    assert (toy / "log").read_text().count(f"cannot be kept with numba {numba.__version__}") == 1


def test_a_kernel_is_left_as_it_is_if_numba_keeps_its_cache_elsewhere(toy, monkeypatch):
    monkeypatch.setattr(numba, "njit", lambda **_: lambda function: function)
    assert jit.kernel(call) is call


def test_private_options_are_passed_only_while_numba_knows_them(monkeypatch):
    assert jit.known_options(nogil=True, withdrawn=True) == {"nogil": True}
    monkeypatch.setitem(sys.modules, "numba.core.cpu", None)
    assert jit.known_options(nogil=True) == {}


def call_together(barrier, argument):
    barrier.wait()
    assert call("doubled", argument)[0] == 2 * (argument + 100)


def test_many_processes_can_fill_a_cold_cache_at_once(toy):
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(8)
    jobs = [context.Process(target=call_together, args=(barrier, x)) for x in [1, 0.25] * 4]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    assert [job.exitcode for job in jobs] == [0] * 8
    assert len(entries(toy / "home")) == 4
    assert in_new_process(call, "doubled", 1) == (202, False)
    assert in_new_process(call, "doubled", 0.25) == (200.5, False)


def test_each_kind_of_cpu_has_its_own_entries(toy):
    in_new_process()
    other = "x86-64" if os.environ.get("NUMBA_CPU_NAME") == "generic" else "generic"
    script = "from toy.top import doubled; print(doubled(1), len(doubled.stats.cache_misses))"
    elsewhere = subprocess.run(
        [sys.executable, "-c", script],
        cwd=toy,
        env=os.environ | {"NUMBA_CPU_NAME": other},
        capture_output=True,
        text=True,
    )
    assert elsewhere.stdout == "202 1\n", elsewhere.stderr
    assert len({path.parent for path in entries(toy / "home")}) == 2
    assert in_new_process() == (202, False)
