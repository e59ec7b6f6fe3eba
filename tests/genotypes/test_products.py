import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.compute.parallel import use_threads
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.genotypes.products import (
    BLOCK_VARIANTS,
    centred_coding,
    expand,
    multiply,
    multiply_roughly,
    multiply_transposed,
)

SHAPES = [(0, 1, 2), (0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 1, 4), (1, 1, 1), None]


def random_calls(n_variants, n_samples, rng, missing=0.1):
    calls = rng.integers(0, 3, (n_variants, n_samples))
    return np.where(rng.random(calls.shape) < missing, MISSING, calls)


@given(
    n_variants=st.sampled_from([0, 1, 63, 130]),
    n_samples=st.sampled_from([1, 3, 31, 32, 33, 64, 101]),
    n_columns=st.sampled_from([0, 1, 8, 16, 17, 50]),
    shape=st.sampled_from(SHAPES),
    missing=st.sampled_from([0, 0.1, 1]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 1000),
)
def test_products_equal_those_of_the_dense_matrix(
    n_variants, n_samples, n_columns, shape, missing, dtype, seed
):
    rng = np.random.default_rng(seed)
    calls = random_calls(n_variants, n_samples, rng, missing)
    genotypes, coding = PackedGenotypes.from_calls(calls), rng.normal(size=(n_variants, 4))
    if shape:
        coding[:, :MISSING] = coding[:, :1] + coding[:, 1:2] * shape
    dense = np.take_along_axis(coding, calls, axis=1)
    right = rng.normal(1, 1, (n_columns, n_samples)).astype(dtype).T
    left = rng.normal(1, 1, (n_variants, n_columns)).astype(dtype)
    rounding = 3000 * np.finfo(dtype).eps

    product = multiply(genotypes, coding, right)

    assert product.dtype == dtype
    np.testing.assert_allclose(product, dense @ right, atol=rounding)
    np.testing.assert_allclose(
        multiply_transposed(genotypes, coding, left), dense.T @ left, atol=rounding
    )
    np.testing.assert_array_equal(expand(genotypes, coding.astype(dtype)), dense.astype(dtype))


@given(
    n_samples=st.sampled_from([1, 33, 256, 300, 2100]),
    n_columns=st.sampled_from([0, 1, 3, 20]),
    shape=st.sampled_from(SHAPES),
    seed=st.integers(0, 1000),
)
def test_a_rough_product_is_that_of_a_matrix_within_the_stated_error(
    n_samples, n_columns, shape, seed
):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_t(2, (n_samples, n_columns)) * 10.0 ** rng.integers(-9, 9, n_columns)
    matrix[:, :1], matrix[:, 1:2] = 0, 1  # the second has the largest sums
    alone = PackedGenotypes.from_calls(np.eye(n_samples, dtype=np.uint8) + 1)
    rounded = multiply_roughly(alone, np.array([0.0, 0, 1, 0]), matrix).astype(float)
    assert (np.abs(rounded - matrix) <= 0.25 * np.sqrt(np.mean(matrix**2, axis=0))).all()

    calls, coding = random_calls(131, n_samples, rng), rng.normal(size=(131, 4))
    calls[:2] = [[0], [2]]
    if shape:
        coding[:, :MISSING] = coding[:, :1] + coding[:, 1:2] * shape
    product = multiply_roughly(PackedGenotypes.from_calls(calls), coding, matrix)
    errors = product - np.take_along_axis(coding, calls, axis=1) @ rounded
    assert product.dtype == np.float32
    largest = np.outer(np.abs(coding).max(axis=1), np.abs(rounded).sum(axis=0))
    assert (np.abs(errors) <= 2e-5 * largest).all()  # float32 adds the missing calls one by one


