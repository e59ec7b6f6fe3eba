import pandas as pd
import pytest

import mrfgwas
from mrfgwas.results.stored import read_results

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore")]


def test_run_returns_what_the_command_writes(cli, small_cohort, tmp_path):
    config = tmp_path / "study.toml"
    config.write_text("trees = 150\nprescreen-min = 99\n")
    inputs = {"bfile": small_cohort.bfile, "pheno": str(small_cohort.pheno), "covar": None}
    genes = small_cohort.genes
    results = mrfgwas.run(config, **inputs, genes=genes, prescreen_min=40, out=tmp_path / "api")
    cli("run", *small_cohort.flags, "--genes", genes, "--out", tmp_path / "cli")
    stored = read_results(tmp_path / "cli")
    assert isinstance(results, mrfgwas.Results)
    for name in ("variants", "selected", "interactions", "effects"):
        pd.testing.assert_frame_equal(getattr(results, name), getattr(stored, name), rtol=1e-5)


def test_warnings_reach_the_caller(small_cohort, tmp_path):
    with pytest.warns(UserWarning, match="--trees"):
        mrfgwas.run(bfile=small_cohort.bfile, pheno=small_cohort.pheno, trees=1, out=tmp_path / "a")


def test_a_misspelt_option_is_an_input_error():
    with pytest.raises(mrfgwas.InputError, match="Did you mean 'trees'"):
        mrfgwas.run(tress=5)


def test_every_public_name_exists():
    assert mrfgwas.__all__ == ["ForestSelector", "InputError", "Results", "__version__", "run"]
    assert all(getattr(mrfgwas, name) for name in mrfgwas.__all__)
    assert not hasattr(mrfgwas, "anything_else")
