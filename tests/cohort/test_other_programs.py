"""Tables as other programs write them, through the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

TRAITS = Path("traits.txt")
RESULT = Path("out.variants.tsv")
DROP = "--missing-traits", "drop"
AGE = 40 + np.arange(60) * 7 % 23
SITE = [3, 1, 2, 1] * 15


def result(study, *options):
    """The ranking's bytes, and the messages."""
    RESULT.unlink(missing_ok=True)
    message = study.run(*options)
    return RESULT.read_bytes(), message


@pytest.mark.parametrize(("cell", "sep"), [("#N/A", ","), ("#DIV/0!", " ")])
def test_a_spreadsheets_error_in_the_first_column_is_a_missing_value(study, cell, sep):
    table = study.table(height=[cell, *study.traits["height"][1:]])
    study.write_table(table[["height", "IID", "width"]], sep=sep)
    TRAITS.write_text(TRAITS.read_text() + "#checked by us\n")
    assert "start with #" not in study.run(*DROP)
    assert study.dropped() == {"s0": "missing_trait"}


@pytest.mark.parametrize(("mark", "sep"), [("#", "\t"), ("# ", " ")])
def test_a_sample_that_is_commented_out_stays_out_and_is_counted(study, mark, sep):
    study.write_genotypes(fid=["0"] * 60)
    study.write_table(study.table(), sep=sep)
    TRAITS.write_text(TRAITS.read_text().replace(f"\ns4{sep}", f"\n{mark}s4{sep}"))
    assert "skipped as comments: 1, the first on line 6" in study.run()
    assert study.dropped() == {"s4": "no_trait_row"}


@pytest.mark.parametrize("sep", [",", "\t"])
def test_variant_tables_keep_rows_that_start_with_a_hash(study, cli, sep):
    rows = ["OLD,CHROM,POS,ID", "#N/A,1,10,rs1", "SOX9,1,20,rs2", "# a remark", "#3,2,30,rs3"]
    Path("hits.txt").write_text("\n".join(rows).replace(",", sep))
    assert cli("export", "hits.txt", "--format", "ids").stdout.split() == ["rs1", "rs2", "rs3"]


def declared(study, above, header, below, sep):
    table = study.table(age=AGE, site=SITE)
    rows = table.iloc[:, 6 - len(header.split()) :].to_csv(sep=sep, index=False, header=False)
    lines = [line.replace(" ", sep) for line in (*above, header, *below)]
    TRAITS.write_text("\n".join([*lines, rows]))


@pytest.mark.parametrize(("tag", "sep"), [("<Phenotype>    ", "\t"), ("<Phenotype>", " ")])
def test_tassels_roles_are_followed(study, tag, sep):
    study.write_table(study.table(age=AGE, site=SITE))
    clean, _ = result(study, "--covar-name", "age,site", "--categorical", "site")
    declared(study, [tag, "taxa data data covariate factor"], "Taxa height width age site", [], sep)
    assert result(study)[0] == clean
    assert result(study, "--covar", TRAITS, "--pheno-name", "height,width")[0] == clean
    message = study.run("--covar-name", "age")
    assert "Traits (2): height, width.\nCovariates (1): age." in message
    study.write_table(study.table(x=np.arange(60))[["IID", "x"]], "covar.txt")
    assert "Covariates (3): x, age, site." in study.run("--covar", "covar.txt")


def test_an_oxford_files_covariates_are_no_traits(study):
    clean, _ = result(study)
    declared(study, [], "ID_1 ID_2 height width age site", ["0 0 P P C D"], " ")
    found, message = result(study)
    assert found == clean
    assert "not taken for traits: age, site. To adjust for them, name them in --covar-n" in message
    assert "'site' has 3 categories" in study.run("--covar", TRAITS)
    assert study.dropped() == {}


