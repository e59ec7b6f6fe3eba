import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real cohorts and public test files, beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the test data in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def tool():
    """Find an outside program. Without it a test skips, except where all tools are promised."""

    def find(name):
        path = shutil.which(name)
        if path is None:
            stop = pytest.fail if os.environ.get("MRFGWAS_REQUIRE_TOOLS") else pytest.skip
            stop(f"needs {name} on the PATH")
        return path

    return find


@pytest.fixture
def cli(capfd):
    """Run a command in this process, which saves the imports, and check its exit code."""
    from mrfgwas.cli.app import execute

    def run(*arguments, code=0):
        capfd.readouterr()
        returned = execute([str(argument) for argument in arguments])
        result = subprocess.CompletedProcess(arguments, returned, *capfd.readouterr())
        assert returned == code, result.stderr
        return result

    return run


@pytest.fixture(scope="session")
def program():
    """The command line of a real process, for pipes, signals and the environment."""
    return [sys.executable, "-m", "mrfgwas"]
