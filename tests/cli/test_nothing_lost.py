"""One rule for every command: it replaces only what it wrote itself, and it works alone."""

import errno
import fcntl
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import mrfgwas
from mrfgwas.formats.claim import claimed
from mrfgwas.results.stored import read_results
from mrfgwas.simulation import demo

RELEASE = Path(__file__).parents[1] / "stored" / "release-66ddea6"
DATA = "--bfile in/small --pheno in/y.tsv --trees 5 --threads 1"
RUN = f"run {DATA} --out out/r"
FACES = "simulate --design 2 --samples 6 --features 20"

# What must come first, and the command whose files are under test.
COMMANDS = {
    "run": ([], f"{RUN} --sumstats"),
    "merge": ([f"plan {DATA} --out out/r", "task out/r 1"], "merge out/r"),
    "submit": ([], f"submit {DATA} --out out/r --dry-run"),
    "qc": ([], "qc --bfile in/small --out out/r"),
    "qc of groups": ([], "qc --bfile in/small --covar in/covar.tsv --group site --out out/r"),
    "select": ([f"run {DATA} --out in/first"], "select in/first --out out/r"),
    "report": ([RUN], "report out/r"),
    "replicate": (
        [f"run {DATA} --out in/first"],
        "replicate in/first --bfile in/small --pheno in/y.tsv --out out/r",
    ),
    "demo": ([], "demo --out out/r"),
    "simulate": ([], "simulate --samples 20 --features 20 --out out/r"),
    "simulate faces": ([], f"{FACES} --continuous --out out/r"),
    "study": ([], "study 1 --replicates 1 --methods cca --out out/r"),
    "pca": ([f"{FACES} --out in/sim"], "pca in/sim.faces --out out/r"),
    "pca of traits": ([], "pca in/y.tsv --no-align --out out/r"),
}


@pytest.fixture(autouse=True)
def project(small_cohort, tmp_path, monkeypatch):
    """Inputs in `in`. Figures are saved but not drawn, and the demo is small."""
    shutil.copytree(small_cohort.bfile.parent, tmp_path / "in")
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)

    def save(figure, target, **_):
        (target.write_bytes if isinstance(target, Path) else target.write)(b"a figure")

    monkeypatch.setattr(Figure, "savefig", save)
    monkeypatch.setattr(demo, "N_SAMPLES", 100)
    monkeypatch.setattr(demo, "N_VARIANTS", 60)
    monkeypatch.setattr(demo, "_PLANTED", {5: "additive", 20: "hub"})


@pytest.fixture
def do(cli):
    return lambda line, code=0: cli(*line.split(), code=code).stderr


def outputs():
    paths = (path for path in Path("out").rglob("[!.]*") if path.is_file())
    return {path: path.read_bytes() for path in paths if path.parent.suffix != ".work"}


def set_aside(path, number="*"):
    (moved,) = Path().glob(str(path).replace("out/r.", f"out/r.old{number}."))
    return moved.read_bytes()


