from dataclasses import replace

import pytest

from mrfgwas.cli.app import execute
from mrfgwas.results.stored import read_results


@pytest.fixture(scope="session")
def finished(small_cohort, tmp_path_factory):
    """The prefix of a run with genes, whose signals are the two planted SNPs."""
    prefix = tmp_path_factory.mktemp("finished") / "run"
    flags = *small_cohort.flags, "--genes", small_cohort.genes, "--alpha", 1e-4, "--out", prefix
    assert execute(["run", *map(str, flags)]) == 0
    return prefix


@pytest.fixture
def results(finished):
    return read_results(finished)


@pytest.fixture
def with_summary():
    """Results whose groups' entries in the manifest are changed."""

    def change(results, **changes):
        groups = {name: old | changes for name, old in results.manifest["groups"].items()}
        return replace(results, manifest=results.manifest | {"groups": groups})

    return change
