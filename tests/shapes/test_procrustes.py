import numpy as np
import pandas as pd
import pytest
from scipy.stats import special_ortho_group

from mrfgwas.compute.parallel import use_threads
from mrfgwas.shapes.procrustes import align


def noisy_copies(n_shapes=30, n_dimensions=3, n_landmarks=8, noise=0.05):
    rng = np.random.default_rng(1)
    base = rng.normal(size=(n_dimensions, n_landmarks))
    return base + noise * rng.normal(size=(n_shapes, *base.shape))


def posed(shapes):
    rng = np.random.default_rng(2)
    turns = special_ortho_group.rvs(shapes.shape[1], len(shapes), rng)
    sizes = rng.lognormal(size=(len(shapes), 1, 1))
    return sizes * turns @ shapes + 100 * rng.normal(size=(*shapes.shape[:2], 1))


def inner_products(shapes):
    """All that a set of shapes holds, but for one rotation of them all."""
    points = np.concatenate(shapes, axis=1)
    return points.T @ points / np.sum(points**2)


@pytest.mark.parametrize(("name", "n_dimensions"), [("macaque_skull_3d", 3), ("plethodon_2d", 2)])
def test_aligned_coordinates_match_procgpa(data, name, n_dimensions):
    def read(suffix):
        table = pd.read_csv(data / "landmarks" / f"{name}{suffix}.csv", index_col=0).to_numpy()
        return table.reshape(len(table), -1, n_dimensions).transpose(0, 2, 1).copy()

    shapes = read("")
    align(shapes)
    expected = inner_products(read(".ref_aligned"))
    np.testing.assert_allclose(inner_products(shapes), expected, atol=1e-4 * expected.max())


def test_the_planar_mean_is_the_leading_complex_eigenvector():
    shapes = posed(noisy_copies(n_dimensions=2, noise=0.4))
    points = shapes[:, 0] + 1j * shapes[:, 1]
    points -= points.mean(axis=1, keepdims=True)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    mean = np.linalg.eigh(points.T @ points.conj())[1][:, -1]
    np.testing.assert_allclose(align(shapes).distances, np.arccos(np.abs(points @ mean.conj())))


@pytest.mark.parametrize("n_dimensions", [2, 3])
def test_pose_and_size_change_nothing(n_dimensions):
    shapes = noisy_copies(n_dimensions=n_dimensions)
    moved = posed(shapes)
    sizes = np.linalg.norm(moved - moved.mean(axis=2, keepdims=True), axis=(1, 2))
    align(shapes)
    np.testing.assert_allclose(align(moved).sizes, sizes)
    np.testing.assert_allclose(inner_products(moved), inner_products(shapes), atol=1e-11)


@pytest.mark.parametrize("mirrored", [0, 7])
def test_a_mirror_image_is_named_and_never_reflected(mirrored):
    shapes = noisy_copies()
    shapes[mirrored, 0] *= -1
    alignment = align(shapes)
    assert np.flatnonzero(alignment.mirrored).tolist() == [mirrored]
    assert np.flatnonzero(alignment.outliers).tolist() == [mirrored]
    handedness = np.sign(np.linalg.det(shapes[:, :, :3]))
    assert np.flatnonzero(handedness != handedness[1]).tolist() == [mirrored]


def test_equal_and_flat_shapes_have_no_outliers():
    flat = noisy_copies()
    flat[:, 2] = 0
    assert not align(posed(flat)).mirrored.any()
    assert not align(posed(noisy_copies(noise=0))).outliers.any()


def test_threads_change_no_bit():
    shapes = posed(noisy_copies(n_shapes=100, n_landmarks=3000))
    twin = shapes.copy()
    with use_threads(1):
        align(shapes)
    with use_threads(3):
        align(twin)
    np.testing.assert_array_equal(shapes, twin)
