"""`mrfgwas pca --project`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from mrfgwas.formats.shape_model import pc_space, read_shape_models

STORED = Path(__file__).parents[1] / "stored"
NAMES = "nose", "chin", "brow", "ear", "lip", "eye"
GROUP = "--group", "sex"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def posed(points, seed):
    rng = np.random.default_rng(seed)
    moved = points @ Rotation.random(len(points), rng).as_matrix()
    return rng.uniform(5, 9, (len(points), 1, 1)) * moved + rng.normal(size=(len(points), 1, 3))


def specimens(seed, n=40):
    """Two sexes of unequal number and shape."""
    means = np.random.default_rng(0).normal(size=(2, 6, 3)) * [[[1]], [[0.2]]]
    is_male = np.arange(n) % 4 == 0
    noise = 0.1 * np.random.default_rng(seed).normal(size=(n, 6, 3))
    points = posed(means[0] + is_male[:, None, None] * means[1] + noise, seed)
    columns = [f"{name}_{axis}" for name in NAMES for axis in "xyz"]
    frame = pd.DataFrame(points.reshape(n, -1), [f"s{row}" for row in range(n)], columns)
    return frame.rename_axis("IID").assign(sex=np.where(is_male, "m", "f"))


def pca(cli, frame, out, *options, code=0):
    frame.to_csv(f"{out}.csv")
    return cli("pca", f"{out}.csv", "--out", out, *options, code=code).stderr


def read(prefix, name="pcs"):
    return pd.read_csv(f"{prefix}.{name}.tsv", sep="\t", index_col=0)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=1e-8)


def space(prefix):
    return pc_space(Path(f"{prefix}.pcs.tsv"), None)


def strip_to_format_1(path):
    with np.load(path) as archive:
        kept = {key: archive[key] for key in archive if not key.endswith(("target", "labels"))}
    np.savez(path, **kept)


@pytest.mark.parametrize("options", [(), GROUP, ("--no-align",)])
@pytest.mark.parametrize("is_old", [False, True])
def test_the_training_specimens_get_their_scores_back(cli, options, is_old):
    pca(cli, specimens(1), "a", *options)
    if is_old:
        strip_to_format_1("a.shape.npz")
    assert "Warning" not in pca(cli, specimens(1), "b", "--project", "a.shape.npz", *options)
    for name in "pcs", "variance", *["sizes"] * ("--no-align" not in options):
        assert_same(read("b", name), read("a", name))
    assert space("b") == space("a") is not None


def test_specimens_that_were_in_no_group_still_shaped_the_alignment(cli):
    frame = specimens(1)
    frame.loc[["s0", "s4", "s8"], "sex"] = None, "rare", "rare"
    pca(cli, frame, "a", *GROUP)
    assert "lacks: 's0', 's4', 's8'" in pca(cli, frame, "b", "--project", "a.shape.npz", *GROUP)
    assert_same(read("b"), read("a"))


def test_scores_depend_on_neither_pose_nor_company_nor_column_order(cli):
    frame = specimens(1)
    pca(cli, frame, "a", *GROUP)
    one = frame[5:6].copy()
    one.iloc[:, :18] = posed(one.iloc[:, :18].to_numpy().reshape(1, 6, 3), 2).reshape(1, 18)
    pca(cli, one.iloc[:, ::-1], "b", "--project", "a.shape.npz", "--pcs", 2, *GROUP)
    assert_same(read("b"), read("a").iloc[5:6, :3])
    assert space("b") == space("a")


def test_new_specimens_equal_a_plain_fit_to_the_mean(cli):
    pca(cli, specimens(1), "a")
    pca(cli, new := specimens(2), "b", "--project", "a.shape.npz")
    model = read_shape_models(Path("a.shape.npz"))["all"]
    mean = model.mean / np.linalg.norm(model.mean)
    shapes = new.iloc[:, :18].to_numpy().reshape(-1, 6, 3)
    for points, scores in zip(shapes, read("b").to_numpy(), strict=True):
        centred = points - points.mean(axis=0)
        turned = Rotation.align_vectors(mean, centred)[0].apply(centred)
        fitted = turned * np.vdot(turned, mean) / np.vdot(turned, turned)
        expected = np.tensordot(model.loadings, fitted - model.mean)
        np.testing.assert_allclose(scores, expected, atol=1e-8)


def test_only_the_same_pcs_are_the_same_space(cli):
    pca(cli, specimens(1), "a", "--pcs", 8)
    pca(cli, specimens(1), "fewer", "--pcs", 3)
    pca(cli, specimens(2), "other", "--pcs", 8)
    assert space("a") == space("fewer") != space("other")


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/shapes.shape.npz")), ids=lambda p: p.parent.name
)
def test_a_stored_model_scores_shapes_that_were_built_from_it(cli, path):
    model, scores = read_shape_models(path)["all"], read(path.with_name("shapes"))
    built = model.shapes(scores.to_numpy())
    np.save(
        "new.npy",
        30 * built[:, :, [1, 0, *range(2, built.shape[2])]] * [-1, 1, 1][: built.shape[2]],
    )
    cli("pca", "new.npy", "--project", path, "--out", "b")
    # Without its later PCs a shape keeps its rotation, but is fitted at a slightly other scale.
    scale = np.tensordot(built, model.mean) / np.linalg.norm(model.mean) / (built**2).sum((1, 2))
    expected = np.tensordot(
        scale[:, None, None] * built - model.mean, model.loadings, ((1, 2),) * 2
    )
    np.testing.assert_allclose(read("b"), expected, atol=1e-8)
    np.testing.assert_allclose(expected, scores, atol=1e-3)
    assert space("b") == space(path.with_name("shapes"))


def test_plain_traits_are_matched_by_name(cli):
    frame = specimens(1).rename(columns=lambda name: name.replace("_", "") + "s" * (name != "sex"))
    pca(cli, frame, "a", "--no-align", *GROUP)
    model = "--project", "a.loadings.tsv", *GROUP
    pca(cli, frame.iloc[:, ::-1].assign(age=1.5), "b", *model)
    pd.testing.assert_frame_equal(read("b"), read("a"), atol=1e-7)
    assert space("b") == space("a") is not None
    assert "lacks the model's traits nosexs" in pca(cli, frame.iloc[:, 1:], "c", *model, code=2)


def test_landmarks_in_another_order_are_noticed(cli):
    pca(cli, specimens(1), "a")
    frame = specimens(2)
    frame.columns = np.roll(frame.columns[:18], 3).tolist() + ["sex"]  # noqa: RUF005
    assert "far from those of the model" in pca(cli, frame, "b", "--project", "a.shape.npz")


def test_what_does_not_fit_the_model_gets_one_message(cli):
    frame = specimens(1)
    pca(cli, frame, "a", *GROUP)
    pca(cli, frame, "plain")
    before = Path("a.shape.npz").read_bytes()
    for changed, options, message in [
        (frame.iloc[:, 3:], GROUP, "have 5 landmarks in 3D, but the model a.shape.npz has 6 land"),
        (frame.filter(regex="[^z]$"), GROUP, "have 6 landmarks in 2D, but the model"),
        (frame, (), "each of the groups f, m. Name the column"),
        (frame.replace({"sex": {"m": "male"}}), GROUP, "groups f, m, but 'sex' holds male."),
        (frame[:1].assign(sex="x"), GROUP, "'sex' holds x."),
        (frame[:0], GROUP, "found 0 specimens"),
        (frame, (*GROUP, "--project", "plain.shape.npz"), "made without groups"),
        (frame, (*GROUP, "--variance", 0.5), "Keep fewer of them with --pcs"),
        (frame, ("--project", "a.pcs.tsv"), "not a model"),
        (frame, ("--project", "a.csv"), "not a shape model"),
        (frame, (*GROUP, "--out", "a"), "would replace this input"),
    ]:
        found = pca(cli, changed, "b", "--project", "a.shape.npz", *options, code=2)
        assert message in found
        assert "Warning" not in found
    assert not list(Path().glob("b.*.*"))
    assert Path("a.shape.npz").read_bytes() == before
