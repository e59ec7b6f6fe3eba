"""The manual's commands run, and what it says of their results is true."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mrfgwas.results.stored import read_results

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
GEMMA = Path("/usr/share/doc/gemma/example/mouse_hs1940.bed.gz")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def shell(script, folder):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-euc", script], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder in which the tutorial has been followed."""
    if not GEMMA.exists():
        stop = pytest.fail if os.environ.get("MRFGWAS_REQUIRE_TOOLS") else pytest.skip
        stop("needs Debian's gemma-doc")
    folder = tmp_path_factory.mktemp("tutorial")
    shell("".join(blocks("docs/tutorial.md", "sh")), folder)
    return folder


def test_the_tutorial_finds_what_it_says(tutorial):
    results = read_results(tutorial / "results" / "mouse")
    best = results.variants.drop_duplicates("CHROM").set_index("CHROM")
    moved = results.effects.set_index(["ID", "TRAIT"])["PVIM"]
    assert results.manifest["samples"]["analysed"] == 1197
    assert list(best.index[:2]) == ["17", "1"] and 30e6 < best["POS"]["17"] < 40e6
    assert [moved[best["ID"][chrom]].idxmax() for chrom in ("17", "1")] == ["CD8", "CD8"]
    assert best["P_PVIM"]["17"] == 0.05
    assert any("inflation" in warning for warning in results.manifest["warnings"])
    assert best["ID"]["17"] in (tutorial / "strongest.ids").read_text().split()


def test_the_python_examples_run(tutorial):
    script = "".join(blocks("docs/python.md", "python"))
    done = subprocess.run([sys.executable, "-c", script], cwd=tutorial, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"P_FWER" in done.stdout and re.search(rb"\[ ?0 +1\b", done.stdout)


def test_the_readme_shows_a_real_command_and_its_output(tutorial):
    [session] = blocks("README.md", "console")
    command, shown = re.fullmatch(r"\$ (.*?[^\\])\n(.*)", session, re.S).groups()
    printed = shell(command, tutorial).stdout
    assert printed.splitlines()[0].split() == shown.splitlines()[0].split()
    # Near ties may change places on another CPU.
    assert re.search(r"rs\d+", shown)[0] in printed


def test_the_readme_starts_with_commands_that_are_run_elsewhere():
    """The `make` targets run in .ci/run, and installing and the demo in test_install.py."""
    commands = [
        line.partition("#")[0].strip() for line in blocks("README.md", "sh")[0].splitlines()
    ]
    in_ci = (ROOT / ".ci" / "run").read_text()
    assert [line for line in commands if line not in in_ci] == ["pip install '.[all]'"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