def test_a_rough_product_is_as_close_for_rare_alleles_and_in_large_cohorts():
    rng = np.random.default_rng(4)
    calls = rng.binomial(2, np.array([[1e-3], [0.5]]), (2, 20_000))
    genotypes, matrix = PackedGenotypes.from_calls(calls), rng.normal(size=(20_000, 200))
    dense = calls - calls.mean(axis=1, keepdims=True)

    product = multiply_roughly(genotypes, centred_coding(genotypes.class_counts()), matrix)

    errors = (product - dense @ matrix).std(axis=1) / np.linalg.norm(dense, axis=1)
    np.testing.assert_allclose(errors, 0.03, rtol=0.25)


def test_a_far_outlier_is_not_rounded_at_the_cost_of_all_the_others():
    rng = np.random.default_rng(5)
    genotypes = PackedGenotypes.from_calls(random_calls(3, 20_000, rng))
    coding, matrix = rng.normal(size=(3, 4)), rng.normal(size=(20_000, 2)).astype(np.float32)
    matrix[7, 1] = 200

    np.testing.assert_array_equal(
        multiply_roughly(genotypes, coding, matrix), multiply(genotypes, coding, matrix)
    )


def test_blocks_join_and_threads_change_no_bit():
    rng = np.random.default_rng(1)
    genotypes = PackedGenotypes.from_calls(random_calls(2 * BLOCK_VARIANTS + 5, 40, rng))
    coding = rng.normal(size=(genotypes.n_variants, 4))
    right, left = rng.normal(size=(40, 3)), rng.normal(size=(genotypes.n_variants, 3))
    results = []
    for n_threads in 1, 3:
        with use_threads(n_threads):
            results.append(
                (multiply(genotypes, coding, right), multiply_transposed(genotypes, coding, left))
            )

    np.testing.assert_equal(*results)
    np.testing.assert_allclose(results[0][0], expand(genotypes, coding) @ right, atol=1e-10)
    np.testing.assert_allclose(results[0][1], expand(genotypes, coding).T @ left, atol=1e-10)


def test_counting_the_other_allele_negates_a_product_exactly():
    rng = np.random.default_rng(2)
    genotypes = PackedGenotypes.from_calls(random_calls(50, 333, rng))
    matrix = rng.normal(size=(333, 5)).astype(np.float32)

    original, swapped = (
        multiply(version, centred_coding(version.class_counts()), matrix)
        for version in (genotypes, genotypes.with_alleles_swapped(np.True_))
    )

    np.testing.assert_array_equal(swapped, -original)


def test_float32_stays_accurate_for_rare_alleles_in_100_000_samples():
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, np.array([[1e-4], [0.01], [0.5]]), (3, 100_000))
    genotypes, matrix = PackedGenotypes.from_calls(calls), rng.normal(size=(100_000, 4))
    coding = centred_coding(genotypes.class_counts())

    product = multiply(genotypes, coding, matrix.astype(np.float32))

    dense = calls - calls.mean(axis=1, keepdims=True)
    standard_errors = np.linalg.norm(dense, axis=1, keepdims=True)
    assert np.abs((product - dense @ matrix) / standard_errors).max() < 1e-3


def test_centred_coding_gives_a_missing_call_the_mean():
    counts = np.array([[2, 1, 1, 7], [0, 0, 0, 11]])

    np.testing.assert_allclose(centred_coding(counts)[0], [-0.75, 0.25, 1.25, 0])
    np.testing.assert_allclose(centred_coding(counts, (0, 1, 0))[0], [-0.25, 0.75, -0.25, 0])
    assert np.isfinite(centred_coding(counts)).all()


@pytest.mark.parametrize("product", [multiply, multiply_roughly, multiply_transposed])
def test_wrong_shapes_never_reach_a_kernel(product):
    genotypes = PackedGenotypes.from_calls(np.zeros((5, 5), dtype=np.uint8))

    with pytest.raises(ValueError, match="4 rows for 5"):
        product(genotypes, np.ones((5, 4)), np.ones((4, 2)))
    with pytest.raises(ValueError, match="broadcast"):
        product(genotypes, np.ones((4, 4)), np.ones((5, 2)))
