import getpass
import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import random_genotypes
from benchmarks.linkage import variant_table
from mrfgwas.cli.app import execute
from mrfgwas.formats.genotypes import write_plink1
from mrfgwas.pipeline.tasks import Worker

CONFIG = """\
bfile = "cohort"
pheno = "traits.tsv"
group = "sex"
prescreen-min = 30
partners = 10
hubs = 2
pair-scan = "all"
cv-folds = 2
trees = 42
permutations = 3
alpha = 0.5
"""
TABLES = (
    *("variants.tsv", "selected.tsv", "interactions.tsv", "effects.tsv"),
    *("signals.tsv", "credible.tsv"),
    *("excluded.tsv.gz", "excluded-samples.tsv"),
)

SLURM_CONF = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeHostname={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


@pytest.fixture(scope="session", name="wait_until")
def wait_until_fixture():
    return wait_until


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    """A small study of two groups, each with a pair scan, 3 batches of trees and 3 permutations."""
    folder, rng = tmp_path_factory.mktemp("study $(x) 'a'"), np.random.default_rng(0)
    genotypes = random_genotypes(200, 300, rng)
    ids = [f"s{number}" for number in range(200)]
    samples = pd.DataFrame({"FID": ids, "IID": ids, "SEX": [1] * 80 + [2] * 120})
    write_plink1(folder / "cohort", samples, variant_table(300, rng), genotypes)
    traits = rng.normal(size=(200, 3)) + genotypes.calls()[[20, 120, 220]].T
    table = pd.DataFrame(traits, pd.Index(ids, name="IID"), ["a", "b", "c"])
    table[1:].to_csv(folder / "traits.tsv", sep="\t")
    (folder / "study.toml").write_text(CONFIG)
    return folder / "study.toml"


@pytest.fixture(scope="session")
def tables():
    """Read the bytes of those tables of a prefix that exist."""

    def read(prefix):
        paths = {suffix: Path(f"{prefix}.{suffix}") for suffix in TABLES}
        return {suffix: path.read_bytes() for suffix, path in paths.items() if path.exists()}

    return read


@pytest.fixture(scope="module")
def blank_report():
    """Plots would be most of the cost of each small run. The SLURM test still draws them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mrfgwas.report.page.render_page", lambda *_: "<html></html>")
        yield


@pytest.fixture(scope="module")
def single_run(config, blank_report, tmp_path_factory):
    """The prefix of one undisturbed run on one thread."""
    prefix = tmp_path_factory.mktemp("single") / "run"
    assert execute(["run", str(config), "--out", str(prefix), "--threads", "1"]) == 0
    return prefix


@pytest.fixture(scope="module")
def expected(single_run, tables):
    found = tables(single_run)
    assert tuple(found) == TABLES
    assert pd.read_csv(f"{single_run}.variants.tsv", sep="\t")["P_PVIM"].nunique() > 1
    return found


@pytest.fixture
def started(monkeypatch, single_run):
    """The labels of the tasks that this process goes on to compute."""
    labels, run = [], Worker.run

    def recording(worker, task):
        labels.append(task.label)
        run(worker, task)

    monkeypatch.setattr(Worker, "run", recording)
    return labels


class Slurm:
    def ask(self, *command):
        return subprocess.run(command, capture_output=True, text=True).stdout

    def wait(self):
        wait_until(lambda: not self.ask("squeue", "--noheader"))

    def states(self, job):
        return self.ask("squeue", "-h", "--states=all", "--array", "-o", "%T", "-j", job).split()


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


@contextmanager
def daemon(command, log):
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def slurm_daemons(tool):
    """A SLURM of one node on loopback, with its own key, ports and folder."""
    munged, slurmctld, slurmd, _ = map(tool, ["munged", "slurmctld", "slurmd", "sbatch"])
    with ExitStack() as stack:
        # The path of a socket must be short, which pytest's folders are not.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        (folder / "spool").mkdir()
        (folder / "munge.key").write_bytes(os.urandom(1024))
        (folder / "munge.key").chmod(0o400)
        config = folder / "slurm.conf"
        config.write_text(
            SLURM_CONF.format(
                host="localhost", ports=free_ports(2), user=getpass.getuser(), folder=folder
            )
        )
        files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
        munge = [munged, "-F", "--force", *(f"--{k}={folder}/munge.{v}" for k, v in files.items())]
        stack.enter_context(daemon(munge, folder / "munged.log"))
        wait_until((folder / "munge.sock").exists, 30)
        started = [
            stack.enter_context(daemon([*command, "-D", "-f", config], folder / f"{name}.log"))
            for name, command in {"ctld": [slurmctld], "d": [slurmd, "-N", "localhost"]}.items()
        ]

        def node_is_idle():
            logs = "".join(path.read_text() for path in folder.glob("*.log"))
            assert all(process.poll() is None for process in started), logs
            return "idle\n" in Slurm().ask("env", f"SLURM_CONF={config}", "sinfo", "-ho", "%t")

        wait_until(node_is_idle, 120)
        yield config


@pytest.fixture
def slurm(slurm_daemons, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", str(slurm_daemons))
    cluster = Slurm()
    yield cluster
    cluster.ask("scancel", "--partition=main")
    cluster.wait()
