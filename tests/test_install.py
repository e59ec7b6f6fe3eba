"""The package works when installed outside the checkout."""

import subprocess
import sys
import sysconfig
import venv
from io import StringIO

import pandas as pd
import pytest

from tests.manual import ROOT, shell


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=["wheel", "git"])
def home(tool, tmp_path_factory, request):
    """A new environment with the package."""
    tmp_path = tmp_path_factory.mktemp(request.param)
    if request.param == "wheel":
        build = sys.executable, "-m", "build", "--no-isolation"
        call(*build, "--outdir", tmp_path, ROOT, cwd=tmp_path)  # by way of the source archive
        [package] = tmp_path.glob("*.whl")
    else:
        tool("git")
        if not (ROOT / ".git").exists():
            pytest.skip("needs a git clone")
        package = f"git+{ROOT.as_uri()}"

    # The new environment borrows this one's libraries, so the test needs no network.
    home = tmp_path / "env"
    venv.create(home)
    [packages] = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin" / "python"
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    call(python, "-m", "pip", "install", *offline, package, cwd=tmp_path)
    assert str(packages) in call(python, "-c", "import mrfgwas; print(mrfgwas)", cwd=tmp_path)
    return home


def test_the_tutorial_runs(home, tutorial_script, tmp_path):
    shell(tutorial_script, tmp_path, home / "bin")
    assert pd.read_csv(tmp_path / "results/later.replication.tsv", sep="\t")["REPLICATED"][0]


def test_the_demo_finds_its_snps_and_their_genes(home, tmp_path):
    found = pd.read_csv(StringIO(call(home / "bin" / "mrfgwas", "demo", cwd=tmp_path)), sep="\t")
    planted = found[found["PLANTED"] != "no"]
    assert len(planted) == 6 and planted["SIGNIFICANT"].all() and planted["RANK"].max() <= 15

    (tmp_path / "snp.tsv").write_text("CHROM\tPOS\n5\t35677385\n")
    annotate = home / "bin" / "mrfgwas", "annotate", "snp.tsv", "--genes", "GRCh37"
    assert "SPEF2" in call(*annotate, cwd=tmp_path)
    assert pd.read_csv(tmp_path / "mrfgwas-demo/demo.selected.tsv", sep="\t")["GENE"].notna().all()
