"""Landmarks as other programs export them, through the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mrfgwas.formats.shape_model import read_shape_models

N = 24
RNG = np.random.default_rng(3)
POINTS = RNG.normal(size=(6, 2)) + 0.08 * RNG.normal(size=(N, 6, 2))
POINTS -= POINTS.mean(axis=1, keepdims=True)
SCALED = POINTS / np.linalg.norm(POINTS, axis=(1, 2), keepdims=True)
SIZES = RNG.uniform(80, 120, N).round(3)
XY = [f"{axis}{number}" for number in range(1, 7) for axis in "xy"]


@pytest.fixture
def pca(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(frame, *options, code=0, **saving):
        frame.to_csv("in.txt", **saving)
        return cli("pca", "in.txt", "--pcs", 3, "--out", "p", *options, code=code).stderr

    return run


def wide(points, names=XY, ids="s{}", **before):
    index = pd.Index([ids.format(number) for number in range(N)], name="Id")
    coordinates = dict(zip(names, points.reshape(N, -1).round(6).T, strict=True))
    return pd.DataFrame(before | coordinates, index)


def scores():
    return pd.read_csv("p.pcs.tsv", sep="\t", index_col=0)


@pytest.mark.parametrize("sep", [",", " "])
@pytest.mark.parametrize("every", [1, 6])
@pytest.mark.parametrize("is_long", [False, True])
def test_specimens_may_start_with_a_hash(pca, sep, every, is_long):
    frame = wide(POINTS)
    pca(frame)
    clean = scores()
    frame.index = frame.index.where(np.arange(N) % every > 0, "#" + frame.index.str[1:])
    ids = frame.index.tolist()
    if is_long:
        frame = pd.DataFrame(frame.to_numpy().reshape(-1, 2), frame.index.repeat(6), ["x", "y"])
    assert "start with # and are read as data" in pca(frame, sep=sep)
    assert scores().index.tolist() == ids
    np.testing.assert_allclose(scores(), clean, atol=1e-9)


def test_a_specimen_that_is_commented_out_is_counted(pca):
    frame = wide(POINTS).rename(index={"s3": "# s3"})
    assert "skipped as comments: 1, the first on line 5" in pca(frame)
    assert len(scores()) == N - 1


@pytest.mark.parametrize(
    ("names", "extra"),
    [
        ("ProcCoord{}", {"Centroid Size": SIZES, "Log Centroid Size": np.log(SIZES)}),
        ("ProcCoord{}", {"age": SIZES // 2, "mass": SIZES}),
        ("V{}", {"Csize": SIZES, "age": SIZES // 2}),
        ("{1}", {"CS": SIZES, "logCS": np.log(SIZES)}),
    ],
)
@pytest.mark.parametrize("options", [(), ("--no-align",)])
def test_measures_beside_numbered_coordinates_are_left_out(pca, names, extra, options):
    names = [names.format(number, letter) for number, letter in enumerate("abcdefghijkl", 1)]
    pca(wide(SCALED, names), "--dimensions", 2, *options)
    clean = scores()
    message = pca(wide(SCALED, names, **extra), "--dimensions", 2, *options, sep="\t")
    assert f"left out {', '.join(extra)}" in message
    assert scores().equals(clean)


@pytest.mark.parametrize("names", [XY, [f"ProcCoord{number}" for number in range(1, 13)]])
def test_size_is_no_trait_beside_aligned_coordinates(pca, names):
    pca(wide(SCALED, names), "--no-align")
    clean = scores()
    pca(wide(SCALED, names, proc_dist=SIZES / 1e4, centroid=SIZES), "--no-align")
    assert scores().equals(clean)


def test_numbered_columns_go_by_number_and_all_must_hold_numbers(pca):
    frame = wide(POINTS, [f"V{number}" for number in range(1, 13)])
    pca(frame, "--dimensions", 2)
    clean = scores()
    pca(frame.sort_index(axis=1), "--dimensions", 2)
    assert scores().equals(clean)
    frame[["V1", "V2"]] = "(0.5)"
    assert "column 'V1' has '(0.5)'" in pca(frame, "--dimensions", 2, code=2)


def test_unnamed_sizes_among_coordinates_are_noticed(pca):
    frame = wide(SCALED, a=SIZES, b=np.log(SIZES))
    assert "landmark 1 lies far from all" in pca(frame, "--dimensions", 2, header=False)


def test_coordinates_that_are_already_scaled(pca):
    message = pca(wide(SCALED, proc_dist=0.1, centroid=SIZES))
    assert "already scaled, so CENTROID_SIZE means nothing" in message
    assert "--covar in.txt --covar-name centroid" in message
    planar = POINTS @ [1, 1j]
    mean = planar.mean(axis=0)
    full_fit = planar * (planar.conj() @ mean / (abs(planar) ** 2).sum(axis=1))[:, None]
    bookstein = (planar - planar[:, :1]) / (planar[:, 1:2] - planar[:, :1])
    for fitted in 50 * full_fit, bookstein:
        assert "already scaled" in pca(wide(np.dstack([fitted.real, fitted.imag])))
    assert "Warning" not in pca(wide(SCALED * SIZES[:, None, None], centroid=SIZES))


@pytest.mark.parametrize("options", [(), ("--dimensions", 2), ("--no-align",)])
def test_specimens_in_columns_are_told_so(pca, options):
    assert "the specimens are in columns" in pca(wide(POINTS).T, *options, code=2)


def test_codes_among_plain_traits_are_noticed(pca):
    frame = wide(POINTS + 20, list("abcdefghijkl"))
    frame.loc["s2", "c"] = -999
    assert "-999 in 'c'" in pca(frame, "--no-align")


@pytest.mark.parametrize(
    ("faces", "triangles"),
    [
        (("f -3 -2 -1", "f -3 -2 -1"), [[0, 1, 2], [3, 4, 5]]),
        (("f -1/-1 1/1 -2/2", "f -6//1 -3//1 5//1 -1//1"), [[2, 0, 1], [0, 3, 4], [0, 4, 5]]),
    ],
)
def test_negative_corners_count_back_from_their_face(cli, tmp_path, faces, triangles):
    for number, points in enumerate(POINTS[:4]):
        lines = [f"v {x} {y} {x * y}" for x, y in points]
        text = "\n".join([*lines[:3], faces[0], "vn 0 0 1", *lines[3:], faces[1]])
        (tmp_path / f"{number}.obj").write_text(text)
    cli("pca", tmp_path, "--out", tmp_path / "p")
    model = read_shape_models(Path(tmp_path, "p.shape.npz"))["all"]
    assert model.triangles.tolist() == triangles
