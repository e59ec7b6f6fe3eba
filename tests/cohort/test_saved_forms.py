"""However a table was saved, it gives the clean table's values or a message."""

import gzip
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mrfgwas.cohort.join import load_cohort
from mrfgwas.errors import InputError
from mrfgwas.settings import Settings

N = 14


def samples_named(ids, families="0"):
    return pd.DataFrame({"FID": families, "IID": list(ids), "SEX": 0})


@st.composite
def saved_tables(draw):
    def either(*choices):
        return draw(st.sampled_from(choices))

    ids = [either("s{}", "{}", "00{}", "#{}", "é-{}")] * N
    ids = [pattern.format(number) for number, pattern in enumerate(ids, 1)]
    values = np.random.default_rng(draw(st.integers(0, 99))).normal(size=(N, either(1, 2, 5)))
    values = values.round(4)
    separator, quote = either("\t", ",", ";", " ", "   ", ", "), either("", '"')
    mark = either(".", ",") if quote or "," not in separator else "."
    id_names = either(["FID", "IID"], ["#FID", "IID"], ["iid"], ["Sample_ID"], ["line"])
    rows = [
        [*[ids[row]] * len(id_names), *(f"{value:.4f}".replace(".", mark) for value in values[row])]
        for row in draw(st.permutations(range(N)))
    ]
    header = [*id_names, *(f"y{n}" for n in range(values.shape[1]))]
    layout = either("plain", "no header", "row names", "named row names")
    if layout.endswith("row names"):
        rows = [[f"{number}", *row] for number, row in enumerate(rows, 1)]
        header = [""] * (
            layout == "named row names" and bool(quote or separator.strip(" "))
        ) + header
    wordy_title = "Our sample list" if layout != "no header" else ""
    end = either("", separator)
    lines = [
        separator.join(quote + cell + quote for cell in row) + end
        for row in ([] if layout == "no header" else [header]) + rows
    ]
    lines.insert(draw(st.integers(1, N)), either("", "  ", "# a remark", separator * 2))
    above = either(
        [],
        ["# made by R"],
        ["Traits", ""],
        [wordy_title],
        ["Traits" + separator * (len(header) - 1)],
    )
    text = either("\n", "\r\n").join([*above, *lines])
    content = text.encode(either("utf-8", "utf-8-sig", "utf-16"))
    return samples_named(ids, either("0", ids)), values, either(bytes, gzip.compress)(content)


@settings(max_examples=150)
@given(saved_tables())
def test_any_saved_form_gives_the_same_values(tmp_path, table):
    samples, values, content = table
    (tmp_path / "t").write_bytes(content)
    cohort = load_cohort(samples, Settings(pheno=tmp_path / "t"))
    np.testing.assert_array_equal(cohort.traits, values)
    assert cohort.dropped.empty


@settings(max_examples=100)
@given(st.sampled_from("\t,; "), st.integers(0, N), st.integers(0, 4), st.booleans())
def test_a_lost_or_added_field_is_never_a_shift(tmp_path, separator, row, field, lose):
    rows = [
        ["FID", "IID", "a", "b", "c"],
        *([f"s{n}", f"s{n}", "0.5", "1.5", "2"] for n in range(N)),
    ]
    assume((row, field, lose) != (0, 0, True))  # which is a whole table, with R's row names
    rows[row][field : field + lose] = [] if lose else ["7"]
    (tmp_path / "t").write_text("\n".join(map(separator.join, rows)))
    with pytest.raises(InputError, match=r"expected \d fields, found \d"):
        load_cohort(samples_named(f"s{n}" for n in range(N)), Settings(pheno=tmp_path / "t"))


@settings(max_examples=100)
@given(st.lists(st.sampled_from([*'\n\n\t,; "#1', "IID", "FID", "s1", "0.5", "\nsep=;"])))
def test_any_text_gives_a_cohort_or_a_message(tmp_path, pieces):
    (tmp_path / "t").write_text("".join(pieces))
    for option in "covar", "remove":
        with suppress(InputError):
            cohort = load_cohort(samples_named(["s1", "1"]), Settings(**{option: tmp_path / "t"}))
            assert cohort.covariates.notna().all(axis=None)


@pytest.mark.parametrize("name", ["id", "line"])
def test_row_numbers_never_stand_in_for_ids_that_do_not_match(tmp_path, name):
    pd.DataFrame({name: [f"L{n}" for n in range(N)], "y": 0.5}).to_csv(tmp_path / "t")
    with pytest.raises(InputError, match="no sample in common"):
        load_cohort(samples_named(map(str, range(N))), Settings(pheno=tmp_path / "t"))