@pytest.mark.parametrize(
    ("values", "codes", "remedy"),
    [
        (AGE, [-1, -3, -1], "-1,-3"),
        (AGE + 0.5, ["999.0"], "999"),
        (np.arange(60) % 5 + 1, [9] * 4, "x=9"),
        (np.arange(60) % 2 + 1, [0] * 6, "x=0"),
    ],
)
def test_codes_that_stand_apart_are_named_with_the_remedy(study, values, codes, remedy):
    study.write_table(study.table(x=["NA"] * len(codes) + list(values[len(codes) :])))
    clean, message = result(study)
    assert "--missing-values" not in message
    study.write_table(study.table(x=[*map(str, codes), *values[len(codes) :]]))
    assert f"add --missing-values {remedy}." in study.run()
    found, message = result(study, "--missing-values", remedy)
    assert found == clean
    assert "add --missing-values" not in message


def test_named_codes_hold_for_covariates_and_groups_but_not_ids(study):
    study.ids[5] = "-1"
    study.write_genotypes()
    site = ["a", "-1", "b", "Unknown", *["a", "b"] * 28]
    study.write_table(study.table(age=["-999,0", *AGE[1:]], site=site), decimal=",")
    options = "--covar-name", "age", "--group", "site"
    assert "add --missing-values -999" in study.run(*options, code=2)
    study.run(*options, "--missing-values", "-1, unknown", "--missing-values", "age=-999")
    assert study.dropped() == {"s0": "missing_covariate"} | dict.fromkeys(
        ["s1", "s3"], "missing_group"
    )
    assert "Did you mean 'age'" in study.run("--missing-values", "agee=1", code=2)


@pytest.mark.parametrize("ids", ["s{}", "{}"])
def test_samples_in_columns_are_read(study, ids):
    study.ids = [ids.format(number) for number in range(1, 61)]
    study.write_genotypes()
    study.write_table(study.table(age=AGE, site=list("abc") * 20))
    clean, _ = result(study, "--covar-name", "age,site")
    turned = study.table(age=AGE, site=list("abc") * 20).set_index("IID").iloc[::-1, 1:].T
    turned.insert(0, "stranger", [0.5, 0.5, 50, "a"])
    study.write_table(turned[2:].rename_axis("ID").reset_index(), "covar.txt")
    places = {"#chr": ["chr1", "chr2"], "start": [0, 9], "end": [1, 10]}
    bed = turned[:2].rename_axis("phenotype_id").reset_index()
    study.write_table(pd.DataFrame(places).join(bed))
    found, message = result(study, "--covar", "covar.txt")
    assert found == clean
    assert "traits.txt has a column for each sample" in message
    assert "Traits (2): height, width." in message
    assert study.dropped() == {"stranger": "no_genotypes"}
    study.write_table(turned, sep=" ", index=True, index_label=False, quoting=2)  # as R writes
    assert result(study, "--covar-name", "age,site")[0] == clean


@pytest.mark.parametrize("ids", ["s{}", "{}"])
def test_a_table_without_ids_is_told_so(study, ids):
    study.ids = [ids.format(number) for number in range(60)]
    study.write_genotypes()
    study.write_table(study.table())
    gemma = pd.DataFrame({"mean": 1, "sex": [0, 1] * 30, "age": AGE})
    for option, frame, saving in [
        ("--covar", gemma, {"header": False}),
        ("--covar", gemma.iloc[:, 1:], {"sep": ","}),
        ("--pheno", study.traits, {"header": False, "sep": " "}),
        ("--pheno", study.traits[["height"]], {"header": False}),
        ("--pheno", study.traits, {}),
        *[("--pheno", pd.DataFrame({"days": np.arange(60) * 7 % 61}), {})] * (ids == "s{}"),
    ]:
        study.write_table(frame, "bare.txt", **saving)
        message = study.run(option, "bare.txt", code=2)
        assert "no column of sample IDs" in message
        assert "60 rows, as many as there are samples" in message
