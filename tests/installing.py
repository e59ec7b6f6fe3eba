"""Installing the package outside the checkout."""

import subprocess
import sys
import sysconfig
import venv

from tests.manual import ROOT


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def build_wheel(folder):
    """By way of the source archive."""
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    [wheel] = folder.glob("*.whl")
    return wheel


def install(package, folder):
    """Return a new environment, which borrows this one's libraries so as to need no network."""
    home = folder / "env"
    venv.create(home)
    [packages] = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin" / "python"
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    call(python, "-m", "pip", "install", *offline, package, cwd=folder)
    assert str(packages) in call(python, "-c", "import mrfgwas; print(mrfgwas)", cwd=folder)
    return home