@pytest.mark.parametrize(
    ("header", "row", "traits"),
    [
        ("X,id,MAT", "{number},{id},0.5", ["MAT"]),
        ("#IID PAT MAT y", "{id} 0 0 0.5", ["y"]),
        ("id,1,2", "{id},0.5,0.5", ["1", "2"]),
        ("id,FID,PAT,MAT,y", "{id},0,13,14,0.5", ["y"]),
        (",y", "{id},0.5", ["y"]),
        ("", "{number} {id} {id} 0.5", ["PHENO1"]),
    ],
)
def test_labels_are_told_from_traits(tmp_path, header, row, traits):
    rows = [row.format(number=n + 1, id=N - n) for n in range(N)]
    (tmp_path / "t").write_text("\n".join([header, *rows]))
    cohort = load_cohort(samples_named(map(str, range(1, N + 1))), Settings(pheno=tmp_path / "t"))
    assert cohort.traits.to_dict("list") == {name: [0.5] * N for name in traits}


@pytest.mark.parametrize(
    ("name", "above", "row", "traits"),
    [
        ("t.fam", [], "{0} {0} 0 0 1 0.5 0.5", ["PHENO1", "PHENO2"]),
        ("t.psam", ["#IID SEX y"], "{0} 1 0.5", ["y"]),
        ("t.sample", ["ID_1 ID_2 missing sex y", "0 0 0 D P"], "{0} {0} 0 1 0.5", ["y"]),
    ],
)
def test_sample_files_give_only_their_traits(tmp_path, name, above, row, traits):
    ids = [f"s{n}" for n in range(N)]
    (tmp_path / name).write_text("\n".join([*above, *map(row.format, ids)]))
    cohort = load_cohort(samples_named(ids), Settings(pheno=tmp_path / name))
    assert cohort.traits.to_dict("list") == {trait: [0.5] * N for trait in traits}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "sex"}, "give no sample's sex"),
        ({"covar_name": "sex"}, "give no sample's sex"),
        ({"categorical": "y"}, "--categorical needs covariates"),
    ],
)
def test_options_that_lack_their_column_say_so(tmp_path, options, message):
    ids = [f"s{n}" for n in range(N)]
    (tmp_path / "t").write_text("\n".join(["IID y", *(f"{name} 0.5" for name in ids)]))
    with pytest.raises(InputError, match=message):
        load_cohort(samples_named(ids), Settings(pheno=tmp_path / "t", **options))


@pytest.mark.parametrize(
    ("above", "warned"),
    [
        (["Our sample list", "line a b"], True),
        (["Maize trait list", "line a b"], True),
        (["Sample list", "line a b"], False),
        (["Each sample of the 2020 trial", "line a b"], False),
        (["Traits of the maize panel", "", "line a b"], False),
        (["#Our sample list", "line a b"], False),
        (["<Trait> a b", "<Header name=env> north south"], False),
        (["IID a b", "name cm kg"], False),
        (["sample a b", "- cm kg"], False),
        (["sample a b", "Col NA null", "B73 failed lost"], False),
    ],
)
def test_titles_are_told_from_headers_among_spaces(tmp_path, caplog, above, warned):
    ids = [f"s{n}" for n in range(N)]
    (tmp_path / "t").write_text("\n".join([*above, *(f"{name} 0.5 1.5" for name in ids)]))
    cohort = load_cohort(samples_named(ids), Settings(pheno=tmp_path / "t"))
    assert cohort.traits.to_dict("list") == {"a": [0.5] * N, "b": [1.5] * N}
    assert ("line 1 is taken for a title" in caplog.text) == warned


@pytest.mark.parametrize(
    ("name", "options", "n_ids"),
    [
        ("44kPhenos.csv", {}, 2),
        ("RiceDiversity_44K_Phenotypes_34traits_PLINK.txt", {"sep": "\t"}, 2),
        ("RiceDiversity_44K_Phenotypes_copy2.txt", {}, 2),
        ("arabmagic_pheno.csv", {"comment": "#"}, 1),
        ("mdp_traits.txt.gz", {"sep": "\t"}, 1),
    ],
)
@pytest.mark.parametrize(("missing", "lacks"), [("use", "all"), ("drop", "any")])
def test_public_tables_agree_with_pandas(data, name, options, n_ids, missing, lacks):
    path = data / "tables" / name
    table = pd.read_csv(path, dtype=str, **options)
    expected = table.iloc[:, n_ids:].astype(float).rename(columns=str.strip).dropna(how=lacks)
    layouts = [samples_named(table.iloc[:, 0])]
    if n_ids == 2:
        layouts += [samples_named(table.iloc[:, 1], f) for f in ("0", table.iloc[:, 0].tolist())]
    for samples in layouts:
        cohort = load_cohort(samples, Settings(pheno=path, missing_traits=missing))
        assert cohort.sample_index.tolist() == expected.index.tolist()
        pd.testing.assert_frame_equal(cohort.traits, expected.reset_index(drop=True))
