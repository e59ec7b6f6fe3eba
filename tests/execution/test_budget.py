import os
import resource
import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mrfgwas.compute.parallel import thread_map
from mrfgwas.execution import budget
from mrfgwas.execution.budget import MIB, Budget, resolve_budget
from mrfgwas.pipeline.resources import within_budget
from mrfgwas.settings import Settings


@pytest.fixture(autouse=True)
def large_node(tmp_path, monkeypatch):
    """64 cores and 256 GiB, outside any job. Returns a function that makes control groups."""
    for name in list(os.environ):
        if name.startswith("SLURM_") or name in budget._CORE_VARIABLES:
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    monkeypatch.setattr(budget.psutil, "virtual_memory", lambda: SimpleNamespace(total=2**38))
    monkeypatch.setattr(budget, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(budget, "_CGROUP_ROOT", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_outside_a_job_the_machine_is_the_limit():
    assert resolve_budget(None, None) == Budget(64, "this machine", 2**18, "this machine")


def test_flags_overrule_every_limit(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert str(resolve_budget(3, 10**6)) == (
        "3 threads (--threads), 1,000,000 MiB of memory (--memory)"
    )


@pytest.mark.parametrize(
    ("variables", "threads", "origin"),
    [
        ({"SLURM_CPUS_PER_TASK": "1", "SLURM_CPUS_ON_NODE": "48"}, 1, "SLURM_CPUS_PER_TASK"),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_JOB_CPUS_PER_NODE": "24(x2)"}, 6, "SLURM_CPUS_ON_NODE"),
        ({"NCPUS": "5"}, 5, "NCPUS"),
        ({"LSB_DJOB_NUMPROC": "128"}, 64, "this machine"),
        ({"SLURM_CPUS_PER_TASK": "", "NCPUS": "many", "NSLOTS": " 2 "}, 2, "NSLOTS"),
    ],
)
def test_threads_follow_the_scheduler(monkeypatch, variables, threads, origin):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    found = resolve_budget(None, None)
    assert (found.threads, found.threads_origin) == (threads, origin)


@pytest.mark.parametrize(
    ("variables", "mib"),
    [
        ({"SLURM_MEM_PER_NODE": "3000"}, 3000),
        ({"SLURM_MEM_PER_CPU": "500", "SLURM_CPUS_ON_NODE": "4"}, 2000),
        ({"SLURM_MEM_PER_NODE": "0"}, 2**18),  # --mem=0 asks for the whole node
    ],
)
def test_memory_follows_slurm(monkeypatch, variables, mib):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert resolve_budget(None, None).memory_mib == mib


@pytest.mark.parametrize("cores", [1, 3])
def test_one_pool_takes_the_whole_allocation_and_blas_adds_no_threads(monkeypatch, cores):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", str(cores))
    all_at_once = threading.Barrier(cores, timeout=60)

    def worker(_):
        all_at_once.wait()
        return threading.get_ident()

    with threadpool_limits(2), within_budget(Settings()):
        assert len(set(thread_map(worker, range(2 * cores)))) == cores
        assert {library["num_threads"] for library in threadpool_info()} == {1}


def test_affinity_counts(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5})
    assert resolve_budget(None, 900) == Budget(2, "CPU affinity", 900, "--memory")


def test_a_limit_on_address_space_counts_what_is_only_reserved(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2000 * MIB, resource.RLIM_INFINITY))
    used = SimpleNamespace(vms=500 * MIB, rss=200 * MIB)
    monkeypatch.setattr(budget.psutil.Process, "memory_info", lambda _: used)
    one, chosen, many = (resolve_budget(threads, None) for threads in (1, None, 64))
    assert one.memory_mib == 1700 and "ulimit -v of 2,000 MiB" in one.memory_origin
    assert 1 < chosen.threads < 64 and chosen.threads_origin == "ulimit -v"
    assert many.memory_mib < 1000 < chosen.memory_mib < one.memory_mib


def test_a_limit_on_any_enclosing_cgroup_applies(large_node):
    large_node(
        {
            "own": "0::/job/step",
            "job/cpu.max": "250000 100000",
            "job/memory.max": 700 * MIB,
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
        }
    )
    assert resolve_budget(None, None) == Budget(3, "cgroup", 700, "cgroup")


@pytest.mark.parametrize(("quota", "threads"), [(400000, 4), (-1, 64)])
def test_cgroups_of_version_1_are_read(large_node, quota, threads):
    large_node(
        {
            "own": "4:memory:/job\n3:cpu,cpuacct:/job\n1:name=systemd:/",
            "cpu,cpuacct/job/cpu.cfs_quota_us": quota,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/job/memory.limit_in_bytes": 800 * MIB,
        }
    )
    found = resolve_budget(None, None)
    assert (found.threads, found.memory_mib) == (threads, 800)
