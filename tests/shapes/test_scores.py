"""`mrfgwas pca`, as users call it."""

import numpy as np
import pandas as pd
import pytest

from mrfgwas.formats.shape_model import read_shape_models


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results" / "shapes"


@pytest.fixture
def landmarks(tmp_path):
    """Forty noisy copies of a shape, as a frame and a function that saves it."""
    rng = np.random.default_rng(1)
    values = rng.normal(size=18) + 0.05 * rng.normal(size=(40, 18))
    names = [f"{axis}{number}" for number in range(6) for axis in "xyz"]
    frame = pd.DataFrame(values, pd.Index([f"{n:03}" for n in range(40)], name="IID"), names)
    return frame, lambda: frame.to_csv(tmp_path / "in.csv") or tmp_path / "in.csv"


def table(out, name):
    return pd.read_csv(f"{out}.{name}.tsv", sep="\t", dtype={"IID": str}, index_col=0)


@pytest.mark.parametrize("name", ["macaque_skull_3d", "plethodon_2d"])
@pytest.mark.parametrize("kind", ["tps", "csv"])
def test_results_match_procgpa(cli, data, out, name, kind):
    cli("pca", data / "landmarks" / f"{name}.{kind}", "--pcs", 10, "--out", out)
    reference = pd.read_csv(data / "landmarks" / f"{name}.ref_scores.csv", index_col=0)
    percent = pd.read_csv(data / "landmarks" / f"{name}.ref_percent.csv")["percent"]
    scores, sizes = table(out, "pcs"), table(out, "sizes")
    assert scores.index.tolist() == reference.index.tolist()
    np.testing.assert_allclose(100 * table(out, "variance")["SHARE"], percent[:10], atol=1e-3)
    np.testing.assert_allclose(sizes["CENTROID_SIZE"], reference["centroid_size"])
    np.testing.assert_allclose(sizes["DISTANCE"], reference["riemann_dist"], atol=1e-5)
    expected = reference[scores.columns] / np.linalg.norm(reference[scores.columns])
    scores *= np.sign((scores * expected).sum()) / np.linalg.norm(scores)
    np.testing.assert_allclose(scores, expected, atol=1e-4)


def test_real_long_and_curved_files(cli, data, out):
    folder = data / "landmarks"
    result = cli("pca", folder / "mosquito_wings_long.csv", "--out", out)
    assert "127 specimens with 18 landmarks in 2D" in result.stderr
    result = cli("pca", folder / "trilobite_cephala_curves.tps", "--out", out, code=2)
    assert "lacks landmark" in result.stderr


def test_the_model_and_scores_rebuild_the_shapes(cli, landmarks, out):
    frame, saved = landmarks
    cli("pca", saved(), "--no-align", "--variance", 1, "--out", out)
    model = read_shape_models(out.with_name("shapes.shape.npz"))["all"]
    rebuilt = model.shapes(table(out, "pcs").to_numpy())
    np.testing.assert_allclose(rebuilt.reshape(frame.shape), frame, atol=1e-8)
    assert table(out, "pcs").index.tolist() == frame.index.tolist()


def test_a_trait_table_gets_loadings_and_no_stale_model(cli, landmarks, out):
    frame, saved = landmarks
    cli("pca", saved(), "--out", out)
    frame.columns = [f"trait {number}" for number in range(18)]
    cli("pca", saved(), "--no-align", "--variance", 1, "--out", out)
    loadings = table(out, "loadings").set_index("TRAIT")
    rebuilt = table(out, "pcs") @ loadings.filter(like="PC").T + loadings["MEAN"]
    np.testing.assert_allclose(rebuilt[frame.columns], frame, atol=1e-8)
    assert len(list(out.parent.glob("[!.]*"))) == 3


def test_the_default_keeps_the_fewest_pcs_that_explain_95_percent(cli, landmarks, out):
    result = cli("pca", landmarks[1](), "--out", out)
    *_, short, enough = table(out, "variance")["CUMULATIVE"]
    assert short < 0.95 <= enough
    assert result.stdout.startswith("GROUP\tPC\tVARIANCE")
    assert "Warning" not in result.stderr


@pytest.mark.parametrize("own_column", [True, False])
def test_groups_get_their_own_pcs_in_one_table(cli, landmarks, out, tmp_path, own_column):
    frame, saved = landmarks
    groups = pd.Series(["a"] * 6 + ["b"] * 33 + [None], frame.index, name="sex")
    groups[::-1].to_csv(tmp_path / "groups.csv")
    if own_column:
        frame["sex"] = groups
    source = [] if own_column else ["--covar", tmp_path / "groups.csv"]
    result = cli("pca", saved(), "--group", "sex", *source, "--pcs", 8, "--out", out)
    assert "Keeping 5 PCs, not 8" in result.stderr
    assert "'039'" in result.stderr
    scores = table(out, "pcs")
    assert scores["sex"].tolist() == groups[:-1].tolist()
    for name, rows in scores.groupby("sex"):
        variances = table(out, "variance").loc[name, "VARIANCE"]
        np.testing.assert_allclose(rows.filter(like="PC").cov(), np.diag(variances), atol=1e-11)
    assert list(read_shape_models(out.with_name("shapes.shape.npz"))) == ["a", "b"]


def test_odd_specimens_are_named_and_can_be_removed(cli, landmarks, out, tmp_path):
    frame, saved = landmarks
    frame.iloc[3, :6] = np.roll(frame.iloc[3, :6], 3)
    frame.iloc[8, ::3] *= -1
    frame.iloc[20, 4] = np.nan
    assert "specimen '020' lacks landmark 1" in cli("pca", saved(), "--out", out, code=2).stderr
    assert not out.parent.exists()
    (tmp_path / "remove").write_text("020\n")
    result = cli("pca", saved(), "--remove", tmp_path / "remove", "--out", out)
    assert "mirror images: '008'." in result.stderr
    assert "outlying shapes: '003'." in result.stderr
    assert table(out, "sizes").query("OUTLIER == 1").index.tolist() == ["003", "008"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--pcs", 2, "--variance", 0.5], "Give one"),
        (["--variance", 95], "such as 0.95"),
        (["--variance", "nan"], "such as 0.95"),
        (["--covar", "x"], "Add --group"),
        (["--group", "sex"], "no such column"),
        (["--ids", "x"], "--ids is for .npy"),
    ],
)
def test_bad_options_are_explained(cli, landmarks, out, options, message):
    assert message in cli("pca", landmarks[1](), "--out", out, *options, code=2).stderr


def test_too_little_to_analyse_is_explained(cli, landmarks, out, tmp_path):
    frame, saved = landmarks
    parts = {"0 specimens": frame[:0], "PCA needs 3": frame[:2], "3 landmarks": frame.iloc[:, :6]}
    for message, part in parts.items():
        part.to_csv(tmp_path / "part.csv")
        assert message in cli("pca", tmp_path / "part.csv", "--out", out, code=2).stderr
    frame[:] = np.outer(np.arange(1, 41), frame.iloc[0])
    assert "all alike" in cli("pca", saved(), "--out", out, code=2).stderr
    assert "no such file" in cli("pca", tmp_path / "absent.tps", "--out", out, code=2).stderr
