"""The threads and memory that this process may use, and where each limit comes from."""

import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import psutil

MIB = 2**20

Limit: TypeAlias = tuple[int, str]

# Each scheduler's count of cores on this node, the most specific first.
_CORE_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS Pro
    "PBS_NUM_PPN",  # Torque
    "LSB_DJOB_NUMPROC",  # LSF
    "NSLOTS",  # SGE
)
# Address space that a thread reserves: its stack, an arena of malloc, and a buffer of BLAS.
_THREAD_RESERVE_MIB = 90
_LEAST_ADDRESS_MIB = 750  # for a small run on one thread
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Budget:
    threads: int
    threads_origin: str
    memory_mib: int
    memory_origin: str

    def __str__(self) -> str:
        return (
            f"{self.threads} thread{'s' * (self.threads != 1)} ({self.threads_origin}), "
            f"{self.memory_mib:,} MiB of memory ({self.memory_origin})"
        )


def resolve_budget(threads: int | None, memory_mib: int | None) -> Budget:
    """Take what the user asked for; otherwise the least of all the limits on this process."""
    cores = (threads, "--threads") if threads else _tightest(_core_limits())
    memory = (memory_mib, "--memory") if memory_mib else _tightest(_memory_limits(cores[0]))
    return Budget(*cores, *memory)


def address_space_mib() -> int | None:
    """`ulimit -v`, which SGE sets for h_vmem. It counts what is reserved, even if never used."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return None if limit == resource.RLIM_INFINITY else limit // MIB


def _tightest(limits: Iterator[Limit]) -> Limit:
    return min((limit for limit in limits if limit[0] > 0), key=lambda limit: limit[0])


def _core_limits() -> Iterator[Limit]:
    yield _scheduler_cores()
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:  # without a limit, only the period is a positive number
            yield -(-quota[0] // quota[1]), "cgroup"
    yield os.cpu_count() or 1, "this machine"
    if hasattr(os, "sched_getaffinity"):
        yield len(os.sched_getaffinity(0)), "CPU affinity"
    if address_space := address_space_mib():
        spare = max(address_space - _LEAST_ADDRESS_MIB, 0)  # threads may reserve a quarter of it
        yield 1 + spare // (4 * _THREAD_RESERVE_MIB), "ulimit -v"


def _memory_limits(threads: int) -> Iterator[Limit]:
    yield _variable("SLURM_MEM_PER_NODE"), "SLURM_MEM_PER_NODE"
    cores = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK") or 1
    yield _variable("SLURM_MEM_PER_CPU") * cores, "SLURM_MEM_PER_CPU"
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            yield from ((limit // MIB, "cgroup") for limit in _numbers(folder / name))
    if address_space := address_space_mib():
        used = psutil.Process().memory_info()
        reserved = (used.vms - used.rss) // MIB + (threads - 1) * _THREAD_RESERVE_MIB
        origin = f"ulimit -v of {address_space:,} MiB, less what libraries and threads reserve"
        yield max(address_space - reserved, 1), origin
    yield psutil.virtual_memory().total // MIB, "this machine"


def _scheduler_cores() -> Limit:
    limits = ((_variable(name), name) for name in _CORE_VARIABLES)
    return next((limit for limit in limits if limit[0]), (0, ""))


def _variable(name: str) -> int:
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and all above it, since a limit on any of them applies."""
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):  # version 2, or version 1
            own = Path(group.lstrip("/"))
            yield from (_CGROUP_ROOT / controllers / level for level in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
