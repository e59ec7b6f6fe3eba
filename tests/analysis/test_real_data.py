import pytest

import mrfgwas

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore:The genomic inflation", "ignore:Samples with extreme"),
]


def test_the_known_epistatic_pair_of_arabidopsis_is_found(data, tmp_path):
    folder = data / "arabidopsis"
    pairs = mrfgwas.run(
        bfile=folder / "multitrait", pheno=folder / "pheno.tsv", no_prune=True, out=tmp_path / "a"
    ).interactions.head(3)
    known = pairs[pairs["ID1"].isin(["GA1", "GH.117C"]) & pairs["ID2"].isin(["GA1", "GH.117C"])]
    assert known["SIGNIFICANT"].tolist() == [True]


def test_the_forest_ranks_rice_gs3_in_the_top_ten_and_cca_does_not(data, tmp_path):
    folder = data / "rice"
    variants = mrfgwas.run(
        bfile=folder / "rice50k",
        pheno=folder / "pheno_shape4.tsv",
        covar=folder / "covar.tsv",
        covar_name="PC1-PC4",
        out=tmp_path / "rice",
    ).variants
    gs3 = (variants["CHROM"] == "3") & (variants["POS"] == 16_708_508)
    assert variants["RANK"][gs3].item() <= 10 < variants["P_CCA"].rank()[gs3].item()