@contextmanager
def held_by_another_process():
    script = (
        "import fcntl, sys; file = open('out/.r.mrfgwas', 'a'); fcntl.lockf(file, fcntl.LOCK_EX); "
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        holder.stdout.readline()
        yield


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_replaces_only_its_own_files_and_takes_the_lock(do, name):
    first, command = COMMANDS[name]
    for line in first:
        do(line)
    earlier = outputs()
    do(command)
    written = [path for path in outputs() if path not in earlier or path.suffix == ".html"]
    assert "Moved" not in do(command) and written and not list(Path("out").glob("*.old*"))

    foreign = {path: f"my own {path}".encode() for path in written}
    for path, content in foreign.items():
        path.write_bytes(content)
    with held_by_another_process():
        assert "another mrfgwas process" in do(command, code=2)
    assert foreign.items() <= outputs().items()

    assert "out/r.old1.*" in do(command)
    assert {path: set_aside(path) for path in foreign} == foreign
    assert all(path.read_bytes() != content for path, content in foreign.items())


def test_a_claim_keeps_out_other_processes_and_this_one(do):
    probe = "import fcntl; fcntl.lockf(open('out/.r.mrfgwas', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with claimed(Path("out/r"), "run", []):
        assert "another mrfgwas process" in do(f"plan {DATA} --out in/../out/r", code=2)
        assert subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode
    assert not list(Path("out").iterdir())


def test_a_file_system_without_locks_is_no_obstacle(do, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "lockf", unsupported)
    assert "has no locks" in do(COMMANDS["qc"][1])


@pytest.mark.parametrize("command", ["run", "plan", "submit --dry-run"])
def test_a_hand_written_config_is_an_input(do, command):
    text = "# my notes\nbfile = 'in/small'\npheno = 'in/y.tsv'\n"
    Path("s.config.toml").write_text(text)
    assert "would replace this input" in do(f"{command} s.config.toml --out s", code=2)
    do("qc s.config.toml --out s")
    assert Path("s.config.toml").read_text() == text


def test_a_resolved_config_can_be_run_in_place_and_keeps_its_edits(do):
    do(RUN)
    config = Path("out/r.config.toml")
    assert "Moved" not in do(f"run {config} --trees 6")
    edited = b"# my notes\n" + config.read_bytes()
    config.write_bytes(edited)
    with pytest.warns(UserWarning, match=r"Moved r\.config\.toml to"):
        mrfgwas.run(config)
    assert set_aside(config) == edited


@pytest.mark.parametrize("design", ["--design 1", "--design 2"])
def test_simulated_genotypes_never_take_the_name_of_real_ones(do, design):
    before = {path: path.read_bytes() for path in Path("in").iterdir()}
    command = f"simulate {design} --samples 6 --features 20 --out in/small"
    assert "in/small.bed" in do(command, code=2)
    do(f"{command} --continuous")
    do(f"{command} --continuous --seed 2")
    assert {path: path.read_bytes() for path in before} == before


def test_a_run_keeps_the_record_of_qc_and_then_plinks_log(do):
    do("qc --bfile in/small --maf 0.3 --out out/r")
    record = {path: text for path, text in outputs().items() if "excl" in path.name}
    record[Path("out/r.log")] = Path("out/r.log").read_bytes()
    do(f"{RUN} --bfile out/r".replace("--bfile in/small", ""))
    Path("out/r.log").write_text("PLINK v1.90")
    do(RUN)
    assert {path: set_aside(path, 1) for path in record} == record
    assert set_aside("out/r.log", 2) == b"PLINK v1.90"


@pytest.mark.parametrize("command", ["select in/first --out out/r", "demo --out out/r"])
def test_another_run_is_set_aside_whole(do, command):
    do(f"run {DATA} --seed 2 --out in/first")
    do(RUN)
    do("report out/r")
    other = {path: text for path, text in outputs().items() if path.parent.name == "out"}
    do(command)
    assert {path: set_aside(path) for path in other} == other
    assert len(read_results(Path("out/r.old1")).variants) == 240


def test_the_results_of_an_earlier_release_are_set_aside_whole(do):
    shutil.copytree(RELEASE, "old")
    do("run old/run.config.toml --trees 5 --permutations 0")
    for path in RELEASE.glob("run.*"):
        assert Path("old", path.name.replace("run.", "run.old1.")).read_bytes() == path.read_bytes()


@pytest.mark.parametrize("record", ["kept", "lost", "damaged"])
def test_an_optional_output_does_not_outlive_its_run(do, record):
    sumstats, path = Path("out/r.sumstats.tsv.gz"), Path("out/.r.mrfgwas")
    do(f"{RUN} --sumstats")
    earlier = sumstats.read_bytes()
    if record == "lost":
        path.unlink()
    elif record == "damaged":
        path.write_bytes(path.read_bytes()[:90] + b"\xff\0")
    assert ("Removed r.sumstats" if record == "kept" else "Moved") in do(RUN)
    assert not sumstats.exists()
    assert record == "kept" or set_aside(sumstats) == earlier


def test_a_link_is_moved_and_its_target_is_left(do):
    Path("out/r.log").symlink_to("../in/genes.bed")
    before = Path("in/genes.bed").read_bytes()
    do(COMMANDS["qc"][1])
    assert Path("in/genes.bed").read_bytes() == set_aside("out/r.log") == before


@pytest.mark.parametrize(
    ("name", "command"),
    [("r.work", "run"), (".r.mrfgwas", "qc"), ("r.slurm", "submit"), ("r.faces", "simulate faces")],
)
def test_a_file_under_a_name_that_cannot_be_freed_stops_the_command(do, name, command):
    Path("out", name).write_text("mine")
    assert name in do(COMMANDS[command][1], code=2)
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


def test_other_files_in_the_work_folder_stay(do):
    Path("out/r.work").mkdir()
    notes = [Path("out/r.work", name) for name in ("qc-notes.txt", "calls-2019.vcf", ".a.partial")]
    for path in notes:
        path.touch()
    do(RUN)
    assert all(path.exists() for path in notes)
