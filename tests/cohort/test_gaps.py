"""Samples that lack some traits, or whose sex only a table gives."""

import logging

import numpy as np
import pandas as pd
import pytest

from mrfgwas.cohort.join import load_cohort
from mrfgwas.errors import InputError
from mrfgwas.settings import Settings

N = 30
IDS = [f"s{n}" for n in range(N)]
SEX = [1, 2, 2] * (N // 3)


@pytest.fixture
def load(tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def from_columns(columns, given_sex=0, covar=None, **options):
        for name, table in {"pheno": columns, "covar": covar}.items():
            if table is not None:
                options[name] = tmp_path / name
                pd.DataFrame({"IID": IDS, **table}).to_csv(options[name], index=False)
        samples = pd.DataFrame({"FID": "0", "IID": IDS, "SEX": given_sex})
        return load_cohort(samples, Settings(**options))

    return from_columns


def measured(rows):
    return [n + 0.5 if n in rows else np.nan for n in range(N)]


def test_a_sample_needs_any_trait_or_all(load, caplog):
    traits = {"a": measured(range(20)), "b": measured(range(5, 28))}
    cohort = load(traits)
    pd.testing.assert_frame_equal(cohort.traits, pd.DataFrame(traits)[:28])
    assert cohort.dropped["REASON"].tolist() == ["missing_trait"] * 2
    assert "Traits (2): a (N = 20), b (N = 23)." in caplog.text
    assert load(traits, missing_traits="drop").sample_index.tolist() == list(range(5, 20))


def test_the_n_of_many_traits_is_summarised(load, caplog):
    load({f"t{n}": measured(range(n, N)) for n in range(15)})
    assert "N is 16 to 30, with a median of 23. Fewest values: t14 (N = 16), t13" in caplog.text


def test_a_scarce_trait_goes_with_the_samples_that_have_no_other(load, caplog):
    traits = {"a": measured(range(20)), "b": measured(range(15, N)), "c": measured([26, 27])}
    cohort = load(traits, covar={"age": measured(range(24))}, pheno_name="a-c")
    assert list(cohort.traits) == ["a"]
    assert cohort.sample_index.tolist() == list(range(20))
    assert "are left out: b (N = 9), c (N = 0)." in caplog.text
    with pytest.raises(InputError, match=r"no trait has 10 values.*a \(N = 8\)"):
        load({"a": measured(range(8)), "b": measured(range(8, 16))})


def test_a_trait_that_is_scarce_in_one_group_stays_in_the_other(load, caplog):
    traits = {"a": measured(range(1, N)), "b": measured([0, 1, *range(15, N)])}
    cohort = load(traits | {"site": ["x"] * 15 + ["y"] * 15}, group="site")
    assert cohort.traits.count().to_dict() == {"a": 29, "b": 15}
    assert cohort.dropped[["IID", "REASON"]].to_numpy().tolist() == [["s0", "missing_trait"]]
    assert "in group 'x' are left out there: b (N = 2)." in caplog.text


@pytest.mark.parametrize(
    ("name", "male", "female"),
    [
        ("sex", 1, 2),
        ("SEX", "1.0", "2.0"),
        ("Gender", "M", "F"),
        ("genetic_sex", "Male", "female"),
        ("is_female", False, True),
        ("male", 1, 0),
        ("31-0.0", 1, 0),
    ],
)
@pytest.mark.parametrize("table", ["pheno", "covar"])
def test_a_table_gives_the_sex_that_the_genotypes_lack(load, name, male, female, table):
    column = {name: ["NA"] + [male if sex == 1 else female for sex in SEX[1:]]}
    y = {"y": measured(range(N))}
    if table == "pheno":
        cohort = load(y | column, pheno_name="y")
    else:
        cohort = load(y, covar=y | column, covar_name="y")
    assert cohort.sex.tolist() == [0, *SEX[1:]]


@pytest.mark.parametrize("one", [1, 2])
def test_zero_and_one_give_a_sex_only_where_the_genotypes_show_which(load, caplog, one):
    table = {"y": measured(range(N)), "sex": [int(sex == one) for sex in SEX]}
    assert not load(table).sex.any()
    assert "whether 1 is male or female" in caplog.text
    assert load(table, given_sex=SEX[:9] + [0] * 21).sex.tolist() == SEX


def test_the_genotype_files_sex_stands(load, caplog):
    given = SEX[:9] + [0] * 21
    table = {"y": measured(range(N)), "sex": [3 - sex for sex in SEX]}
    assert load(table, given_sex=given).sex.tolist() == given
    assert "'sex' disagrees" in caplog.text


def test_sex_as_a_covariate_comes_from_either_table(load):
    y = {"y": measured(range(N))}
    cohort = load(y | {"gender": SEX}, covar=y, covar_name="sex")
    assert cohort.covariates["sex=male"].tolist() == [sex == 1 for sex in SEX]
    assert list(cohort.traits) == ["y"]
