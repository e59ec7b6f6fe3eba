import numpy as np
import pytest

from mrfgwas.compute.parallel import use_threads
from mrfgwas.shapes.pca import Decomposition


def example(shape):
    return 5 + np.random.default_rng(1).normal(size=shape) / np.arange(1, shape[1] + 1)


@pytest.mark.parametrize("shape", [(30, 7), (7, 30), (12, 12), (200, 410), (410, 200)])
def test_components_match_the_singular_value_decomposition(shape):
    values = example(shape)
    centred = values - values.mean(axis=0)
    _, singular, directions = np.linalg.svd(centred, full_matrices=False)
    decomposition = Decomposition(values.copy())
    pcs = decomposition.leading(5)
    np.testing.assert_allclose(pcs.variances, singular[:5] ** 2 / (len(values) - 1))
    np.testing.assert_allclose(np.abs(pcs.loadings @ directions[:5].T), np.eye(5), atol=1e-9)
    np.testing.assert_allclose(pcs.scores, centred @ pcs.loadings.T, atol=1e-9)
    assert pcs.total_variance == pytest.approx(values.var(axis=0, ddof=1).sum())
    shares = np.cumsum(singular**2) / np.sum(singular**2)
    assert decomposition.count_explaining(0.9) == np.argmax(shares >= 0.9) + 1


@pytest.mark.parametrize("shape", [(30, 7), (7, 30)])
def test_pcs_without_variance_are_never_returned(shape):
    values = example((shape[0], 3)) @ example((3, shape[1]))
    decomposition = Decomposition(values)
    assert decomposition.count_explaining(1.0) == 3
    assert len(decomposition.leading(100).variances) == 3
    assert not len(Decomposition(np.full(shape, 0.1)).leading(2).variances)


def test_the_order_of_rows_changes_no_sign_and_threads_no_bit():
    values = example((400, 500))
    with use_threads(1):
        scores = Decomposition(values.copy()).leading(8).scores
    with use_threads(3):
        np.testing.assert_array_equal(Decomposition(values.copy()).leading(8).scores, scores)
    backwards = Decomposition(values[::-1].copy()).leading(8).scores
    np.testing.assert_allclose(backwards[::-1], scores, atol=1e-9)
